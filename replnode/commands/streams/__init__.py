"""The commands on streams and on their consumer groups."""
