"""Splits off the lines with which a master answers, up to the header of its snapshot."""

from replnode.replication.wire.errors import LinkError, excerpt

MAX_LINE_BYTES = 4096


def take_line(buffer: bytearray) -> bytes | None:
    """Remove and return the next line that has any text, or None if it is not whole yet.

    Empty lines are keep-alives, which a master sends while a replica waits.
    """
    del buffer[: len(buffer) - len(buffer.lstrip(b"\r\n"))]
    end = buffer.find(b"\n", 0, MAX_LINE_BYTES)
    if end < 0:
        if len(buffer) >= MAX_LINE_BYTES:
            raise LinkError(f"Bad protocol from MASTER: endless line '{excerpt(bytes(buffer))}'")
        return None
    line = bytes(buffer[:end]).removesuffix(b"\r")
    del buffer[: end + 1]
    return line
