"""replica-refuse-empty-master: keep the data when the master comes back without it.

The guard goes by two facts. A master *has our data* if its history holds our very position; a
shared id is not enough, since it may have lost all that came after the first sync. A master *has
restarted* if its run id is not that of the process that we last followed.

The master's INFO decides before PSYNC, which spares it a fork. Where INFO is not allowed, a
snapshot of another history with no keys decides. A refused master stays refused, since its clients
will soon write to it, and a few new keys are no reason to drop all the old ones.

What the guard knows has to last as long as the data does, so a node that has files keeps it in
`<dbfilename>.guard`: one line with the master's host and port, the run id that was followed and the
one that is refused, and `-` for either where there is none.
"""

import contextlib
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


class EmptyMasterGuard:
    def __init__(self, config: Config, keyspace: Keyspace, history: History, disk: Disk) -> None:
        self._config, self._keyspace, self._history, self._disk = config, keyspace, history, disk
        self._address: tuple[str, int] | None = None
        self._followed_id = self._refused_id = self._seen_id = _NOBODY
        self._cleared_replid: str | None = None
        self._in_sync = self._is_chosen = False
        self._stored = self._read_file()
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
        self._seen_id, self._cleared_replid = _NOBODY, None
        self.has_asked = False
        self._in_sync = False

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
        if self._has_our_data(fields):
            self._cleared_replid = fields["master_replid"]
        elif (
            not _DATABASE.search(info)
            or self._seen_id == self._refused_id
            or self._restarted_with_nothing(fields)
        ):
            self._refuse(self._seen_id)

    def suspects(self, offer: FullResync) -> bool:
        """Whether the data must stay until the snapshot has proved to hold some."""
        is_later = offer.replid == self._history.replid and offer.offset >= self._history.offset
        is_cleared = offer.replid is not None and offer.replid == self._cleared_replid
        return self.armed and not (is_later or is_cleared)

    def judge(self, offer: FullResync, key_count: int) -> None:
        """Raises `LinkError` to refuse a snapshot."""
        identity = (offer.replid or NO_ID) if self._seen_id == _NOBODY else self._seen_id
        if self.suspects(offer) and (not key_count or identity == self._refused_id):
            self._refuse(identity)

    def store(self) -> None:
        """Bring the file up to date. Called now and then too, since files may come later."""
        config, address, ids = self._config, self._address, (self._followed_id, self._refused_id)
        is_known = self.enabled and address and ids != (_NOBODY, _NOBODY)
        line = "{} {} {} {}\n".format(*address, *ids) if address and is_known else ""
        if line == self._stored:
            return
        path = self._path()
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

    def _restarted_with_nothing(self, fields: dict[str, str]) -> bool:
        """Such a master may have taken writes before we reach it, and so not look empty."""
        return (
            self._followed_id not in (_NOBODY, self._seen_id)
            and fields.get("role") == "master"
            and fields.get("rdb_last_load_keys_loaded") == "0"
            and fields.get("aof_enabled") == "0"
        )

    def _refuse(self, identity: str) -> None:
        self._refused_id = identity
        self.store()
        raise LinkError(
            "Refusing a full sync: the master came back empty with an unrelated history, and this "
            f"replica holds {self._keyspace.key_count()} keys. To keep them, promote this node "
            "with REPLICAOF NO ONE. To drop them, run CONFIG SET replica-refuse-empty-master no"
        )

    def _path(self) -> str:
        return f"{self._config.dbfilename}.guard"

    def _read_file(self) -> str:
        try:
            with open(self._path(), "rb") as file:
                return file.read(_MAX_FILE_BYTES).decode(errors="replace")
        except OSError:
            return ""


def _number(fields: dict[str, str], name: str) -> int:
    value = fields.get(name, "")
    return int(value) if value.isdigit() else -1
