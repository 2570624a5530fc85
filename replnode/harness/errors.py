"""These are the exceptions that the harness raises."""

from replnode.output import printable_lines


class HarnessError(Exception):
    """The harness cannot do what it was asked to; the message says why."""

    def __str__(self) -> str:
        # Messages quote logs and replies, which may hold passwords and control characters.
        return printable_lines(super().__str__())


class ServerNotFoundError(HarnessError):
    """The program that a node should run is not installed."""


class WaitTimeoutError(HarnessError, AssertionError):
    """A wait ran out of time. Test runners report it as a failed assertion."""


class ReplyError(Exception):
    """A server answered with an error. `str()` is the whole line, such as `ERR syntax error`."""

    @property
    def code(self) -> str:
        """This is the first word, such as `READONLY`."""
        return str(self).partition(" ")[0]
