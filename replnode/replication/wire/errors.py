"""Why an attempt to follow a master ends."""


class LinkError(Exception):
    """The link to the master is of no more use. The message is a sentence for the log."""


class DivergedError(LinkError):
    """The data is no longer what the master's stream makes it, so only a full sync will do."""


def excerpt(line: bytes) -> str:
    """A peer's bytes, short enough for a message."""
    return line[:200].decode(errors="backslashreplace")
