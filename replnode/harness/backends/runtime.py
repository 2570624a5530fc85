"""A runtime is where one node runs. It owns the node's port, disk, log and current process."""

import abc
import os
import shutil
import signal
import tempfile
import threading
from pathlib import Path

from replnode.harness.access import Access
from replnode.harness.backends.process.launcher import shared_launcher
from replnode.harness.backends.process.ports import LOOPBACK, ReservedPort
from replnode.harness.backends.process.programs import Server, find_program, version_of
from replnode.harness.errors import HarnessError
from replnode.harness.node.directives import Directives, render
from replnode.harness.relay.relay import Relay


class Runtime(abc.ABC):
    """Holds the port and files, which outlast each process; a subclass runs the processes."""

    relay: Relay | None = None
    """What stands between a real server and everyone else, if anything does."""

    def __init__(self, access: Access, port: int | None, directory: str | Path | None) -> None:
        self.access = access
        scratch_dir = shared_launcher().scratch_dir
        self._reservation = ReservedPort(port)
        self.port = self._reservation.number
        self.peer_address = (LOOPBACK, self.port)
        """Where other nodes reach it. The test always uses loopback."""
        self.pid: int | None = None
        self._home = Path(tempfile.mkdtemp(prefix=f"{self.port}-", dir=scratch_dir))
        self.dir = Path(directory).absolute() if directory else self._home / "data"
        self.config_file = self._home / "redis.conf"
        self._log_file = self._home / "log"
        self._log_file.touch()
        self._final_log: str | None = None
        self._returncode: int | None = None
        self._reaping = threading.Lock()
        try:
            self.dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self.release()
            raise HarnessError(f"cannot use {self.dir} as dir: {error.strerror}") from None

    def configure(self, directives: Directives) -> None:
        self.config_file.write_text(render(self._placed(directives)))

    def launch(self, arguments: list[str]) -> None:
        with self._reaping:
            self.pid = self._spawn([str(self.config_file), *arguments])
            self._returncode = None

    def returncode(self) -> int | None:
        with self._reaping:
            if self.pid is not None and self._returncode is None:
                self._returncode = self._poll()
            return self._returncode

    def log(self) -> str:
        if self._final_log is not None:
            return self._final_log
        return self._log_file.read_text(errors="replace")

    def wipe(self) -> None:
        """The folder itself stays, since a running server works in it."""
        for path in self.dir.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def clear_log(self) -> None:
        os.truncate(self._log_file, 0)

    def release(self) -> None:
        """Give up the port and the files, once the process has ended. The log stays readable."""
        self._final_log = self.log()
        shutil.rmtree(self._home, ignore_errors=True)
        self._reservation.release()

    def _placed(self, directives: Directives) -> dict[str, object]:
        return {
            "bind": LOOPBACK,
            **self.access.directives(),
            **directives,
            **self._listening_on(self.port),
            "dir": self.dir,
        }

    def _listening_on(self, port: int) -> dict[str, object]:
        return {"port": 0, "tls-port": port} if self.access.tls else {"port": port}

    @abc.abstractmethod
    def send_signal(self, number: signal.Signals) -> None: ...

    @abc.abstractmethod
    def _spawn(self, arguments: list[str]) -> int:
        """Start the server and return its process id."""

    @abc.abstractmethod
    def _poll(self) -> int | None:
        """The exit code, negative for a signal, or None while it runs."""


class ProcessRuntime(Runtime):
    def __init__(self, server: Server, access: Access, directives: Directives) -> None:
        self._program = find_program(server)
        self._launcher = shared_launcher()
        super().__init__(access, directives.get("port"), directives.get("dir"))

    def _placed(self, directives: Directives) -> dict[str, object]:
        is_redis = len(self._program) == 1 and Path(self._program[0]).name == "redis-server"
        if is_redis and (0,) < version_of(self._program[0]) < (7,):  # DEBUG needs no permission
            directives = {**directives, "enable-debug-command": None}
        return super()._placed(directives)

    def send_signal(self, number: signal.Signals) -> None:
        # A crash or a freeze takes a saving child along; a request to stop is the node's to handle.
        self._launcher.call("signal", self.pid, number, number != signal.SIGTERM)

    def _spawn(self, arguments: list[str]) -> int:
        places = str(self.dir), str(self._log_file)
        return int(self._launcher.call("spawn", self._program, arguments, *places, {**os.environ}))

    def _poll(self) -> int | None:
        code: int | None = self._launcher.call("poll", self.pid)
        return code


class RelayedRuntime(ProcessRuntime):
    """A relay has the node's port. The server listens on a hidden one, and announces this one."""

    relay: Relay

    def __init__(self, server: Server, access: Access, directives: Directives, name: str) -> None:
        super().__init__(server, access, directives)
        made = access.certificates
        tls = (made.server_context, made.client_context) if made else None
        self.relay = Relay(name, access.listen_on, self.port, tls)

    def release(self) -> None:
        self.relay.close()
        super().release()

    def _placed(self, directives: Directives) -> dict[str, object]:
        hidden = {"bind": LOOPBACK, **self._listening_on(self.relay.server_port)}
        return {"replica-announce-port": self.port, **super()._placed(directives), **hidden}

    def _spawn(self, arguments: list[str]) -> int:
        pid = super()._spawn(arguments)
        self.relay.server_started(pid)
        return pid

    def _poll(self) -> int | None:
        if (code := super()._poll()) is not None:
            self.relay.server_ended()
        return code
