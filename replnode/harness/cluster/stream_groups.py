"""Compares the consumer groups of a stream, as far as the servers involved replicate them.

Every server replicates a group's last delivered id, and which consumer has which pending entry.
Beyond that it depends on who was master, since a replica knows only what it was sent:

- `entries-read` is sent by replnode, by Redis from 7.4 on and by Valkey 9. Redis 6.2 has none.
- Delivery counts, and consumers that have nothing pending, are sent in every case only by replnode.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from replnode.harness.client import Client, as_dict
from replnode.harness.node.node import Node


@dataclass(frozen=True)
class Replicated:
    entries_read: bool
    details: bool

    @classmethod
    def by(cls, masters: Iterable[Node]) -> Self:
        """What is sure to reach a replica, if any of these nodes may have taken the writes."""
        nodes = list(masters)
        return cls(all(map(_sends_entries_read, nodes)), all(map(_is_plain_replnode, nodes)))


def compare_streams(
    ours: Client, theirs: Client, key: bytes, replicated: Replicated
) -> Iterator[tuple[str, object, object]]:
    """What was compared and the two values. Of all the groups only the first difference comes."""
    sides = [as_dict(c.execute("XINFO", "STREAM", key, "FULL", "COUNT", 0)) for c in (ours, theirs)]
    yield "last id", sides[0][b"last-generated-id"], sides[1][b"last-generated-id"]
    groups = [{group[b"name"]: group for group in map(as_dict, s[b"groups"])} for s in sides]
    if groups[0].keys() != groups[1].keys():
        yield "consumer groups", sorted(groups[0]), sorted(groups[1])
        return
    knows_release = all(c.execute("COMMAND", "INFO", "XNACK") != [None] for c in (ours, theirs))
    for name in sorted(groups[0]):
        left, right = (_facts(g[name], s, replicated) for g, s in zip(groups, sides, strict=True))
        for fact in {**left, **right}:
            values = left.get(fact), right.get(fact)
            if values[0] != values[1] and not _is_excused(fact, values, left, right, knows_release):
                yield f"consumer groups ({fact} of {name!r})", *values
                return


def _facts(group: dict[bytes, Any], stream: dict[bytes, Any], known: Replicated) -> dict[str, Any]:
    facts = {"last delivered id": group[b"last-delivered-id"]}
    if known.entries_read and b"entries-read" in group:
        read = group[b"entries-read"]
        # Redis 8 cuts a count that was set too high, and other servers keep it.
        facts["entries-read"] = read and min(read, stream[b"entries-added"])
    for entry_id, consumer, _, deliveries, *_ in group[b"pending"]:
        facts[f"pending entry {entry_id.decode()}"] = (consumer, deliveries)[: 1 + known.details]
    if known.details:
        facts["consumers"] = sorted(as_dict(each)[b"name"] for each in group[b"consumers"])
    return facts


def _is_excused(
    fact: str, values: tuple[Any, Any], left: dict[str, Any], right: dict[str, Any], xnack: bool
) -> bool:
    if fact == "entries-read":
        return fact not in left or fact not in right
    # A server without XNACK cannot hold an entry that is pending for no consumer.
    is_pending = fact.startswith("pending") and None not in values
    return is_pending and not xnack and not (values[0][0] and values[1][0])


def _is_plain_replnode(node: Node) -> bool:
    return node.is_replnode and not node._directives.get("imitate")


def _sends_entries_read(node: Node) -> bool:
    if str(node._directives.get("rdb-version")) == "9":  # a format with no place for it
        return False
    valkey, redis = (node._about.get(f"{name}_version") for name in ("valkey", "redis"))
    version = tuple(int(part) for part in str(valkey or redis or 0).split(".")[:2])
    return _is_plain_replnode(node) or version >= ((9,) if valkey else (7, 4))
