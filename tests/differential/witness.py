"""Runs steps on one master, and records all that can be seen of each from outside."""

import contextlib
import re
import socket
import time
from typing import NamedTuple

import hiredis

_AGGREGATES = {b"*": 1, b"~": 1, b">": 1, b"%": 2}
# For each command whose reply has no order: how many RESP2 items belong together.
_UNORDERED = {
    **dict.fromkeys(["KEYS", "SCAN", "SSCAN", "HKEYS", "HVALS", "ZRANDMEMBER", "HRANDFIELD"], 1),
    **dict.fromkeys(["SMEMBERS", "SINTER", "SUNION", "SDIFF", "SPOP", "SRANDMEMBER"], 1),
    **dict.fromkeys(["HGETALL", "HSCAN", "ZSCAN"], 2),
}
_MARK = ["PUBLISH", "step", "done"]
_DAY_MS = 86_400_000


class Outcome(NamedTuple):
    replies: list
    effects: list  # in the replication stream
    events: list  # keyspace notifications


class _Wire:
    """A connection whose replies keep their RESP types, which a client library would merge."""

    def __init__(self, node):
        self._socket = socket.create_connection(node.address, timeout=30)
        self.incoming = self._socket.makefile("rb")

    def send(self, *commands):
        self._socket.sendall(b"".join(hiredis.pack_command(tuple(each)) for each in commands))

    def read(self):
        line = self.incoming.readline()
        assert line, "the server closed the connection"
        kind, rest = line[:1], line[1:-2]
        if kind == b"$" and rest != b"-1":
            return kind + self.incoming.read(int(rest) + 2)[:-2]
        if kind in _AGGREGATES and rest != b"-1":
            return [kind, *(self.read() for _ in range(int(rest) * _AGGREGATES[kind]))]
        return float(rest) if kind == b"," else kind + rest

    def read_until_mark(self):
        messages = []
        while (message := self.read())[-2:] != [b"$step", b"$done"]:
            messages.append(b" ".join(word[1:] for word in message[1:]))
        return [message for message in messages if message.upper() != b"PING"]

    def close(self):
        self.incoming.close()
        self._socket.close()


class Witness(contextlib.AbstractContextManager):
    def __init__(self, node):
        self._wires = self._client, self._stream, self._events = [_Wire(node) for _ in range(3)]
        self._events.send(["PSUBSCRIBE", "__*keyevent*", "step"])
        self._events.read(), self._events.read()
        self._stream.send(["SYNC"])
        while not (header := self._stream.incoming.readline().strip()):
            pass
        self._stream.incoming.read(int(header[1:]))

    def __exit__(self, *exception):
        for wire in self._wires:
            wire.close()

    def run(self, steps):
        """An Outcome for each step, which is a list of commands."""
        self._client.send(*(command for step in steps for command in [*step, _MARK]))
        return [self._outcome(step) for step in steps]

    def _outcome(self, step):
        replies = [self._client.read() for _ in step]
        self._client.read()
        if step[-1] == ["EXEC"] and isinstance(replies[-1], list):
            step, replies = step[1:-1], replies[-1][1:]
        replies = [_in_order(command, reply) for command, reply in zip(step, replies, strict=True)]
        effects = list(map(_comparable, self._stream.read_until_mark()))
        events = [each.partition(b"@")[2] for each in self._events.read_until_mark()]
        names = {command[0] for command in step}
        # How often a command looks for a missing key, and in what order, is nobody's concern.
        misses = {event for event in events if b":keymiss " in event}
        events = [event for event in events if event not in misses]
        if names.isdisjoint(["SCAN", "SORT", "SORT_RO"]):
            events += sorted(misses)
        if "SCAN" in names:  # it meets lapsed keys in any order
            return Outcome(replies, sorted(effects), sorted(events))
        return Outcome(replies, effects, events)


def _in_order(command, reply):
    width = _UNORDERED.get(command[0])
    if width is None or not isinstance(reply, list):
        return reply
    if command[0].endswith("SCAN"):
        names_only = "NOVALUES" in command or "NOSCORES" in command
        if command[0] == "ZSCAN" and not names_only:  # its digits depend on the set's history
            reply[2][2::2] = [float(score[1:]) for score in reply[2][2::2]]
        return [*reply[:2], _sorted_items(reply[2], 1 if names_only else width)]
    flat_pairs = "WITHVALUES" in command and not isinstance(reply[-1], list)
    return _sorted_items(reply, 2 if flat_pairs else width)


def _sorted_items(aggregate, width):
    kind, *items = aggregate
    groups = (items[start : start + width] for start in range(0, len(items), width))
    return [kind, *sorted(groups, key=repr)]


def _oldest_form(effect):
    """Drops what Redis 7.2 leaves in these commands, although Redis 6.2 would refuse it."""
    if match := re.fullmatch(rb"(?is)pexpireat (.* -?\d+)(?: (?:nx|xx|gt|lt))*", effect):
        return b"PEXPIREAT " + match[1]
    if match := re.fullmatch(
        rb"(?is)set (.*?)(?: (?:nx|xx|get|pxat \S+))* pxat (\d+)(?: nx| xx| get)*", effect
    ):
        return b"SET %b PXAT %b" % match.groups()
    return effect


def _comparable(effect):
    """Hides the readings of a server's own clock, and a count that each version works out anew."""
    effect = _oldest_form(effect.partition(b" ENTRIESREAD ")[0])
    now_ms = time.time() * 1000
    return b" ".join(
        b"<time>" if word.isdigit() and abs(int(word[:15]) - now_ms) < _DAY_MS else word
        for word in effect.split(b" ")
    )
