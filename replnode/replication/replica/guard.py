"""replica-refuse-empty-master: keep the data when the master comes back without it.

The master's INFO decides before PSYNC, which spares it a fork. Where INFO is not allowed, a
snapshot with another id and no keys decides. A refused master stays refused, since its clients
will soon write to it, and a few new keys are no reason to drop all the old ones.
"""

import re
import time

from replnode.config import Config
from replnode.replication.history.history import NO_ID, History
from replnode.replication.wire.errors import LinkError
from replnode.store.keyspace import Keyspace

_FIELD = re.compile(r"^(\w+):(.*?)\r?$", re.MULTILINE)
_DATABASE = re.compile(r"db\d+")


class EmptyMasterGuard:
    def __init__(self, config: Config, keyspace: Keyspace, history: History) -> None:
        self._config, self._keyspace, self._history = config, keyspace, history
        self._refused_id: str | None = None
        self._cleared_id: str | None = None
        self._last_in_sync_s: float | None = None  # with the present master's address

    @property
    def armed(self) -> bool:
        return self._config.replica_refuse_empty_master and self._keyspace.key_count() > 0

    @property
    def state(self) -> str:
        if not self._config.replica_refuse_empty_master:
            return "off"
        return "refusing" if self._refused_id and self.armed else "on"

    def note_in_sync(self, heard_s: float) -> None:
        self._refused_id, self._last_in_sync_s = None, heard_s

    def note_new_master(self) -> None:
        self._refused_id = self._last_in_sync_s = None

    def inspect(self, info: bytes) -> None:
        """Raises `LinkError` to refuse the master that gave this INFO."""
        fields = dict(_FIELD.findall(info.decode(errors="replace")))
        replid = fields.get("master_replid")
        if replid is None or fields.get("loading") == "1":
            return
        if fields.get("master_link_status") == "down":  # it may be empty only until it has synced
            return
        ours = {self._history.replid, self._history.previous_id} - {NO_ID}
        # A master takes a new replication id for its first replica; its run id lasts.
        identity = fields.get("run_id", replid)
        if ours & {replid, fields.get("master_replid2")}:
            self._cleared_id = replid
        elif (
            not any(map(_DATABASE.fullmatch, fields))
            or identity == self._refused_id
            or self._restarted_with_nothing(fields)
        ):
            self._refuse(identity)

    def suspects(self, replid: str | None) -> bool:
        """Whether the data must stay until the snapshot has proved to hold some."""
        known = (self._history.replid, self._history.previous_id, self._cleared_id)
        return self.armed and (replid is None or replid not in known)

    def judge(self, replid: str | None, key_count: int) -> None:
        """Raises `LinkError` to refuse a snapshot."""
        if self.suspects(replid) and (not key_count or (replid or NO_ID) == self._refused_id):
            self._refuse(replid or NO_ID)

    def _restarted_with_nothing(self, fields: dict[str, str]) -> bool:
        """Such a master may have taken writes before we reach it, and so not look empty."""
        uptime = fields.get("uptime_in_seconds", "")
        if self._last_in_sync_s is None or not re.fullmatch(r"[0-9]{1,12}", uptime):
            return False
        return (
            int(uptime) <= time.monotonic() - self._last_in_sync_s + 1
            and fields.get("role") == "master"
            and fields.get("rdb_last_load_keys_loaded") == "0"
            and fields.get("aof_enabled") == "0"
        )

    def _refuse(self, identity: str) -> None:
        self._refused_id = identity
        raise LinkError(
            "Refusing a full sync: the master came back empty with an unrelated history, and this "
            f"replica holds {self._keyspace.key_count()} keys. To keep them, promote this node "
            "with REPLICAOF NO ONE. To drop them, run CONFIG SET replica-refuse-empty-master no"
        )
