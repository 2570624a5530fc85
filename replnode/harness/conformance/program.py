"""Starts and stops the client under test, whose command line is run once for each scenario."""

import contextlib
import os
import re
import shlex
import signal
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from replnode.harness.backends.process.launcher import shared_launcher
from replnode.harness.backends.process.programs import find_program
from replnode.harness.errors import ServerNotFoundError, WaitTimeoutError
from replnode.harness.waiting import wait_until

PLACEHOLDERS = {
    "host": "the master's address",
    "port": "its port",
    "user": "the user to log in as; empty where there is none",
    "password": "the password; empty where there is none",
    "url": "all four, as a redis:// URL",
    "dir": "an empty folder",
    "spare_port": "a free port, for a client that listens",
    "target": "the target's URL",
    "target_host": "its address",
    "target_port": "its port",
}
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_OUTPUT_BYTES = 32 * 1024  # enough for the stack traces of Go and Java
_GRACE_S = 1.0


class Running(Protocol):
    def exit_code(self) -> int | None: ...
    def output(self) -> str: ...


class Program(Protocol):
    def takes(self, placeholder: str) -> bool: ...
    def start(self, values: Mapping[str, str]) -> AbstractContextManager[Running]: ...


class ClientUnderTest:
    """The client of one scenario. With no `program`, the user attaches it, and only its connections
    can be seen."""

    def __init__(
        self, program: Program | None, values: Mapping[str, str], cleanup: contextlib.ExitStack
    ) -> None:
        self._program, self._values, self._cleanup = program, values, cleanup
        self._running: Running | None = None
        self.is_ours = program is not None

    def start(self) -> None:
        if self._program is not None:
            self._running = self._cleanup.enter_context(self._program.start(self._values))

    def exit_code(self) -> int | None:
        return self._running.exit_code() if self._running else None

    def has_exited(self) -> bool:
        return self.exit_code() is not None

    def output(self) -> str:
        return self._running.output() if self._running else ""


def fill(text: str, values: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), text)


def _lacks_interpreter(path: str) -> bool:
    """A shell would run such a text file itself, so its author may never have noticed."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        start = file.read(256)
        return not start.startswith(b"#!") and b"\0" not in start
    return False


class CommandLine:
    """No shell reads it. It runs in our working directory, and never outlives us."""

    def __init__(self, command: str) -> None:
        try:
            name, *self._arguments = shlex.split(command)
        except ValueError:
            raise ValueError("the client's command line is empty, or has an open quote") from None
        try:
            self._program = find_program([name])
        except ServerNotFoundError:
            raise ValueError(
                f"cannot find the client's program, {name}, or it is not executable"
            ) from None
        if _lacks_interpreter(self._program[0]):
            raise ValueError(f"no shell reads the command, so the script {name} needs a #! line")

    def takes(self, placeholder: str) -> bool:
        return any(f"{{{placeholder}}}" in word for word in self._arguments)

    @contextlib.contextmanager
    def start(self, values: Mapping[str, str], log: Path | None = None) -> Iterator[Running]:
        """Its output goes to `log`, or else to a file beside its `{dir}`."""
        arguments = [fill(word, values) for word in self._arguments]
        log = log or Path(values["dir"]).with_name("output")
        process = _Process(self._program, arguments, log)
        try:
            yield process
        finally:
            process.stop()


class _Process:
    def __init__(self, program: list[str], arguments: list[str], log: Path) -> None:
        self._launcher, self._log = shared_launcher(), log
        log.touch()
        places = os.getcwd(), str(log)
        self._pid = self._launcher.call("spawn", program, arguments, *places, {**os.environ})
        self._exit_code: int | None = None

    def exit_code(self) -> int | None:
        if self._exit_code is None:
            self._exit_code = self._launcher.call("poll", self._pid)
        return self._exit_code

    def output(self) -> str:
        with self._log.open("rb") as file:
            start = file.seek(max(0, self._log.stat().st_size - _OUTPUT_BYTES))
            text = file.read(_OUTPUT_BYTES).decode(errors="replace")
        # The cut could fall inside a password, whose second half would not be recognised.
        return re.sub(r"\A(?:[^\n]{0,4096}(?=\n)|\S*)", "...", text) if start else text

    def stop(self) -> None:
        """SIGTERM comes first so that a wrapper, such as `docker run`, can pass it on."""
        for number, patience_s in ((signal.SIGTERM, _GRACE_S), (signal.SIGKILL, 30)):
            self._launcher.call("signal", self._pid, number, True)
            with contextlib.suppress(WaitTimeoutError):
                wait_until(lambda: self.exit_code() is not None, timeout=patience_s)
                return
