"""Tells which of a server's bytes answer a request, and which it sends unasked. It does no I/O.

A node knows this from running the requests. A relay has to follow the protocol: most requests
have one reply, but SUBSCRIBE has one for each channel, CLIENT REPLY turns replies off, and
messages and MONITOR's lines come between them. Values are skipped, never kept.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from replnode.resp.numbers import parse_int
from replnode.resp.requests import Args

_FIRST_WORD = re.compile(rb"[*>]\d+\r\n\$\d+\r\n([a-z]{1,12})\r\n")
_UNFINISHED_FIRST_WORD = re.compile(
    rb"[*>]([1-9]\d*(\r(\n(\$(\d+(\r(\n[a-z]{0,12}\r?)?)?)?)?)?)?)?"
)
_MONITOR_LINE = re.compile(rb"\+\d+\.\d+ \[")
_SUBSCRIPTION = re.compile(rb"([ps]?)(un)?subscribe")
_MESSAGES = (b"message", b"pmessage", b"smessage")
_VALUES_PER_ITEM = {ord("*"): 1, ord("~"): 1, ord(">"): 1, ord("%"): 2, ord("|"): 2}
_BULKS = frozenset(b"$=!")
_ATTRIBUTES, _PUSH, _ARRAY, _MAP = b"|>*%"


class Piece(NamedTuple):
    data: bytes
    is_reply: bool
    ends_reply: bool


@dataclass(slots=True)
class _Awaited:
    command: bytes
    confirmations: int  # of a subscription; zero is as many as it takes to have none left


class ReplyTracker:
    def __init__(self) -> None:
        self.protocol = 2
        self._awaited: deque[_Awaited] = deque()
        self._reply_mode = b"on"
        self._subscriptions = {b"": 0, b"p": 0, b"s": 0}  # channels, patterns and shard channels
        self._is_monitor = False
        self._unfinished_line = b""
        # Of the frame that is passing.
        self._missing_values = self._missing_bytes = self._last_number = 0
        self._is_reply = False
        self._confirms: re.Match[bytes] | None = None

    @property
    def idle(self) -> bool:
        return not self._awaited

    def expect(self, args: Args) -> bool:
        """Note a request that goes to the server. Returns whether it will be answered."""
        if not args:
            return False
        command, mode = args[0].lower(), self._reply_mode
        self._reply_mode = b"off" if mode == b"off" else b"on"
        if command == b"reset":
            mode = self._reply_mode = b"on"
        elif command == b"client" and len(args) == 3 and args[1].lower() == b"reply":
            wanted = args[2].lower()
            if wanted in (b"on", b"off") or (wanted == b"skip" and mode != b"off"):
                mode = self._reply_mode = wanted
        if mode == b"on":
            self._awaited.append(_Awaited(command, len(args) - 1))
        return mode == b"on"

    def split(self, data: bytes) -> Iterator[Piece]:
        """Pieces of one frame each. The start of a line may be kept back until its end comes."""
        data, self._unfinished_line = self._unfinished_line + data, b""
        start = 0
        while start < len(data):
            is_between_frames = not (self._missing_values or self._missing_bytes)
            if is_between_frames and not self._begin_frame(data, start):
                break
            end = self._skim(data, start)
            is_whole = not (self._missing_values or self._missing_bytes)
            ends_reply = is_whole and self._end_frame()
            if end > start:
                yield Piece(data[start:end], self._is_reply, ends_reply)
            start = end
            if not is_whole:
                break
        self._unfinished_line = data[start:]

    def _begin_frame(self, data: bytes, start: int) -> bool:
        """False if too little of it has come to tell what it is."""
        if data.find(b"\n", start) < 0:
            return False
        mark, word = data[start], b""
        command = self._awaited[0].command if self._awaited else b""
        may_be_pubsub = command.endswith(b"subscribe") or any(self._subscriptions.values())
        if mark == _PUSH or (mark == _ARRAY and self.protocol == 2 and may_be_pubsub):
            if _UNFINISHED_FIRST_WORD.fullmatch(data, start):
                return False
            word = first[1] if (first := _FIRST_WORD.match(data, start)) else b""
        self._confirms = _SUBSCRIPTION.fullmatch(word) if word else None
        if self._confirms:
            self._is_reply = word == command
        elif self._is_monitor and _MONITOR_LINE.match(data, start):
            self._is_reply = False
        else:
            self._is_reply = bool(command) and mark != _PUSH and word not in _MESSAGES
        if self._is_reply:
            self._follow_session(command, mark)
        self._missing_values = 1
        return True

    def _follow_session(self, command: bytes, mark: int) -> None:
        if command == b"hello" and mark in (_ARRAY, _MAP):
            self.protocol = 3 if mark == _MAP else 2
        elif command == b"monitor":
            self._is_monitor = True
        elif command == b"reset":
            self.protocol, self._is_monitor = 2, False
            self._subscriptions = dict.fromkeys(self._subscriptions, 0)

    def _skim(self, data: bytes, position: int) -> int:
        """Go to the end of the frame, or of the last whole line in `data`."""
        missing, size = self._missing_values, len(data)
        position += self._missing_bytes
        while missing and position < size and (end := data.find(b"\n", position)) >= 0:
            mark = data[position]
            missing -= mark != _ATTRIBUTES  # they come before the value that they describe
            if mark in _BULKS:
                length = int(data[position + 1 : end])
                end += length + 2 if length >= 0 else 0
            elif mark in _VALUES_PER_ITEM:
                missing += max(int(data[position + 1 : end]), 0) * _VALUES_PER_ITEM[mark]
            elif self._confirms:
                self._last_number = parse_int(data[position + 1 : end - 1]) or 0
            position = end + 1
        self._missing_values, self._missing_bytes = missing, max(position - size, 0)
        return min(position, size)

    def _end_frame(self) -> bool:
        """Returns whether it ends a reply."""
        if self._confirms:
            counts, kind = self._subscriptions, self._confirms[1]
            # The number in a confirmation counts channels and patterns together.
            counts[kind] = self._last_number - {b"": counts[b"p"], b"p": counts[b""]}.get(kind, 0)
            if self._is_reply:
                awaited = self._awaited[0]
                awaited.confirmations -= 1
                if awaited.confirmations > 0 or (awaited.confirmations < 0 and counts[kind] > 0):
                    return False
        if self._is_reply:
            self._awaited.popleft()
        return self._is_reply
