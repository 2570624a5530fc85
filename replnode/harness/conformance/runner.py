"""Gives each scenario a master, a client and a target, and turns its end into a result."""

import contextlib
import secrets
import tempfile
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from urllib.parse import quote

from replnode.harness.backends.process.launcher import shared_launcher
from replnode.harness.backends.process.ports import LOOPBACK, ReservedPort
from replnode.harness.conformance.causes import Causes
from replnode.harness.conformance.master.greeter import DEFAULT_USER
from replnode.harness.conformance.master.products import REDIS_7, Product
from replnode.harness.conformance.master.snapshots import WRITERS, writes_version
from replnode.harness.conformance.master.sockets import Master
from replnode.harness.conformance.program import ClientUnderTest, Program, fill
from replnode.harness.conformance.scenarios import SCENARIOS
from replnode.harness.conformance.scenarios.data import version_scenario
from replnode.harness.conformance.scenarios.scenario import Scenario
from replnode.harness.conformance.stage import Stage, Terms
from replnode.harness.conformance.target import Target, UnusableTarget
from replnode.harness.conformance.verdicts import Failed, NotJudged, Result, Verdict
from replnode.harness.errors import HarnessError
from replnode.harness.node.node import Node
from replnode.output import keep_secret
from replnode.rdb import VALKEY_VERSION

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
    master: Product = REDIS_7
    repl_timeout_s: float = 60.0

    @property
    def shared_target(self) -> Target | None:
        """The user's server, as opposed to one that lasts for one scenario."""
        if self.target is None or self.target == FRESH_TARGET or "{spare_port}" in self.target:
            return None
        return Target(self.target, self.timeout_s)

    def terms(self, master: Product) -> Terms:
        """A master falls back on the newest RDB version before its own that the client supports."""
        own = [version for version in WRITERS if writes_version(master, version)]
        usable = [version for version in own if version_scenario(version) not in self.unsupported]
        if not set(usable) - {VALKEY_VERSION}:
            usable = own  # a client must read some version, so it has only skipped these rows
        return Terms(tuple(usable), self.timeout_s, self.repl_timeout_s, self.unsupported)


def run(scenarios: Sequence[Scenario], settings: Settings) -> Generator[Result, None, None]:
    """Results in the order given. Raises `HarnessError` if the port or target cannot be used."""
    stop, causes = threading.Event(), Causes()
    keep_secret(settings.password)
    takes_turns = settings.port or settings.shared_target
    with ThreadPoolExecutor(1 if takes_turns else settings.jobs) as pool:
        try:
            results = pool.map(lambda scenario: judge(scenario, settings, stop), scenarios)
            yield from map(causes.sift, scenarios, results)
        finally:
            stop.set()


def judge(scenario: Scenario, settings: Settings, stop: threading.Event) -> Result:
    if scenario.name in settings.unsupported:
        return Result(scenario.name, Verdict.UNSUPPORTED, "declared with --unsupported")
    if obstacle := _obstacle(scenario, settings):
        return Result(scenario.name, Verdict.NOT_JUDGED, obstacle)
    if settings.master not in scenario.masters:  # it was asked for by name
        settings = replace(settings, master=scenario.masters[0])
    if scenario.control:
        control = _judge_once(replace(scenario, play=scenario.control), settings, stop)
        if control.verdict is not Verdict.PASSED:
            reason = f"it needs a sync without damage to work first, but {control.reason}"
            return replace(control, verdict=Verdict.NOT_JUDGED, reason=reason)
    result = _judge_once(scenario, settings, stop)
    if result.verdict is Verdict.FAILED and scenario.parts:
        return replace(result, failed_parts=_failed_parts(scenario, settings, stop))
    return result


def _failed_parts(
    scenario: Scenario, settings: Settings, stop: threading.Event
) -> tuple[Result, ...]:
    """Empty unless the failure can be pinned on some parts, and the others shown to be right."""
    common, *parts = scenario.parts
    if _judge_once(common, settings, stop).verdict is not Verdict.PASSED:
        return ()
    results = [_judge_once(part, settings, stop) for part in parts]
    if any(result.verdict is Verdict.NOT_JUDGED for result in results):
        return ()
    return tuple(result for result in results if result.verdict is Verdict.FAILED)


def _judge_once(scenario: Scenario, settings: Settings, stop: threading.Event) -> Result:
    started_s = time.monotonic()
    with contextlib.ExitStack() as cleanup:
        try:
            stage = _set_stage(scenario, settings, stop, cleanup)
        except UnusableTarget as error:
            # An attached client that is its own target may rightly have exited just before.
            if settings.program is None and scenario.name == SCENARIOS[-1].name:
                return Result(scenario.name, Verdict.NOT_JUDGED, str(error))
            raise
        return replace(
            _play(scenario, stage),
            duration_s=time.monotonic() - started_s,
            transcript=str(stage.master.transcript),
            client_output=stage.client.output(),
            notes=tuple(stage.master.notes),
        )


def _obstacle(scenario: Scenario, settings: Settings) -> str | None:
    if settings.password:
        lacks_user = "user" in scenario.credentials and not settings.user
        return "it needs --user" if lacks_user else None
    program = settings.program
    for name in scenario.credentials:
        if not (program and (program.takes(name) or program.takes("url"))):
            return f"it needs {{{name}}} or {{url}} in the command, or --{name}"
    return None


def _play(scenario: Scenario, stage: Stage) -> Result:
    for name in (b"first", b"counter", b"last"):
        stage.history.put(name, b"41" if name == b"counter" else b"intact")
    ending = partial(Result, scenario.name, cause=scenario.name)
    try:
        scenario.play(stage)
        stage.wait(lambda: True, 0)  # for any misdeed since the last wait
    except Failed as failure:
        return ending(Verdict.FAILED, f"the client {failure}", cause=failure.cause or scenario.name)
    except NotJudged as doubt:
        return ending(Verdict.NOT_JUDGED, str(doubt))
    except HarnessError as error:
        return ending(Verdict.FAILED, str(error))
    if stage.target is None and (scenario.needs_target or stage.has_doubt):
        return ending(Verdict.NOT_JUDGED, "the offsets are right, but the data needs --target")
    return ending(Verdict.PASSED, "wire and data" if stage.data_was_judged else "wire only")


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
    master = cleanup.enter_context(
        Master(settings.host, settings.port, settings.timeout_s, settings.master)
    )
    values |= _admit(scenario, settings, master)
    client = ClientUnderTest(settings.program, values, cleanup)
    return Stage(master, client, target, settings.terms(settings.master), stop)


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
