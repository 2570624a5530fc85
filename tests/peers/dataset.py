"""Data and writes for a pair of servers: as much as both of them know."""

FUTURE_MS = 4_000_000_000_000
LIBRARY = "#!lua name=lib\nredis.register_function('one', function() return 1 end)"
# What each peer has, beyond the types of Redis 6.2.
FEATURES = {
    "redis-6.2": set(),
    "redis-7.2": {"functions"},
    "redis-7.4": {"functions", "field deadlines"},
    "redis-8.6": {"functions", "field deadlines", "idempotency"},
    "redis-8.8": {"functions", "field deadlines", "idempotency", "released entries"},
    "valkey-9": {"functions", "field deadlines"},
}


def run(node, commands):
    with node.client() as client:
        client.pipeline([c.split() if isinstance(c, str) else c for c in commands])


def fill(node, peer, prefix=""):
    """Every type in each of its encodings, in two databases."""
    run(node, _values(prefix, FEATURES[peer]))


def _values(prefix, features):
    yield f"SET {prefix}text {'abc' * 100} PXAT {FUTURE_MS}"
    yield f"SET {prefix}number -70000"
    yield f"PFADD {prefix}estimate a b c"
    for size, count in (("small", 3), ("large", 700)):
        names = [f"member:{number}" for number in range(count)]
        yield "RPUSH", f"{prefix}{size}-list", *names, 5
        yield "SADD", f"{prefix}{size}-set", *names
        yield "SADD", f"{prefix}{size}-numbers", *range(count)
        yield "ZADD", f"{prefix}{size}-zset", *(x for name in names for x in (len(name) / 7, name))
        for key in (f"{prefix}{size}-hash", f"{prefix}{size}-expiring"):
            yield "HSET", key, *(x for name in names for x in (name, len(name)))
        if "field deadlines" in features:
            yield f"HPEXPIREAT {prefix}{size}-expiring {FUTURE_MS} FIELDS 1 member:1"
            yield f"HPEXPIREAT {prefix}{size}-expiring {FUTURE_MS + 5} FIELDS 1 member:2"
    for key in (f"{prefix}stream", f"{prefix}released"):
        yield from (f"XADD {key} {number}-1 field {number}" for number in range(1, 150))
        yield f"XGROUP CREATE {key} group 0"
        yield f"XREADGROUP GROUP group consumer COUNT 3 STREAMS {key} >"
    if "functions" in features:
        yield f"XDEL {prefix}stream 100-1"
        yield "FUNCTION", "LOAD", "REPLACE", LIBRARY
    if "idempotency" in features:
        yield f"XADD {prefix}once IDMP producer item * field value"
        yield f"XCFGSET {prefix}once IDMP-DURATION 5000"
        yield f"XADD {prefix}once IDMP producer other * field value"
    if "released entries" in features:
        yield f"XNACK {prefix}released group FAIL IDS 1 2-1"
    yield "SELECT 3"
    yield f"SET {prefix}elsewhere 1"


def assert_newer_state_kept(node, peer, prefix=""):
    """What no comparison of values shows. It writes, so the node must be a master."""
    if "idempotency" in FEATURES[peer]:
        length = node.execute("XLEN", f"{prefix}once")
        node.execute("XADD", f"{prefix}once", "IDMP", "producer", "other", "*", "field", "value")
        assert node.execute("XLEN", f"{prefix}once") == length
    if "released entries" in FEATURES[peer]:
        [(_, owner, *_)] = node.execute("XPENDING", f"{prefix}released", "group", "2-1", "2-1", 1)
        assert owner == b""
