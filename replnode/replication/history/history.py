"""Which stream the data belongs to, and how far along it is.

An id and an offset name one state of the data. A node that starts a history of its own takes a new
id, and keeps the old one as `previous_id`, good up to the offset where the two part.

A replica has the right to its id and offset only while `provenance` says so.
"""

import secrets

from replnode import log
from replnode.engine.core import Engine
from replnode.engine.journal import ANY_DB, REPLICAS
from replnode.events import Event
from replnode.persistence.position import Position
from replnode.replication.history.backlog import Backlog
from replnode.replication.history.provenance import Provenance
from replnode.resp.encoder import encode_command

NO_ID = "0" * 40


def random_id() -> str:
    return secrets.token_hex(20)


class History:
    """The journal's sink. Offsets are those of `backlog`."""

    def __init__(self, engine: Engine) -> None:
        self._journal, self._config = engine.journal, engine.config
        self._keyspace, self._gate = engine.keyspace, engine.gate
        self.provenance = Provenance(engine.keyspace)
        # With the reason: replicas cannot follow on from what they were last told.
        self.broken: Event[str] = Event()
        self.replid = random_id()
        self.previous_id = NO_ID
        self.parted_at: int | None = None
        self.backlog: Backlog | None = None
        self.following = False  # a replica's stream is its master's, never its own writes
        self.resumable = False  # whether a master may know this history, so that PSYNC can name it
        self.stream_db = ANY_DB
        self._unjournalled_at_start = 0
        self._id_from_aof: str | None = None
        self._bare_offset = 0  # stands in while there is no backlog
        self._config.watch(["appendonly"], self._subscribe)
        self._subscribe()

    @property
    def offset(self) -> int:
        return self._bare_offset if self.backlog is None else self.backlog.end

    @property
    def bypassed(self) -> bool:
        """Whether a change that is in no stream, as by DEBUG POPULATE, came after the start."""
        return self._keyspace.unjournalled != self._unjournalled_at_start

    def position(self) -> Position | None:
        """None without a backlog, since the offset then counts no real bytes."""
        if self.backlog is None:
            return None
        return Position(self.replid, self.backlog.end, max(self.stream_db, 0), not self.doubt())

    def position_for_files(self) -> Position | None:
        """None unless the data is exactly what the history holds at its offset."""
        journal = self._journal
        is_midway = self._gate.obeying or journal.pending or journal.buffer
        if self.following and (is_midway or not self.resumable or self.bypassed or self.doubt()):
            return None
        return self.position()

    def doubt(self) -> str | None:
        """Why nobody may continue from this node, whatever its position."""
        if not self.following or self.provenance.is_exact:
            return None
        if not (self._config.imitated.doubts_own_writes or self.provenance.divergence):
            return None
        return "my data is no longer what my master's stream made it"

    def is_from_aof(self, replid: str) -> bool:
        """Whether we know this id only by a restart from the AOF, after which Redis would not."""
        return replid == self._id_from_aof

    def resume_from(self) -> tuple[str, int] | None:
        """What to ask a master for. As in Redis, a replica's own writes do not stop it."""
        is_sound = self.resumable and not self.provenance.divergence
        return (self.replid, self.offset) if is_sound else None

    def append(self, db: int, data: bytes) -> None:
        """Add this node's own effects."""
        backlog = self.backlog
        if backlog is None:
            self._bare_offset += 1  # WAITAOF still has to tell one write from the next
            return
        if db != self.stream_db and db != ANY_DB:
            backlog.tail += encode_command([b"SELECT", b"%d" % db])
            self.stream_db = db
        backlog.tail += data

    def announce(self, *args: bytes, db: int = ANY_DB) -> None:
        """Add a command for replicas alone."""
        if not self.following and self.backlog is not None:
            self._journal.flush()
            self.append(db, encode_command(list(args)))

    def relay(self, data: bytes, db: int) -> None:
        """Add the master's bytes, once applied. `db` is the one selected after them."""
        if self.backlog is not None:
            self.backlog.tail += data
        self.stream_db = db

    def select_again(self) -> None:
        """Make the next write name its database, for a replica that starts here."""
        if not self.following:
            self._journal.flush()
            self.stream_db = ANY_DB

    def follow(self) -> None:
        self._end_unit()
        if not self.following:
            self.provenance.reset()
        self.following = True
        self._subscribe()

    def lead(self) -> None:
        self._end_unit()
        if doubt := self.doubt():
            log.warning(f"Starting a history that no replica can continue, since {doubt}")
            self.change_id()
        self.provenance.reset()
        self.branch(random_id())
        self.following = False
        self.select_again()
        self._subscribe()
        log.notice(
            f"Setting secondary replication ID to {self.previous_id}, valid up to offset: "
            f"{self.offset + 1}. New replication ID is {self.replid}"
        )

    def start_backlog(self) -> Backlog:
        """The writes so far are in no stream, so a new backlog starts a new history."""
        if self.backlog is None:
            self._journal.flush()
            self.change_id()
            self.backlog = Backlog(self._bare_offset)
            self._unjournalled_at_start = self._keyspace.unjournalled
            self._subscribe()
            log.notice(
                "Replication backlog created, my new replication IDs are "
                f"'{self.replid}' and '{self.previous_id}'"
            )
        return self.backlog

    def forget(self) -> None:
        """Drop the backlog, and with it any claim to be continued from."""
        self._bare_offset, self.backlog = self.offset, None
        self.change_id()
        self._subscribe()

    def disown(self, reason: str) -> None:
        """The data is that of no history: neither this node nor any other may continue from it."""
        self.broken.emit(reason)
        self.forget()
        self.resumable = False

    def change_id(self) -> None:
        self.replid, self.previous_id, self.parted_at = random_id(), NO_ID, None

    def adopt(self, position: Position, resumable: bool, from_aof: bool = False) -> None:
        """The data was replaced by a snapshot of `position`."""
        self.broken.emit("this node has replaced its data with a full sync")
        self._journal.flush()
        self.provenance.reset(position.is_exact)
        self.resumable, self._unjournalled_at_start = resumable, self._keyspace.unjournalled
        self.replid, self.previous_id, self.parted_at = position.replid, NO_ID, None
        self.backlog = Backlog(position.offset)
        self.stream_db = position.stream_db
        self._id_from_aof = position.replid if from_aof else None

    def resume(self, replid: str) -> None:
        """The master continues our history, perhaps under another id."""
        if self.backlog is None:
            self.backlog = Backlog(self._bare_offset)
        if replid != self.replid:
            self.branch(replid)
            self.broken.emit("it must learn the master's new id")

    def branch(self, replid: str) -> None:
        """Go on under another id."""
        self.previous_id, self.parted_at, self.replid = self.replid, self.offset, replid

    def obstacle(self, replid: str, offset: int) -> str | None:
        """Why a replica that has applied `offset` bytes of `replid` cannot continue from here."""
        if replid != self.replid:
            if replid != self.previous_id or self.parted_at is None:
                return (
                    f"Replication ID mismatch (Replica asked for '{replid}', "
                    f"my replication IDs are '{self.replid}' and '{self.previous_id}')"
                )
            if offset > self.parted_at:
                return (
                    f"the histories have diverged (Requested offset for second ID was {offset + 1}"
                    f", but I can reply up to {self.parted_at + 1})"
                )
        if offset > self.offset:
            return f"the replica is ahead of me (its offset is {offset}, mine is {self.offset})"
        if self.backlog is None or offset < self.backlog.start:
            return f"lack of backlog (Replica request was: {offset + 1})"
        return None

    def _end_unit(self) -> None:
        """A transaction may change the role half way. Its writes so far belong to the old one."""
        self._journal.end_unit()
        self._journal.flush()

    def _subscribe(self) -> None:
        """Effects are not even encoded while nobody could ask for them."""
        if self.following:
            self._journal.attach(REPLICAS, self.provenance)
        elif self.backlog is not None or self._config.appendonly:
            self._journal.attach(REPLICAS, self)
        else:
            self._journal.detach(REPLICAS)
