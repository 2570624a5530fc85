"""The replica's side of a full sync: take in a snapshot, and put it in place of the data.

A snapshot is always parsed into a keyspace on the side, so nobody is ever served half of one, and
the old data is still there if the snapshot holds something that this node can never load.

| repl-diskless-load | the snapshot | if it is damaged, the old data |
| --- | --- | --- |
| swapdb | is parsed from the socket | stays |
| flushdb, flush-before-load | is parsed from the socket | is dropped, also if the link is cut |
| on-empty-db, with no keys | is parsed from the socket | there is none |
| otherwise, with no keys | goes to a file, and is parsed on the way | there is none |
| otherwise | goes to a file, and is parsed from that | is dropped |

Where it is dropped, that is because Redis would have dropped it before the load began.
"""

import contextlib
from collections.abc import Iterator

import trio

from replnode import log
from replnode.config import Config
from replnode.persistence.disk import File
from replnode.persistence.loading import Progress
from replnode.persistence.position import INEXACT_AUX, Position
from replnode.persistence.service import Persistence
from replnode.rdb import HEADER_BYTES, Loader, RdbError, Unsupported
from replnode.replication.history.history import History, random_id
from replnode.replication.replica.connection import Connection
from replnode.replication.replica.guard import EmptyMasterGuard
from replnode.replication.replica.stream_buffer import BufferUse, StreamBuffer
from replnode.replication.sync_stop import SyncStop
from replnode.replication.wire.errors import LinkError, UnloadableError
from replnode.replication.wire.handshake import FullResync
from replnode.replication.wire.snapshot_framing import PayloadReader
from replnode.resp.numbers import parse_int
from replnode.store.keyspace import Keyspace

_PIECE_BYTES = 512 * 1024
_DELAYED_PIECE_BYTES = 16 * 1024
_PREFIX = "MASTER <-> REPLICA sync:"


class Download:
    """The RDB's bytes, as they arrive."""

    def __init__(self, connection: Connection) -> None:
        self.payload = PayloadReader()
        self._connection = connection
        self._piece = b""

    async def start(self, received: bytes) -> None:
        """Wait for the header. `received` is what followed the master's answer."""
        self._piece = self.payload.feed(received)
        while not self.payload.started:
            self._piece = await self._receive()

    async def read(self) -> bytes:
        """Nothing means the end."""
        piece, self._piece = self._piece, b""
        while not piece and not self.payload.done:
            piece = await self._receive()
        return piece

    async def _receive(self) -> bytes:
        try:
            data = await self._connection.receive(_PIECE_BYTES)
        except LinkError as error:
            raise LinkError(f"I/O error trying to sync with MASTER: {error}") from None
        return self.payload.feed(data)


class Staging:
    """The keyspace on the side, and its loader."""

    def __init__(self, config: Config, live: Keyspace) -> None:
        self.keyspace = Keyspace(len(live.databases), live.clock)
        self.loader = Loader(
            self.keyspace, verify_checksum=config.rdbchecksum, server=config.imitated
        )
        self._config = config

    async def feed(self, piece: bytes, progress: Progress) -> None:
        loader = self.loader
        progress.advance(len(piece))
        while piece and (delay_us := self._config.key_load_delay):
            keys_before = loader.keys_loaded
            loader.feed(piece[:_DELAYED_PIECE_BYTES])
            piece = piece[_DELAYED_PIECE_BYTES:]
            # A negative delay is one microsecond for every so many keys.
            key_us = delay_us if delay_us > 0 else 1 / -delay_us
            await self._dawdle((loader.keys_loaded - keys_before) * key_us / 1e6)
        loader.feed(piece)
        progress.keys_loaded = loader.keys_loaded
        if loader.leftover:
            raise RdbError("Bytes follow the end of the snapshot", offset=loader.offset)

    async def _dawdle(self, duration_s: float) -> None:
        deadline = trio.current_time() + duration_s
        while self._config.key_load_delay and trio.current_time() < deadline:
            await trio.sleep_until(min(deadline, trio.current_time() + 0.1))

    def position(self, offer: FullResync) -> Position:
        db = parse_int(self.loader.aux.get(b"repl-stream-db", b"0")) or 0
        if db >= len(self.keyspace.databases):
            raise Unsupported(f"The stream is in DB {db}, and `databases` is too low for that")
        is_exact = INEXACT_AUX not in self.loader.aux
        return Position(offer.replid or random_id(), offer.offset, max(db, 0), is_exact)

    def discard(self) -> None:
        """Free the data now. A keyspace is a cycle, which would wait for the collector."""
        self.loader.close()
        self.keyspace.clear()


class Receiver:
    def __init__(
        self,
        config: Config,
        keyspace: Keyspace,
        persistence: Persistence,
        history: History,
        guard: EmptyMasterGuard,
        stop: SyncStop,
    ) -> None:
        self._config, self._keyspace, self._persistence = config, keyspace, persistence
        self._history, self._guard, self._stop = history, guard, stop
        self._file: File | None = None
        self.buffer_use = BufferUse()

    def stream_buffer(self, connection: Connection) -> StreamBuffer:
        """For a sync on two channels. A node that keeps nothing on disk writes no file for it."""
        config = self._config
        may_write = config.save or config.appendonly or not self.parses_from_socket()
        disk = self._persistence.disk if may_write else None
        return StreamBuffer(config, connection, disk, self.buffer_use)

    def discard_file(self) -> None:
        if self._file is not None:
            self._file.discard()

    async def receive(self, offer: FullResync, download: Download, received: bytes) -> None:
        """Raises `LinkError`."""
        history = self._history
        if offer.replid is not None:
            reason = (
                f"it cannot continue from {history.replid}:{history.offset + 1}"
                if history.resume_from()
                else "this node has no history to continue"
            )
            log.notice(f"Full resync from master: {offer.replid}:{offer.offset}, since {reason}")
        await download.start(received)
        diskless = self.parses_from_socket()
        size = download.payload.size
        what = "streamed RDB from master with EOF" if size is None else f"{size} bytes from master"
        log.notice(f"{_PREFIX} receiving {what} {'to parser' if diskless else 'to disk'}")
        staging, keys_before = Staging(self._config, self._keyspace), self._keyspace.key_count()
        try:
            if diskless:
                await self._load_from_socket(offer, download, staging)
            else:
                await self._load_by_file(offer, download, staging)
        except RdbError as error:
            raise UnloadableError(str(error), for_good=isinstance(error, Unsupported)) from None
        except OSError as error:
            message = f"Failed trying to store the MASTER synchronization DB: {error.strerror}"
            raise LinkError(message) from None
        finally:
            staging.discard()
        if keys_before and not self._keyspace.key_count():
            log.warning(
                f"{_PREFIX} the master is empty, so this replica has dropped its {keys_before} "
                "keys. See replica-refuse-empty-master, which guards against that"
            )
        log.notice(f"{_PREFIX} Finished with success")

    def parses_from_socket(self) -> bool:
        mode = self._config.repl_diskless_load
        return not self._keyspace.key_count() if mode == "on-empty-db" else mode != "disabled"

    async def _load_from_socket(
        self, offer: FullResync, download: Download, staging: Staging
    ) -> None:
        await self._stop.reach("load")
        log.notice(f"{_PREFIX} Loading DB in memory")
        # The old data may be served meanwhile only if it is an earlier state of the new.
        swapping = self._config.repl_diskless_load == "swapdb"
        serve = swapping and offer.replid == self._history.replid and self._stop.phase != "loading"
        flushes = not swapping and not self._guard.suspects(offer)
        with self._persistence.loading.track(download.payload.size or 0, serve) as progress:
            await self._stop.reach("loading")
            try:
                while piece := await download.read():
                    await staging.feed(piece, progress)
                staging.loader.finish()
            except (LinkError, RdbError) as error:
                log.warning(
                    f"Internal error in RDB reading offset {staging.loader.offset}: {error}"
                )
                if flushes and self._keyspace.key_count():
                    self._drop_after(error)
                raise
            with self._replacing(offer, staging):
                self._keyspace.dirty += 1  # for the save rules: no file has this data

    async def _load_by_file(self, offer: FullResync, download: Download, staging: Staging) -> None:
        snapshots = self._persistence.snapshots
        # A slowed load is there to be watched, so it gets a phase of its own.
        early = not self._keyspace.key_count() and not self._config.key_load_delay
        early = early or self._guard.suspects(offer)
        self._file = file = snapshots.receive()
        progress = Progress()
        try:
            while piece := await download.read():
                file.write(piece)
                if early:
                    await staging.feed(piece, progress)
            await self._stop.reach("load")
            if early:
                log.notice(f"{_PREFIX} Loading DB in memory")
                with self._persistence.loading.track(progress.loaded_bytes):
                    await self._stop.reach("loading")
                staging.loader.finish()
                with self._replacing(offer, staging):
                    snapshots.install(file)
                self._persistence.loading.latest = progress
            else:
                await self._load_file(offer, file, download.payload.received_bytes, staging)
        finally:
            file.discard()
        snapshots.remove_sync_file()

    async def _load_file(self, offer: FullResync, file: File, size: int, staging: Staging) -> None:
        log.notice(f"{_PREFIX} Loading DB in memory")
        with open(file.path, "rb") as source, self._persistence.loading.track(size) as progress:
            await self._stop.reach("loading")
            try:
                while piece := source.read(_PIECE_BYTES):
                    await staging.feed(piece, progress)
                    await trio.lowlevel.checkpoint()
                staging.loader.finish()
            except (RdbError, MemoryError) as error:  # the next try then has the memory
                self._drop_after(error, was_begun=staging.loader.offset >= HEADER_BYTES)
                raise
            with self._replacing(offer, staging):
                self._persistence.snapshots.install(file)

    @contextlib.contextmanager
    def _replacing(self, offer: FullResync, staging: Staging) -> Iterator[None]:
        """Put the staged data in place, unless the body raises."""
        position = staging.position(offer)
        self._guard.judge(offer, staging.keyspace)
        self._persistence.suspend()
        try:
            yield
            if self._keyspace.key_count():
                log.notice(f"{_PREFIX} Flushing old data")
            self._history.adopt(position, resumable=offer.replid is not None)
            self._keyspace.adopt(staging.keyspace)
        finally:
            self._persistence.resume()  # after a failure the old data is still whole

    def _drop_after(self, error: Exception, was_begun: bool = True) -> None:
        """A load has failed in a mode in which Redis would have dropped the old data first."""
        is_unreadable = isinstance(error, Unsupported) or not was_begun
        if is_unreadable and self._config.imitated.keeps_data_for_unreadable_rdb:
            return
        log.notice(f"{_PREFIX} Flushing old data")
        self._persistence.suspend()
        self._history.disown("this node has dropped its data in a full sync that failed")
        self._keyspace.clear()
        self._keyspace.libraries = {}
