"""Scenarios about what the client writes to its target: databases, types and RDB versions."""

import time
from collections.abc import Iterator
from functools import partial

from replnode.harness.conformance.master.products import PRODUCTS, Product
from replnode.harness.conformance.master.snapshots import WRITERS, writes_version
from replnode.harness.conformance.scenarios import samples
from replnode.harness.conformance.scenarios.samples import TYPES, SampleType
from replnode.harness.conformance.scenarios.scenario import Scenario, finish, sync
from replnode.harness.conformance.stage import Stage
from replnode.harness.conformance.verdicts import NotJudged
from replnode.rdb.format import FIRST_WITH_LISTPACKS, VALKEY_VERSION

_data = partial(Scenario, needs_target=True)


def version_scenario(version: int) -> str:
    return "rdb-valkey" if version == VALKEY_VERSION else f"rdb-{version}"


def _select_in_transaction(stage: Stage) -> None:
    stage.full_sync()
    stage.history.transaction([(db, b"INCR", b"counter") for db in (0, 5, 2)])
    stage.history.write(2, b"RPUSH", b"log", b"still in the last database")
    finish(stage)


def _stream_database(stage: Stage) -> None:
    stage.history.write(4, b"RPUSH", b"log", b"before")
    stage.expect_psync()
    stage.send_snapshot(stage.offer_snapshot(as_replica=True))
    stage.history.write(4, b"RPUSH", b"log", b"after")
    stage.expect_caught_up()


def _deadlines(stage: Stage) -> None:
    for db in (0, 1, 15):
        stage.history.put(b"expiring", b"soon", db, int(time.time() * 1000) + samples.DAY_MS)
        stage.history.put(b"lasting", b"for ever", db)
    sync(stage)


def _functions(stage: Stage) -> None:
    stage.expect_psync()
    if stage.rdb_version < FIRST_WITH_LISTPACKS:
        raise NotJudged(f"it needs RDB version {FIRST_WITH_LISTPACKS}")
    stage.history.add_library()
    stage.send_snapshot(stage.offer_snapshot())
    finish(stage)


def _values(stage: Stage, types: tuple[SampleType, ...], version: int | None = None) -> None:
    stage.expect_psync()
    if version == VALKEY_VERSION and not stage.link.greeter.is_valkey_9:
        raise NotJudged("the client did not send REPLCONF version 9.0.0 or later")
    if version and (lacking := [it for it in types if it.is_among(stage.terms.unsupported)]):
        stage.master.note(f"is spared {', '.join(it.scenario for it in lacking)}, as unsupported")
        types = tuple(it for it in types if it not in lacking)
    version = version or stage.rdb_version
    for kind in types:
        if not kind.fits(version):
            raise NotJudged(f"RDB {version}, which this client is sent, cannot hold it")
        for name, value in kind.make(version).items():
            stage.history.put(name, value)
    stage.send_snapshot(stage.offer_snapshot(version=version))
    finish(stage)


def _masters(*versions: int) -> tuple[Product, ...]:
    return tuple(it for it in PRODUCTS.values() if any(writes_version(it, v) for v in versions))


def _type_scenarios() -> Iterator[Scenario]:
    for kind in TYPES:
        yield _data(
            kind.scenario,
            kind.summary,
            partial(_values, types=(kind,)),
            masters=_masters(*filter(kind.fits, WRITERS)),
            builds_on=(kind.base_scenario,),
        )
    yield _data("type-function", "a function library", _functions)


def _version_scenarios() -> Iterator[Scenario]:
    for version, writer in WRITERS.items():
        types, play = (
            tuple(it for it in TYPES if it.fits(version)),
            partial(_values, version=version),
        )
        parts = [Scenario(it.scenario, "", partial(play, types=(it,))) for it in types]
        yield _data(
            version_scenario(version),
            f"every type of key, as {writer.rpartition('.')[0]} writes it",
            partial(play, types=types),
            masters=_masters(version),
            parts=(Scenario("no samples", "", partial(play, types=())), *parts),
        )


SCENARIOS = (
    _data("select-in-transaction", "SELECT between MULTI and EXEC", _select_in_transaction),
    _data("stream-database", "a replica's stream starts in repl-stream-db", _stream_database),
    _data("deadlines", "keys with and without deadlines, in three databases", _deadlines),
    *_type_scenarios(),
    *_version_scenarios(),
)
