"""The states of a sync, as each end sees it, and what moves them.

Each end holds one state for a link, and changes it only by looking up a step in a table here. A
step that a table does not list leaves the state as it is: an ACK, say, means nothing to a replica
that still waits for its fork.

The replica's end is a `State`, which ROLE shows. Whatever goes wrong leads back to CONNECT.

The master's end is a `Phase` for each connection that has asked to sync. There is no way back,
since whatever goes wrong closes the connection. In a sync on two channels the second connection
goes through the phases of a snapshot and is then closed, while the main one is BUFFERING.
"""

import enum


class State(enum.Enum):
    """A replica's link to its master. The values are those of ROLE."""

    NONE = "none"  # this node is a master
    CONNECT = "connect"  # between two attempts
    CONNECTING = "connecting"
    HANDSHAKE = "handshake"
    SYNC = "sync"  # receiving or loading a snapshot
    CONNECTED = "connected"  # applying the stream


class LinkStep(enum.Enum):
    FOLLOW = enum.auto()  # REPLICAOF host port
    PROMOTE = enum.auto()  # REPLICAOF NO ONE
    DIAL = enum.auto()
    REACH = enum.auto()  # TCP and TLS are up
    CONTINUE = enum.auto()  # the master has answered +CONTINUE
    FULL_SYNC = enum.auto()  # it has answered +FULLRESYNC, or offered a second channel
    LOAD = enum.auto()  # the snapshot has replaced the data
    FAIL = enum.auto()  # an error, a timeout or a closed connection


LINK_MOVES: dict[tuple[State, LinkStep], State] = {
    (State.CONNECT, LinkStep.DIAL): State.CONNECTING,
    (State.CONNECTING, LinkStep.REACH): State.HANDSHAKE,
    (State.HANDSHAKE, LinkStep.CONTINUE): State.CONNECTED,
    (State.HANDSHAKE, LinkStep.FULL_SYNC): State.SYNC,
    (State.SYNC, LinkStep.LOAD): State.CONNECTED,
    **{(state, LinkStep.FAIL): State.CONNECT for state in State if state is not State.NONE},
    **{(state, LinkStep.FOLLOW): State.CONNECT for state in State},
    **{(state, LinkStep.PROMOTE): State.NONE for state in State},
}


class Phase(enum.Enum):
    """A connection from a replica. The values are those of `repl_sync<N>` in INFO."""

    WINDOW = "window"  # it has asked to sync, and waits for a fork
    FORKED = "forked"  # its snapshot is being made, and none of it is sent
    TRANSFER = "transfer"
    LOAD = "load"  # a diskless snapshot is sent; the stream starts with its first ACK
    OFFERED = "offered"  # it waits for its second connection to get a fork
    BUFFERING = "buffering"  # it is sent the stream, and its snapshot goes on another connection
    STREAM = "stream"


class Step(enum.Enum):
    CONTINUE = enum.auto()  # the backlog has all that it lacks
    OFFER_CHANNEL = enum.auto()  # it is told to open a second connection
    FORK = enum.auto()
    SEND_HEADER = enum.auto()
    SEND_MARK = enum.auto()  # the end of a diskless snapshot
    SEND_FILE = enum.auto()  # the end of a snapshot from disk
    PAIR = enum.auto()  # its second connection has a snapshot coming
    SEND_BESIDE = enum.auto()  # that snapshot is all sent, in Redis's dialect
    ACK = enum.auto()


PHASE_MOVES: dict[tuple[Phase, Step], Phase] = {
    (Phase.WINDOW, Step.CONTINUE): Phase.STREAM,
    (Phase.WINDOW, Step.FORK): Phase.FORKED,
    (Phase.FORKED, Step.SEND_HEADER): Phase.TRANSFER,
    (Phase.TRANSFER, Step.SEND_FILE): Phase.STREAM,
    (Phase.TRANSFER, Step.SEND_MARK): Phase.LOAD,
    (Phase.LOAD, Step.ACK): Phase.STREAM,
    # The main connection of two. Redis offers and pairs; Valkey pairs at a second PSYNC.
    (Phase.WINDOW, Step.OFFER_CHANNEL): Phase.OFFERED,
    (Phase.OFFERED, Step.PAIR): Phase.BUFFERING,
    (Phase.WINDOW, Step.PAIR): Phase.BUFFERING,
    (Phase.BUFFERING, Step.SEND_BESIDE): Phase.STREAM,
    (Phase.BUFFERING, Step.ACK): Phase.STREAM,
}
