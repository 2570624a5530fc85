"""The commands that work on a key of any type, or on a whole database."""
