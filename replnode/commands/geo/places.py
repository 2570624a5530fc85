"""These commands add and look up places, which are members of a sorted set scored by geohash."""

from replnode.commands.sorted_sets.members import leading_options, read_scores, zadd
from replnode.engine.arguments import SYNTAX_ERROR, double
from replnode.engine.session import Session
from replnode.engine.table import command, key
from replnode.resp.replies import NULL_ARRAY, CommandError, Reply
from replnode.resp.requests import Args
from replnode.store import geohash
from replnode.store.geohash import Point

_ADD_OPTIONS = frozenset({b"nx", b"xx", b"ch"})
_UNIT_METRES = {b"m": 1.0, b"km": 1000.0, b"ft": 0.3048, b"mi": 1609.34}


@command("geoadd", -5, "write denyoom", acl="geo", keys=key(1))
def geoadd(session: Session, args: Args) -> Reply:
    """Add places, or move them."""
    options, rest = leading_options(args, _ADD_OPTIONS)
    if len(rest) % 3 or options >= {b"nx", b"xx"}:
        raise CommandError(SYNTAX_ERROR)
    as_zadd = [b"zadd", *args[1 : len(args) - len(rest)]]
    for at in range(0, len(rest), 3):
        as_zadd += b"%d" % geohash.encode(parse_point(rest[at], rest[at + 1])), rest[at + 2]
    dirty = session.keyspace.dirty
    reply = zadd(session, as_zadd)
    if session.keyspace.dirty != dirty:
        session.replicate(*as_zadd)
    return reply


@command("geopos", -2, "readonly", acl="geo", keys=key(1))
def geopos(session: Session, args: Args) -> Reply:
    """Get the longitude and latitude of places."""
    points = _read_points(session, args[1], args[2:])
    return [point_reply(session, point) if point else NULL_ARRAY for point in points]


@command("geohash", -2, "readonly", acl="geo", keys=key(1))
def standard_hashes(session: Session, args: Args) -> Reply:
    """Get the standard geohash strings of places."""
    points = _read_points(session, args[1], args[2:])
    return [geohash.standard_hash(point) if point else None for point in points]


@command("geodist", -4, "readonly", acl="geo", keys=key(1))
def geodist(session: Session, args: Args) -> Reply:
    """Get the distance between two places."""
    if len(args) > 5:
        raise CommandError(SYNTAX_ERROR)
    unit_m = parse_unit(args[4]) if len(args) == 5 else 1
    start, end = _read_points(session, args[1], args[2:4])
    return distance_reply(geohash.distance_m(start, end) / unit_m) if start and end else None


def parse_point(longitude: bytes, latitude: bytes) -> Point:
    point = Point(double(longitude), double(latitude))
    if not geohash.is_on_map(point):
        raise CommandError(
            f"ERR invalid longitude,latitude pair {point.longitude:f},{point.latitude:f}"
        )
    return point


def parse_unit(word: bytes) -> float:
    """The unit's length in metres."""
    if word.lower() not in _UNIT_METRES:
        raise CommandError("ERR unsupported unit provided. please use M, KM, FT, MI")
    return _UNIT_METRES[word.lower()]


def point_reply(session: Session, point: Point) -> Reply:
    if session.config.imitated.prints_short_coordinates:
        return list(point)
    texts = [(b"%.17f" % degrees).rstrip(b"0").rstrip(b".") for degrees in point]
    return texts if session.protocol == 2 else list(map(float, texts))


def distance_reply(distance: float) -> bytes:
    return b"%d.%04d" % divmod(round(distance * 10_000), 10_000)


def _read_points(session: Session, name: bytes, members: Args) -> list[Point | None]:
    scores = read_scores(session, name)
    return [geohash.decode(scores[member]) if member in scores else None for member in members]
