"""Gives each scenario a master, a client and a target, and turns its end into a result."""

import contextlib
import fnmatch
import secrets
import tempfile
import threading
import time
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

from replnode.harness.backends.process.launcher import shared_launcher
from replnode.harness.backends.process.ports import LOOPBACK, ReservedPort
from replnode.harness.conformance.master.greeter import DEFAULT_USER
from replnode.harness.conformance.master.snapshots import WRITERS
from replnode.harness.conformance.master.sockets import Master
from replnode.harness.conformance.program import Program, fill
from replnode.harness.conformance.scenarios import SCENARIOS, Scenario, version_scenario
from replnode.harness.conformance.stage import Stage
from replnode.harness.conformance.target import Target, UnusableTarget
from replnode.harness.conformance.verdicts import Failed, NotJudged, Result, Verdict
from replnode.harness.errors import HarnessError
from replnode.harness.node.node import Node
from replnode.rdb import DEFAULT_VERSION

FRESH_TARGET = "fresh"


@dataclass(frozen=True, slots=True)
class Settings:
    program: Program | None = None  # None for a client that the user attaches
    host: str = LOOPBACK
    port: int = 0
    user: str = ""
    password: str = ""  # if set, every scenario requires it
    target: str | None = None  # a URL, or FRESH_TARGET
    flush_target: bool = False
    unsupported: frozenset[str] = frozenset()
    timeout_s: float = 15.0
    jobs: int = 8

    @property
    def shared_target(self) -> Target | None:
        """The user's server, as opposed to one that lasts for one scenario."""
        if self.target is None or self.target == FRESH_TARGET or "{spare_port}" in self.target:
            return None
        return Target(self.target, self.timeout_s)

    @property
    def rdb_version(self) -> int:
        """Redis 7.2's, or the newest before it that the client supports."""
        usable = [v for v in WRITERS if version_scenario(v) not in self.unsupported]
        return max((v for v in usable if v <= DEFAULT_VERSION), default=DEFAULT_VERSION)


def select(patterns: Iterable[str]) -> list[Scenario]:
    """The scenarios that match any of the shell patterns, each of which must match one."""
    names: set[str] = set()
    for pattern in patterns:
        if not (matches := fnmatch.filter((each.name for each in SCENARIOS), pattern)):
            raise ValueError(f"no scenario matches {pattern!r}; --list names them")
        names.update(matches)
    return [scenario for scenario in SCENARIOS if scenario.name in names]


def run(scenarios: Sequence[Scenario], settings: Settings) -> Generator[Result, None, None]:
    """Results in the order given. Raises `HarnessError` if the port or target cannot be used."""
    stop = threading.Event()
    takes_turns = settings.port or settings.shared_target
    with ThreadPoolExecutor(1 if takes_turns else settings.jobs) as pool:
        try:
            yield from pool.map(lambda scenario: judge(scenario, settings, stop), scenarios)
        finally:
            stop.set()


def judge(scenario: Scenario, settings: Settings, stop: threading.Event) -> Result:
    if scenario.name in settings.unsupported:
        return Result(scenario.name, Verdict.UNSUPPORTED, "declared with --unsupported")
    if obstacle := _obstacle(scenario, settings):
        return Result(scenario.name, Verdict.NOT_JUDGED, obstacle)
    if scenario.control:
        control = judge(replace(scenario, play=scenario.control, control=None), settings, stop)
        if control.verdict is not Verdict.PASSED:
            reason = f"it needs a sync without damage to work first, but {control.reason}"
            return replace(control, verdict=Verdict.NOT_JUDGED, reason=reason)
    started_s = time.monotonic()
    with contextlib.ExitStack() as cleanup:
        try:
            stage = _set_stage(scenario, settings, stop, cleanup)
        except UnusableTarget as error:
            # An attached client that is its own target may rightly have exited just before.
            if settings.program is None and scenario.name == SCENARIOS[-1].name:
                return Result(scenario.name, Verdict.NOT_JUDGED, str(error))
            raise
        verdict, reason = _play(scenario, stage)
        output = stage.client.output() if stage.client else ""
        transcript, duration_s = str(stage.master.transcript), time.monotonic() - started_s
        return Result(scenario.name, verdict, reason, duration_s, transcript, output)


def _obstacle(scenario: Scenario, settings: Settings) -> str | None:
    if settings.rdb_version < scenario.least_rdb_version:
        return f"it needs RDB version {scenario.least_rdb_version}"
    if settings.password:
        lacks_user = "user" in scenario.credentials and not settings.user
        return "it needs --user" if lacks_user else None
    program = settings.program
    for name in scenario.credentials:
        if not (program and (program.takes(name) or program.takes("url"))):
            return f"it needs {{{name}}} or {{url}} in the command, or --{name}"
    return None


def _play(scenario: Scenario, stage: Stage) -> tuple[Verdict, str]:
    for name in (b"first", b"counter", b"last"):
        stage.history.put(name, b"41" if name == b"counter" else b"intact")
    try:
        scenario.play(stage)
        stage.wait(lambda: True, 0)  # for any misdeed since the last wait
    except Failed as failure:
        return Verdict.FAILED, f"the client {failure}"
    except NotJudged as doubt:
        return Verdict.NOT_JUDGED, str(doubt)
    except HarnessError as error:
        return Verdict.FAILED, str(error)
    if stage.target is None and scenario.needs_target:
        return Verdict.NOT_JUDGED, "the offsets are right, but the data needs --target"
    return Verdict.PASSED, "wire and data" if stage.data_was_judged else "wire only"


def _set_stage(
    scenario: Scenario, settings: Settings, stop: threading.Event, cleanup: contextlib.ExitStack
) -> Stage:
    """Undone in reverse: the client ends, then the master, and then the target is tidied."""
    spare_port = ReservedPort()
    cleanup.callback(spare_port.release)
    # The supervisor removes its scratch folder even if we are killed.
    home = tempfile.TemporaryDirectory(dir=shared_launcher().scratch_dir)
    folder = Path(cleanup.enter_context(home), "client")
    folder.mkdir()
    values = {"spare_port": str(spare_port.number), "dir": str(folder)}
    target = _prepare_target(settings, values, cleanup)
    master = cleanup.enter_context(Master(settings.host, settings.port, settings.timeout_s))
    values |= _admit(scenario, settings, master)
    stage = Stage(master, settings.rdb_version, settings.timeout_s, stop)
    stage.target = target

    def start_client() -> None:
        if settings.program is not None:
            stage.client = cleanup.enter_context(settings.program.start(values))

    stage.on_open = start_client
    return stage


def _prepare_target(
    settings: Settings, values: dict[str, str], cleanup: contextlib.ExitStack
) -> Target | None:
    if settings.target is None:
        return None
    is_fresh = settings.target == FRESH_TARGET
    url = cleanup.enter_context(Node()).url if is_fresh else fill(settings.target, values)
    target = Target(url, settings.timeout_s)
    values.update(target=url, target_host=target.url.host, target_port=str(target.url.port))
    if settings.shared_target:
        target.make_ready(settings.flush_target)
        cleanup.callback(_tidy, target)
    return target


def _tidy(target: Target) -> None:
    # A target that has gone must not cost this scenario its result. The next one reports it.
    with contextlib.suppress(HarnessError):
        target.remove_own_data()


def _admit(scenario: Scenario, settings: Settings, master: Master) -> dict[str, str]:
    """Set the master's credentials, and return the placeholders that lead to it."""
    user, password = settings.user, settings.password
    if not password:
        user = "replicator" if "user" in scenario.credentials else ""
        password = secrets.token_hex(8) if scenario.credentials else ""
    master.door.user, master.door.password = user.encode() or DEFAULT_USER, password.encode()
    login = f"{quote(user, safe='')}:{quote(password, safe='')}@" if password else ""
    host, port = settings.host, str(master.port)
    url = f"redis://{login}{f'[{host}]' if ':' in host else host}:{port}"
    return {"host": host, "port": port, "user": user, "password": password, "url": url}
