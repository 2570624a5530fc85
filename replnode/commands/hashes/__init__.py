"""The commands on hashes and on the deadlines of their fields."""
