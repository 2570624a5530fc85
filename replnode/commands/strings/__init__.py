"""The commands on strings, including those that treat one as bits or as a HyperLogLog."""
