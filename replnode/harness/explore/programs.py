"""Runs programs in any language as the code under test, the way `conform` runs a client."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from replnode.harness.backends.process.ports import ReservedPort
from replnode.harness.cluster.cluster import Cluster
from replnode.harness.conformance import program
from replnode.harness.conformance.program import CommandLine
from replnode.harness.errors import HarnessError
from replnode.harness.explore.cases import Outcome
from replnode.harness.explore.subject import Ending, Stopwatch, start_stopwatch
from replnode.harness.waiting import wait_until

PLACEHOLDERS = {
    **{name: meaning for name, meaning in program.PLACEHOLDERS.items() if "target" not in name},
    "dir": "a folder that the commands of one run share; it starts empty",
    "sentinel_host": "the Sentinel's address",
    "sentinel_port": "its port",
    "master_name": "the name that it knows the master by",
    "ca_file": "with --tls, the certificate to trust",
    "status": "in --check, the exit code of --run",
    "output": "in --check, a file with all that --run printed",
    "case": "in --check, the case's name, such as 3:lose-reply",
}
CHECK_ONLY = ("status", "output", "case")

_OUTPUT_LINES = 25


class Programs:
    """The caller must `close` it."""

    def __init__(self, cluster: Cluster, commands: Mapping[str, CommandLine], timeout_s: float):
        """`commands` has `run`, and may have `setup` and `check`."""
        self._cluster, self._commands, self._timeout_s = cluster, commands, timeout_s
        self._cleanup = contextlib.ExitStack()
        self._folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory("-replnode")))
        self._spare_port = ReservedPort()
        self._cleanup.callback(self._spare_port.release)

    def close(self) -> None:
        self._cleanup.close()

    def set_up(self) -> None:
        shutil.rmtree(self._folder / "dir", ignore_errors=True)
        (self._folder / "dir").mkdir(exist_ok=True)
        if "setup" in self._commands:
            ending = self._execute("setup", {}, start_stopwatch())
            if ending.went_wrong:
                raise HarnessError("\n".join(ending.lines()))

    def run(self, stopwatch: Stopwatch) -> Ending:
        return self._execute("run", {}, stopwatch)

    def check(self, outcome: Outcome) -> Ending:
        values = {
            "status": str(outcome.result),
            "output": str(self._folder / "run.log"),
            "case": outcome.case,
        }
        return self._execute("check", values, start_stopwatch())

    def replay(self, case: str) -> str:
        return f"--only {case}"

    def _execute(self, name: str, values: Mapping[str, str], stopwatch: Stopwatch) -> Ending:
        log = self._folder / f"{name}.log"
        log.unlink(missing_ok=True)
        with self._commands[name].start({**self._addresses(), **values}, log) as running:
            wait_until(
                lambda: running.exit_code() is not None or stopwatch() > self._timeout_s,
                timeout=float("inf"),
            )
            code, lines = running.exit_code(), running.output().rstrip().splitlines()
        output = "\n".join(["..."] * (len(lines) > _OUTPUT_LINES) + lines[-_OUTPUT_LINES:])
        if code is None:
            summary = f"{name} hung: it had not exited after {self._timeout_s:g} s"
            return Ending(summary, output, has_hung=True)
        status = code if code >= 0 else 128 - code  # as a shell gives it
        how = f"exited with {code}" if code >= 0 else f"was ended by signal {-code}"
        error = subprocess.CalledProcessError(status, name) if status else None
        return Ending(f"{name} {how}", output, status, error)

    def _addresses(self) -> dict[str, str]:
        cluster, master = self._cluster, self._cluster.master
        user, password = master.username or "", master.password or ""
        login = f"{quote(user, safe='')}:{quote(password, safe='')}@" if password else ""
        sentinel_host, sentinel_port = cluster.sentinel_address
        return {
            "host": master.host,
            "port": str(master.port),
            "user": user,
            "password": password,
            "url": master.url.replace("://", f"://{login}"),
            "dir": str(self._folder / "dir"),
            "spare_port": str(self._spare_port.number),
            "sentinel_host": sentinel_host,
            "sentinel_port": str(sentinel_port),
            "master_name": cluster.master_name,
            "ca_file": cluster.ca_file if cluster._plan.tls else "",
        }
