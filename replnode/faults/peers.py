"""Tells who is at the other end of a connection, since client faults are for applications alone.

Everyone connects to the same port, so the others must make themselves known before any fault can
reach them. The harness and its replnode replicas send a greeting. Its real replicas cannot, and
come from an address of their own. Sentinels and taps say what they are in their first write.

Any other replica opens with a lone PING, as an application may. A server gives such a connection
the benefit of the doubt, unless the harness has told it that there are no such replicas.
"""

import enum
import re

from replnode.resp.requests import Args, split_commands

# This is an empty request, which every server skips without a reply, a password or a trace in its
# statistics.
HARNESS_GREETING = b"*-7357\r\n"
REPLICA_SOURCE = "127.73.57.1"
# A replica may send these before REPLCONF, in this order, and so may an application.
REPLICA_OPENINGS: tuple[bytes, ...] = (b"PING", b"AUTH")
REPLICATION_COMMANDS = (b"REPLCONF", b"PSYNC", b"SYNC")

_SENTINEL_NAME = re.compile(rb"sentinel-[0-9a-f]{8}-(cmd|pubsub)")
_LOOKAHEAD_BYTES = 2048


class Peer(enum.Enum):
    NEW = enum.auto()  # it has sent nothing yet
    POSSIBLE_REPLICA = enum.auto()  # it has sent only what a replica sends before REPLCONF
    APPLICATION = enum.auto()
    SENTINEL = enum.auto()
    # The harness, a replica, or anyone who has sent DEBUG FAULT and must be able to undo it.
    SPARED = enum.auto()


IN_DOUBT = (Peer.NEW, Peer.POSSIBLE_REPLICA)


def coming_from(host: str) -> Peer:
    return Peer.SPARED if host == REPLICA_SOURCE else Peer.NEW


def opening_with(first_bytes: bytes) -> Peer:
    if first_bytes.startswith(HARNESS_GREETING):
        return Peer.SPARED
    requests, _ = split_commands(first_bytes[:_LOOKAHEAD_BYTES], 0, None, 0)
    for args in requests:
        if args and args[0].upper() not in REPLICA_OPENINGS:
            return revealed_by(args) or Peer.APPLICATION
    return Peer.POSSIBLE_REPLICA


def revealed_by(args: Args) -> Peer | None:
    """Who alone would send this request, or None if an application might."""
    if args[0].upper() in REPLICATION_COMMANDS or is_fault_command(args):
        return Peer.SPARED
    return Peer.SENTINEL if is_sentinel_name(name_given_by(args) or b"") else None


def is_sentinel_name(name: bytes) -> bool:
    return _SENTINEL_NAME.fullmatch(name) is not None


def is_fault_command(args: Args) -> bool:
    return len(args) > 1 and args[0].upper() == b"DEBUG" and args[1].upper() == b"FAULT"


def name_given_by(args: Args) -> bytes | None:
    """The name that this request gives its connection, if it does."""
    command = args[0].upper()
    if command == b"CLIENT" and len(args) == 3 and args[1].upper() == b"SETNAME":
        return args[2]
    if command == b"HELLO":
        position = 2
        while position + 1 < len(args):
            if args[position].upper() == b"SETNAME":
                return args[position + 1]
            position += 3  # AUTH, a user and a password
    return b"" if command == b"RESET" else None


class Identity:
    """What one connection has shown of itself so far."""

    def __init__(self, peer: Peer, name: bytes = b"") -> None:
        self.peer, self.name = peer, name
        self._openings_left = REPLICA_OPENINGS if peer is Peer.NEW else REPLICA_OPENINGS[1:]

    def note(self, args: Args) -> bool:
        """Learn from a request. Returns whether that has changed who it is, or its name."""
        before = self.peer, self.name
        if (name := name_given_by(args)) is not None:
            self.name = name
        if self.peer is not Peer.SPARED and (revealed := revealed_by(args)):
            self.peer = revealed
        elif self.peer in IN_DOUBT:
            command, left = args[0].upper(), self._openings_left
            self.peer = Peer.POSSIBLE_REPLICA if command in left else Peer.APPLICATION
            self._openings_left = left[left.index(command) + 1 :] if command in left else ()
        return (self.peer, self.name) != before
