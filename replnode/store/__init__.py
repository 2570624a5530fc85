"""This package holds a node's data: its databases, and the structure behind each type of value."""
