"""Tells who is at the other end of a connection, since client faults are for applications alone.

Everyone connects to the same port, so the only evidence is what they send first.
"""

import enum
import re

from replnode.resp.requests import Args, split_commands

# The harness opens its connections with this. It is an empty request, which every server skips
# without a reply, a password or a trace in its statistics.
HARNESS_GREETING = b"*-7357\r\n"
# A replica may send these before REPLCONF, in this order, and so may an application.
REPLICA_OPENINGS: tuple[bytes, ...] = (b"PING", b"AUTH")

_SENTINEL_NAME = re.compile(rb"sentinel-[0-9a-f]{8}-(cmd|pubsub)")
_REPLICATION_COMMANDS = (b"REPLCONF", b"PSYNC", b"SYNC")
_LOOKAHEAD_BYTES = 4096


class Peer(enum.Enum):
    NEW = enum.auto()  # it has sent nothing yet
    LIKELY_REPLICA = enum.auto()  # it has sent only what a replica sends before REPLCONF
    APPLICATION = enum.auto()
    SENTINEL = enum.auto()
    REPLICA = enum.auto()
    HARNESS = enum.auto()  # also anyone who has sent DEBUG FAULT, and must be able to undo it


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


def revealed_by(args: Args) -> Peer | None:
    """Who alone would send this request, or None if an application might."""
    if args[0].upper() in _REPLICATION_COMMANDS:
        return Peer.REPLICA
    if is_fault_command(args):
        return Peer.HARNESS
    return Peer.SENTINEL if is_sentinel_name(name_given_by(args) or b"") else None


def opens_like_a_sentinel(first_bytes: bytes) -> bool:
    """A Sentinel sends AUTH before its name, but both in one write."""
    requests, _ = split_commands(first_bytes[:_LOOKAHEAD_BYTES], 0, None, 0)
    return any(revealed_by(args) is Peer.SENTINEL for args in requests[:2] if args)
