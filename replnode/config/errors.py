"""Holds the one error that reading, changing or rewriting a configuration can raise."""


class ConfigError(Exception):
    """A setting that cannot be used. The message is one line, fit to show to the user."""
