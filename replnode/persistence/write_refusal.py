"""Has the gate refuse writes with MISCONF for as long as a save or the AOF is failing."""

from replnode.config import Config
from replnode.engine.gate import Gate

_SNAPSHOT_FAILED = (
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to "
    "disk. Commands that may modify the data set are disabled, because this instance is "
    "configured to report errors during writes if RDB snapshotting fails "
    "(stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB "
    "error."
)


class WriteRefusal:
    def __init__(self, gate: Gate, config: Config) -> None:
        self._gate = gate
        self._config = config
        self.snapshot_failed = False
        self.aof_problem: str | None = None
        config.watch(["save", "stop-writes-on-bgsave-error"], self._update)

    def report_snapshot(self, failed: bool) -> None:
        self.snapshot_failed = failed
        self._update()

    def report_aof(self, problem: str | None) -> None:
        self.aof_problem = problem
        self._update()

    def _update(self) -> None:
        config = self._config
        if self.snapshot_failed and config.save and config.stop_writes_on_bgsave_error:
            self._gate.disk_error = _SNAPSHOT_FAILED
        elif self.aof_problem:
            self._gate.disk_error = f"MISCONF Errors writing to the AOF file: {self.aof_problem}"
        else:
            self._gate.disk_error = None
