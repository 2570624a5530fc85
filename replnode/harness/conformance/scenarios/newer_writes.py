"""The writes that Redis 7.4 to 8.8 and Valkey 9 put into the stream, and Redis 7.2 does not.

Each is spelled as those servers send it on, which is not always how their client sent it. A
function here plays some of them, and then says what the keys hold afterwards.
"""

import time
from collections.abc import Callable
from functools import partial

from replnode.harness.conformance.master.history import History
from replnode.harness.conformance.master.products import REDIS_8, VALKEY_9
from replnode.harness.conformance.scenarios import samples
from replnode.harness.conformance.scenarios.scenario import Scenario, finish
from replnode.harness.conformance.stage import Stage
from replnode.store.sorted_set import SortedSet
from replnode.store.stream import Stream
from replnode.store.values import Hash

_Writes = Callable[[History], None]


def _tomorrow_ms() -> int:
    return int(time.time() * 1000) + samples.DAY_MS


def _put_hash(history: History, name: bytes, fields: str, expiring: str, at_ms: int) -> None:
    value = Hash(dict.fromkeys(fields.encode().split(), b"1"))
    value.deadlines = dict.fromkeys(expiring.encode().split(), at_ms) or None
    history.put(name, value)


def _field_deadlines(history: History) -> None:
    at_ms = _tomorrow_ms()
    history.emit_text("HSET @hash a 1 b 1 c 1", f"HPEXPIREAT @hash {at_ms} FIELDS 2 a b")
    history.emit_text("HPERSIST @hash FIELDS 1 a")
    _put_hash(history, b"hash", "a b c", "b", at_ms)


def _hsetex(history: History) -> None:
    at_ms = _tomorrow_ms()
    history.emit_text(f"HSETEX @setex PXAT {at_ms} FIELDS 2 a 0 b 1")
    history.emit_text("HSETEX @setex KEEPTTL FIELDS 2 a 1 c 1")
    _put_hash(history, b"setex", "a b c", "a b", at_ms)


def _hgetdel(history: History) -> None:
    history.emit_text("HSET @taken a 1 b 1", "HGETDEL @taken FIELDS 1 a")
    _put_hash(history, b"taken", "b", "", 0)


def _set_if(history: History, condition: str) -> None:
    name = condition.split()[0]
    history.emit_text(f"SET @{name} old", f"SET @{name} new {condition}")
    history.put(name.encode(), b"new")


def _msetex(history: History) -> None:
    at_ms = _tomorrow_ms()
    history.emit_text(f"MSETEX 2 @one 1 @two 2 PXAT {at_ms}")
    history.put(b"one", b"1", deadline_ms=at_ms)
    history.put(b"two", b"2", deadline_ms=at_ms)


def _bitop(history: History) -> None:
    history.emit_text("MSET @x c @y f")
    x, y = ord("c"), ord("f")
    results = {"DIFF": x & ~y, "DIFF1": y & ~x, "ANDOR": x & y, "ONE": x ^ y}
    for operation in results:
        history.emit_text(f"BITOP {operation} @{operation} @x @y")
    for name, byte in {"x": x, "y": y, **results}.items():
        history.put(name.encode(), bytes([byte]))


def _aggregate_count(history: History) -> None:
    history.emit_text("ZADD @scores 7 a", "ZUNIONSTORE @counts 2 @scores @scores AGGREGATE COUNT")
    history.put(b"scores", SortedSet({b"a": 7.0}))
    history.put(b"counts", SortedSet({b"a": 2.0}))


def _read_stream(history: History, name: str) -> Stream:
    """Four entries, all of them pending for one consumer."""
    history.emit_text(*(f"XADD @{name} {ms}-1 f v" for ms in range(1, 5)))
    history.emit_text(
        f"XGROUP CREATE @{name} g 0",
        f"XCLAIM @{name} g ann 0 1-1 2-1 3-1 4-1 TIME 5 RETRYCOUNT 1 FORCE JUSTID LASTID 4-1",
    )
    stream = samples.read_stream()
    history.put(name.encode(), stream)
    return stream


def _stream_deletions(history: History) -> None:
    stream = _read_stream(history, "deleted")
    history.emit_text(
        "XTRIM @deleted MAXLEN 3 DELREF",
        "XDELEX @deleted DELREF IDS 1 2-1",
        "XACKDEL @deleted g ACKED IDS 1 3-1",
    )
    for ms in (1, 2, 3):
        stream.groups[b"g"].acknowledge((ms, 1))
        stream.delete((ms, 1))


def _xnack(history: History) -> None:
    _read_stream(history, "released").groups[b"g"].release((3, 1), 1)
    history.emit_text("XNACK @released g FAIL IDS 1 3-1")


def _idmp(history: History) -> None:
    stream = samples.idempotent_stream()
    history.emit_text(
        "XADD @idmp 1-1 f v",
        "XCFGSET @idmp IDMP-DURATION 86400 IDMP-MAXSIZE 7",
        f"XADD @idmp IDMP producer item {stream.last_id[0]}-0 f v",
    )
    history.put(b"idmp", stream)


_SHARED: dict[str, _Writes] = {
    "HPEXPIREAT": _field_deadlines,
    "HSETEX": _hsetex,
    "SET IFEQ": partial(_set_if, condition="IFEQ old"),
    "MSETEX": _msetex,
}
_REDIS: dict[str, _Writes] = {
    **_SHARED,
    "SET IFNE": partial(_set_if, condition="IFNE other"),
    "BITOP": _bitop,
    "AGGREGATE COUNT": _aggregate_count,
    "XDELEX": _stream_deletions,
    "XNACK": _xnack,
    "XADD IDMP": _idmp,
}
_VALKEY: dict[str, _Writes] = {**_SHARED, "HGETDEL": _hgetdel}


def _play(stage: Stage, writes: tuple[_Writes, ...]) -> None:
    stage.full_sync()
    for write in writes:
        write(stage.history)
    finish(stage)


SCENARIOS = tuple(
    Scenario(
        f"writes-{master.server}",
        f"the writes that {master.name} sends and Redis 7.2 does not",
        partial(_play, writes=tuple(writes.values())),
        masters=(master,),
        needs_target=True,
        parts=(
            Scenario("no newer writes", "", partial(_play, writes=())),
            *(Scenario(name, "", partial(_play, writes=(it,))) for name, it in writes.items()),
        ),
    )
    for master, writes in ((REDIS_8, _REDIS), (VALKEY_9, _VALKEY))
)
