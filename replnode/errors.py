"""Holds the errors that one layer raises and a distant one reports."""


class StartupError(Exception):
    """The node cannot start. The message is one line that names the cause."""
