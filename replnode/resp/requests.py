"""Parses the bytes that a client or a master sends into commands.

Runs of whole, canonical commands are split in one step by `split_commands`. Whatever stops that
(a partial command, an inline one, an error) goes through a careful parser that keeps its place, so
a large command in small pieces costs linear time, and memory follows the bytes received.
"""

import re
from collections.abc import Callable

import hiredis

from replnode.native import loops
from replnode.resp.numbers import INT64_MAX, parse_int
from replnode.resp.quoting import split_words

Args = list[bytes]

MAX_LINE_BYTES = 64 * 1024
_MAX_ARGUMENTS = 2**31 - 1
_UNAUTHENTICATED_ARGUMENTS = 10
_UNAUTHENTICATED_BULK_BYTES = 16 * 1024
# hiredis reserves a claimed array at once, so it never sees a large claim.
_LARGE_CLAIM = re.compile(rb"[*%~>|][+]?\d{5}")
_WINDOW_BYTES = 16 * 1024
_LARGE_BYTES = 1024 * 1024


class ProtocolError(Exception):
    """The message is Redis's, without the "Protocol error: " before it."""


def split_commands_in_python(
    data: bytes, start: int, ends: list[int] | None, base: int
) -> tuple[list[Args], int]:
    """The leading whole commands of `data[start:]`, and where they end.

    Adds `base` plus each command's end to `ends`. It may stop early, at any command.
    """
    if not data.startswith(b"*", start):
        return [], start
    end = min(len(data), start + _WINDOW_BYTES)
    claim = _LARGE_CLAIM.search(data, start, end)
    reader = hiredis.Reader()
    reader.feed(data, start, (claim.start() if claim else end) - start)
    commands = []
    try:
        while type(args := reader.gets()) is list and args:
            # hiredis accepts much that is no request; only a request encodes back to its bytes.
            wire = hiredis.pack_command(tuple(args))
            if not data.startswith(wire, start):
                break
            commands.append(args)
            start += len(wire)
            if ends is not None:
                ends.append(base + start)
    except (hiredis.ProtocolError, TypeError, ValueError):
        pass
    return commands, start


split_commands: Callable[[bytes, int, list[int] | None, int], tuple[list[Args], int]] = (
    loops.split_commands if loops else split_commands_in_python
)


class RequestParser:
    """Call `feed`, then `take` until it returns nothing.

    With `track_ends`, `ends` gives for each command of the last `take` its end, counted from the
    first byte fed. A blank line or `*0` is the command `[]`. `drained` is true while every byte
    fed has been taken.
    """

    __slots__ = (
        "_args",
        "_args_bytes",
        "_base",
        "_data",
        "_later",
        "_missing_args",
        "_needed_bytes",
        "_position",
        "_require_room",
        "allow_inline",
        "drained",
        "ends",
        "max_bulk_bytes",
    )

    def __init__(
        self,
        max_bulk_bytes: int = INT64_MAX,
        allow_inline: bool = True,
        track_ends: bool = False,
        require_room: Callable[[int], None] | None = None,
    ) -> None:
        """`require_room` is given the size of each large command, and may raise to refuse it."""
        self.max_bulk_bytes = max_bulk_bytes
        self.allow_inline = allow_inline
        self.drained = True
        self.ends: list[int] | None = [] if track_ends else None
        self._require_room = require_room
        self._data = b""
        self._position = 0
        self._base = 0  # bytes fed before `_data`
        self._later = bytearray()  # bytes fed after `_data`
        self._needed_bytes = 0  # no progress is possible with fewer unread bytes
        self._args: Args = []
        self._args_bytes = 0
        self._missing_args = 0

    @property
    def buffered_bytes(self) -> int:
        """Bytes held that are not yet part of a returned command."""
        return len(self._data) - self._position + len(self._later) + self._args_bytes

    @property
    def position(self) -> int:
        """How many bytes have been parsed. After a ProtocolError, where the bad line starts."""
        return self._base + self._position

    def feed(self, data: bytes) -> None:
        self.drained = False
        if self._data or self._later:
            self._later += data
        else:
            self._data = data

    def take(self, authenticated: bool = True) -> list[Args]:
        """The next whole commands. Raises ProtocolError only once all before it are taken.

        Before authentication requests must be small, and come one at a time, since any of them
        may lift that limit.
        """
        if self._later:
            if len(self._data) - self._position + len(self._later) < self._needed_bytes:
                return []
            self._base += self._position
            self._data, self._position = self._data[self._position :] + self._later, 0
            self._later = bytearray()
        if self.ends:
            self.ends = []
        data = self._data
        if not data:
            return []
        commands: list[Args] = []
        if authenticated and not self._missing_args and len(data) <= self.max_bulk_bytes:
            commands, self._position = split_commands(data, self._position, self.ends, self._base)
        if not commands and (args := self._parse_one(authenticated)) is not None:
            commands = [args]
            if self.ends is not None:
                self.ends.append(self.position)
        if self._position == len(data):
            self._base += len(data)
            self._data, self._position, self.drained = b"", 0, not self._missing_args
        return commands

    def _parse_one(self, authenticated: bool) -> Args | None:
        self._needed_bytes = 0
        if not self._missing_args:
            if self._data[self._position] != ord("*"):
                return self._parse_inline()
            if not self._parse_count(authenticated):
                return None
        while self._missing_args:
            if not self._parse_bulk(authenticated):
                return None
        if self._require_room and self._args_bytes > _LARGE_BYTES:
            self._require_room(self._args_bytes)
        args, self._args, self._args_bytes = self._args, [], 0
        return args

    def _parse_inline(self) -> Args | None:
        end = self._line_end(b"\n", "too big inline request")
        if end < 0:
            return None
        try:
            args = split_words(self._data[self._position : end].removesuffix(b"\r"))
        except ValueError:
            raise ProtocolError("unbalanced quotes in request") from None
        if args and not self.allow_inline:
            raise ProtocolError("inline commands are not allowed here")
        self._position = end + 1
        return args

    def _parse_count(self, authenticated: bool) -> bool:
        end = self._line_end(b"\r", "too big mbulk count string")
        if end < 0 or end + 2 > len(self._data):
            return False
        count = parse_int(self._data[self._position + 1 : end])
        if count is None or count > _MAX_ARGUMENTS:
            raise ProtocolError("invalid multibulk length")
        if count > _UNAUTHENTICATED_ARGUMENTS and not authenticated:
            raise ProtocolError("unauthenticated multibulk length")
        self._missing_args = max(count, 0)
        self._position = end + 2
        return True

    def _parse_bulk(self, authenticated: bool) -> bool:
        data, start = self._data, self._position
        end = self._line_end(b"\r", "too big bulk count string")
        if end < 0 or end + 2 > len(data):
            return False
        if data[start] != ord("$"):
            got = data[start : start + 1].decode(errors="surrogateescape")
            raise ProtocolError(f"expected '$', got '{got}'")
        size = parse_int(data[start + 1 : end])
        if size is None or not 0 <= size <= self.max_bulk_bytes:
            raise ProtocolError("invalid bulk length")
        if size > _UNAUTHENTICATED_BULK_BYTES and not authenticated:
            raise ProtocolError("unauthenticated bulk length")
        after = end + 2 + size + 2
        if after > len(data):
            self._needed_bytes = after - start
            return False
        self._args.append(data[end + 2 : after - 2])
        self._args_bytes += after - start
        self._missing_args -= 1
        self._position = after
        return True

    def _line_end(self, terminator: bytes, too_long: str) -> int:
        end = self._data.find(terminator, self._position)
        if end < 0 and len(self._data) - self._position > MAX_LINE_BYTES:
            raise ProtocolError(too_long)
        return end
