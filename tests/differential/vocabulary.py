"""The arguments that templates draw on. Few keys and members, so that commands collide."""

import xxhash

INT64_MAX = 2**63 - 1
FAR_MS = 4_000_000_000_000  # in 2096
DATABASES = (0, 1, 2)
JUNK = ("junk", "", -1, 0, "1.5", "01", 2**63)

_PREFIXES = {
    "string": "s",
    "list": "l",
    "set": "e",
    "hash": "h",
    "zset": "z",
    "stream": "x",
    "bits": "b",
    "counter": "c",
    "places": "g",
}
KEYS = [f"{prefix}{number}" for prefix in _PREFIXES.values() for number in (1, 2, 3)]
MEMBERS = ("a", "b", "c", "d", "ab", "", 1, 2, 3, -7, "x" * 70)


def _one_of(*choices):
    return lambda rng, position: rng.choice(choices)


def _between(low, high):
    return lambda rng, position: rng.randint(low, high)


def _key(prefix):
    """Mostly a key that holds the right type, or nothing."""
    own = [f"{prefix}{number}" for number in (1, 1, 1, 2, 2, 3)]
    return lambda rng, position: rng.choice(own if rng.random() < 0.95 else ["s1", "l1", "e1"])


def _value(rng, position):
    text = "".join(rng.choices("abc", k=rng.randint(0, 30)))
    return rng.choice([*MEMBERS, text, text, text, b"\0\xff\r\n", INT64_MAX, "3.25", " 1"])


def _decimal(rng, position):
    digits = f"{rng.uniform(-1000, 1000):.{rng.randint(0, 20)}f}"
    rare = rng.choice(["1e30", "-1e-18", "0x1.8p1", "inf", "nan", "1e5000", ".5", "5.", "1e4932"])
    return rng.choice([digits, digits, digits, "0.1", rare])


def _score(rng, position):
    rare = rng.choice(["inf", "-inf", 1, "1e-7", "1e21", rng.uniform(-5, 5)])
    return rng.choice([rng.randint(-3, 5), rng.randint(0, 30) / 10, rare])


def _entry_id(rng, position):
    return f"{max(position - int(rng.expovariate(0.05)), 1)}-0"


def _point(rng, position):
    longitude, latitude = rng.choice([(13, 38), (13, 38), (179.4, 70)])
    return [round(longitude + rng.uniform(-0.5, 0.5), 5), round(latitude + rng.random(), 5)]


def _digest(rng, position):
    return xxhash.xxh3_64_hexdigest(rng.choice([b"a", b"b", b"1"]))


def _polygon(rng, position):
    """Some cross themselves. All lie over one of the two regions that hold places."""
    corners = [(12 + rng.random() * 2, 37.5 + rng.random() * 2) for _ in range(rng.randint(3, 6))]
    return [len(corners), *(round(degrees, 4) for corner in corners for degrees in corner)]


WORDS = {
    **{name: _key(prefix) for name, prefix in _PREFIXES.items()},
    "key": _one_of(*KEYS),
    "db": _one_of(*DATABASES, 0, 0, 0),
    "pattern": _one_of("*", "?1", "[a-h]*", "*[^2]", "a*", r"\a"),
    "member": _one_of(*MEMBERS),
    "value": _value,
    "int": _one_of(1, 2, -3, 100, INT64_MAX, -INT64_MAX, -INT64_MAX - 1),
    "index": _between(-6, 6),
    "count": _between(0, 4),
    "decimal": _decimal,
    "far_s": _between(FAR_MS // 1000, FAR_MS // 1000 + 3),
    "far_ms": _between(FAR_MS, FAR_MS + 3000),
    "score": _score,
    "bound": lambda rng, position: rng.choice(["", "", "("]) + str(_score(rng, position)),
    "lex": _one_of("-", "+", "[a", "(a", "[c", "(d", "[", "[2"),
    "new_id": lambda rng, position: f"{position + 1}-*",
    "id": _entry_id,
    "group": _one_of("g", "g", "g", "h"),
    "consumer": _one_of("ann", "bob"),
    "bit": _between(0, 90),
    "bit_index": _between(-40, 40),
    "bit_type": _one_of("i1", "u2", "i5", "u8", "i13", "u32", "u63", "i64"),
    "elements": lambda rng, position: [rng.randbytes(4) for _ in range(rng.choice([1, 5, 80]))],
    "point": _point,
    "place": lambda rng, position: f"p{rng.randint(0, 12)}",
    "nothing": _one_of(""),
    "small": _one_of("a", "b", 1),
    "digest": _digest,
    "polygon": _polygon,
    "distance": _between(1, 150),
}
