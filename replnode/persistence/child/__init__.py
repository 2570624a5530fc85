"""The one forked child, which writes out a frozen copy of the data while the node goes on."""
