"""This package holds the commands that are about the node and its connections, not its data."""
