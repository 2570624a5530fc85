"""replica-refuse-empty-master: keep the data when the master comes back without it.

The guard goes by two facts. A master *has our data* if its history holds our very position; a
shared id is not enough, since it may have lost all that came after the first sync. A master *has
restarted* if its run id is not that of the process that we last followed.

The master's INFO decides before PSYNC, which spares it a fork. Where INFO is not allowed, a
snapshot of another history with no keys decides. INFO cannot tell an AOF that was wiped from one
whose base has no keys, so such a master is judged by its snapshot too: by whether our keys are in
it. A refused master stays refused, since its clients will soon write to it, and a few new keys are
no reason to drop all the old ones.

What the guard knows has to last as long as the data does, so a node that has files keeps it in
`<dbfilename>.guard`: one line with the master's host and port, the run id that was followed and the
one that is refused, and `-` for either where there is none.
"""

import contextlib
import itertools
import os
import re

from replnode.config import Config
from replnode.persistence.disk import Disk
from replnode.replication.history.history import NO_ID, History
from replnode.replication.wire.errors import LinkError
from replnode.replication.wire.handshake import FullResync
from replnode.store.keyspace import Keyspace

_FIELD = re.compile(r"^(\w+):(\S{1,64})\r?$", re.MULTILINE)
_DATABASE = re.compile(rb"^db\d+:", re.MULTILINE)
_NOBODY = "-"
_MAX_FILE_BYTES = 512
_SAMPLED_KEYS = 10_000  # of each database


class EmptyMasterGuard:
    def __init__(self, config: Config, keyspace: Keyspace, history: History, disk: Disk) -> None:
        self._config, self._keyspace, self._history, self._disk = config, keyspace, history, disk
        self._address: tuple[str, int] | None = None
        self._followed_id = self._refused_id = self._seen_id = _NOBODY
        self._is_cleared = self._must_show_our_keys = False  # by its INFO, on the present link
        self._in_sync = self._is_chosen = False
        self._stored_path, self._stored = self._path(), self._read_file()
        self._restored = self._stored.split() if config.replicaof else []
        self.has_asked = False  # for the INFO of the master on the present link

    @property
    def enabled(self) -> bool:
        return self._config.replica_refuse_empty_master

    @property
    def armed(self) -> bool:
        return self.enabled and not self._is_chosen and self._keyspace.key_count() > 0

    @property
    def state(self) -> str:
        if not self.enabled:
            return "off"
        return "refusing" if self._refused_id != _NOBODY and self.armed else "on"

    def note_new_master(self, address: tuple[str, int] | None, is_chosen: bool) -> None:
        """One that `is_chosen` by our own FAILOVER is followed whatever it holds."""
        self._is_chosen = is_chosen
        self._address, self._followed_id, self._refused_id = address, _NOBODY, _NOBODY
        restored, self._restored = self._restored, []
        if address and len(restored) == 4 and restored[:2] == [address[0], str(address[1])]:
            self._followed_id, self._refused_id = restored[2:]

    def note_attempt(self) -> None:
        self._seen_id = _NOBODY
        self.has_asked = self._in_sync = self._is_cleared = self._must_show_our_keys = False

    def note_in_sync(self) -> None:
        self._followed_id, self._refused_id, self._in_sync = self._seen_id, _NOBODY, True
        self._is_chosen = False
        self.store()

    def identify(self, info: bytes) -> dict[str, str]:
        """Learn the master's run id from its INFO, which may be empty. Returns the fields."""
        fields = dict(_FIELD.findall(info.decode("ascii", errors="ignore")))
        # A master takes a new replication id for its first replica; its run id lasts.
        self._seen_id = fields.get("run_id") or fields.get("master_replid", _NOBODY)
        self.has_asked = True
        if self._in_sync:
            self.note_in_sync()
        return fields

    def inspect(self, info: bytes) -> None:
        """Raises `LinkError` to refuse the master that gave this INFO."""
        fields = self.identify(info)
        if not self.armed or "master_replid" not in fields or fields.get("loading") == "1":
            return
        if fields.get("master_link_status") == "down":  # it may be empty only until it has synced
            return
        was_refused = self._seen_id == self._refused_id
        if self._has_our_data(fields) or (self._has_only_a_new_id(fields) and not was_refused):
            self._is_cleared = True
        elif was_refused or not _DATABASE.search(info):
            self._refuse(self._seen_id)
        elif self._followed_id not in (_NOBODY, self._seen_id) and fields.get("role") == "master":
            # It has restarted, and may have taken writes before we reach it, so not look empty.
            loaded = fields.get("rdb_last_load_keys_loaded")  # Redis 6 does not say
            if loaded == "0" and fields.get("aof_enabled") == "0":
                self._refuse(self._seen_id)
            # One that was refused may have saved those writes, and restarted with them.
            self._must_show_our_keys = loaded in ("0", None) or self._refused_id != _NOBODY

    def suspects(self, offer: FullResync) -> bool:
        """Whether the data must stay until the snapshot has proved to hold some."""
        is_later = offer.replid == self._history.replid and offer.offset >= self._history.offset
        return self.armed and not (is_later or self._is_cleared)

    def judge(self, offer: FullResync, snapshot: Keyspace) -> None:
        """Raises `LinkError` to refuse a snapshot."""
        identity = (offer.replid or NO_ID) if self._seen_id == _NOBODY else self._seen_id
        if self.suspects(offer) and (
            not snapshot.key_count()
            or identity == self._refused_id
            or (self._must_show_our_keys and self._lacks_most_keys(snapshot))
        ):
            self._refuse(identity)

    def store(self) -> None:
        """Bring the file up to date. Called now and then too, since files may come later."""
        config, address, ids = self._config, self._address, (self._followed_id, self._refused_id)
        is_known = self.enabled and address and ids != (_NOBODY, _NOBODY)
        line = "{} {} {} {}\n".format(*address, *ids) if address and is_known else ""
        path = self._path()
        if path != self._stored_path:  # `dir` or `dbfilename` has changed
            self._stored_path, self._stored = path, self._read_file()
        if line == self._stored:
            return
        if not line:
            self._disk.remove(path)
            self._stored = line
        elif config.save or config.appendonly or os.path.exists(config.dbfilename):
            with contextlib.suppress(OSError):  # the next call tries again
                self._disk.replace(path, f"{path}.tmp", line.encode())
                self._stored = line

    def _has_our_data(self, fields: dict[str, str]) -> bool:
        replid, offset = self._history.replid, self._history.offset
        if fields["master_replid"] == replid:
            return _number(fields, "master_repl_offset") >= offset
        is_previous = fields.get("master_replid2") == replid
        return is_previous and _number(fields, "second_repl_offset") > offset

    def _has_only_a_new_id(self, fields: dict[str, str]) -> bool:
        """As when its backlog expires: it has neither restarted, nor been a replica meanwhile."""
        return (
            self._seen_id == self._followed_id
            and fields.get("role") == "master"
            and fields.get("master_replid2") == NO_ID
        )

    def _lacks_most_keys(self, snapshot: Keyspace) -> bool:
        """Those whose deadline has passed are left out, since any master would lack them."""
        now_ms = self._keyspace.clock.now_ms()
        is_kept = [
            key in theirs.values
            for ours, theirs in zip(self._keyspace.databases, snapshot.databases, strict=True)
            for key in itertools.islice(ours.values, _SAMPLED_KEYS)
            if ours.deadlines.get(key, now_ms) >= now_ms
        ]
        return 2 * sum(is_kept) < len(is_kept)

    def _refuse(self, identity: str) -> None:
        self._refused_id = identity
        self.store()
        raise LinkError(
            "Refusing a full sync: the master came back empty with an unrelated history, and this "
            f"replica holds {self._keyspace.key_count()} keys. To keep them, promote this node "
            "with REPLICAOF NO ONE. To drop them, run CONFIG SET replica-refuse-empty-master no"
        )

    def _path(self) -> str:
        return os.path.join(self._config.dir, f"{self._config.dbfilename}.guard")

    def _read_file(self) -> str:
        try:
            with open(self._path(), "rb") as file:
                return file.read(_MAX_FILE_BYTES).decode(errors="replace")
        except OSError:
            return ""


def _number(fields: dict[str, str], name: str) -> int:
    value = fields.get(name, "")
    return int(value) if value.isdigit() else -1
