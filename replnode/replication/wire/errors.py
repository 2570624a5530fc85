"""The errors that end an attempt to follow a master. The replica then connects again."""


class LinkError(Exception):
    """The link to the master is of no more use. The message is a sentence for the log."""


class DivergedError(LinkError):
    """The data is no longer what the master's stream makes it, so only a full sync will do."""


class UnloadableError(LinkError):
    """The master's snapshot cannot be loaded. If it is `for_good`, neither could its next one."""

    def __init__(self, cause: str, for_good: bool) -> None:
        super().__init__(f"Failed trying to load the MASTER synchronization DB: {cause}")
        self.cause, self.for_good = cause, for_good


def excerpt(line: bytes) -> str:
    """A peer's bytes, short enough for a message."""
    return line[:200].decode(errors="backslashreplace")
