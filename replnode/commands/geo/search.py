"""These commands find the places that lie in a circle, a box or a polygon, and can store them."""

from itertools import islice
from operator import attrgetter

from replnode.commands.common import added_in, reworded
from replnode.commands.geo.places import distance_reply, parse_point, parse_unit, point_reply
from replnode.commands.sorted_sets.members import store_scores
from replnode.engine.arguments import SYNTAX_ERROR, double, integer, integer_between
from replnode.engine.session import Session
from replnode.engine.table import Keys, command, found_keys, key
from replnode.resp.numbers import INT64_MAX
from replnode.resp.replies import CommandError, Reply, text
from replnode.resp.requests import Args
from replnode.store import geohash
from replnode.store.geohash import Found, Point, Polygon, Shape
from replnode.store.sorted_set import SortedSet

# The options that each kind of command takes, with the number of values after each.
_DETAILS = {b"withdist": 0, b"withhash": 0, b"withcoord": 0}
_COMMON = _DETAILS | {b"any": 0, b"asc": 0, b"desc": 0, b"count": 1}
_DESTINATIONS = {b"store": 1, b"storedist": 1}
_SEARCH = _COMMON | {
    b"frommember": 1,
    b"fromlonlat": 2,
    b"byradius": 2,
    b"bybox": 3,
    b"bypolygon": 2,
}
_EXCLUDES = {
    b"frommember": {b"fromlonlat", b"bypolygon"},
    b"fromlonlat": {b"frommember", b"bypolygon"},
    b"byradius": {b"bybox", b"bypolygon"},
    b"bybox": {b"byradius", b"bypolygon"},
    b"bypolygon": {b"frommember", b"fromlonlat", b"byradius", b"bybox"},
}
_POLYGON_NOTE = added_in("Valkey 9", "BYPOLYGON")


class _Search:
    def __init__(self, session: Session, source: bytes, destination: bytes | None = None) -> None:
        self.session, self.destination = session, destination
        self.places = session.db.read(source, SortedSet)
        self.given: set[bytes] = set()
        self.centre = Point(0, 0)
        self.shape: Shape | Polygon = Shape(0, 0, is_round=True)
        self.unit_m = 1.0
        self.count: int | None = None
        self.order: bytes | None = None
        self.stores_distances = False

    def read_options(self, words: Args, known: dict[bytes, int]) -> None:
        at = 0
        while at < len(words):
            word = words[at].lower()
            end = at + 1 + known.get(word, len(words))
            if end > len(words) or not self.given.isdisjoint(_EXCLUDES.get(word, ())):
                raise CommandError(SYNTAX_ERROR)
            if word == b"bypolygon":
                end = at + 2 + 2 * _corner_count(words[at + 1], len(words) - at - 2)
            self.apply(word, *words[at + 1 : end])
            at = end

    def apply(self, option: bytes, *values: bytes) -> None:
        self.given.add(option)
        match option:
            case b"asc" | b"desc":
                self.order = option
            case b"count":
                self.count = integer(values[0])
                if self.count <= 0:
                    raise CommandError("ERR COUNT must be > 0")
            case b"store" | b"storedist":
                self.stores_distances = option == b"storedist"
                self.destination = values[0] if values else self.destination
            case b"fromlonlat":
                self.centre = parse_point(*values)
            case b"frommember" if self.places is not None:
                if values[0] not in self.places.scores:
                    raise reworded(
                        self.session, "ERR could not decode requested zset member", values[0]
                    )
                self.centre = geohash.decode(self.places.scores[values[0]])
            case b"byradius":
                self.shape, self.unit_m = _parse_circle(*values)
            case b"bybox":
                self.shape, self.unit_m = _parse_box(*values)
            case b"bypolygon":
                self.shape = Polygon(tuple(map(parse_point, values[1::2], values[2::2])))
                self.centre = self.shape.centre()

    def refuse_details_when_storing(self, subject: str) -> None:
        if self.destination is not None and self.given & _DETAILS.keys():
            raise CommandError(
                f"ERR {subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )

    def run(self, event: str) -> Reply:
        if b"any" in self.given and self.count is None:
            raise CommandError("ERR the ANY argument requires COUNT argument")
        found = self._find()
        if self.destination is None:
            return [self._describe(place) for place in found]
        scores = {
            place.member: place.distance_m / self.unit_m if self.stores_distances else place.score
            for place in found
        }
        spelt_out = b"bypolygon" in self.given  # no Redis replica could repeat the search
        return store_scores(self.session, self.destination, scores, event, spelt_out)

    def _find(self) -> list[Found]:
        if self.places is None:
            return []
        any_will_do = b"any" in self.given
        inside = geohash.search(self.places, self.centre, self.shape)
        found = list(islice(inside, self.count if any_will_do else None))
        if self.order or (self.count and not any_will_do):
            found.sort(key=attrgetter("distance_m"), reverse=self.order == b"desc")
        return found[: self.count]

    def _describe(self, place: Found) -> Reply:
        parts: list[Reply] = [place.member]
        if b"withdist" in self.given:
            parts.append(distance_reply(place.distance_m / self.unit_m))
        if b"withhash" in self.given:
            parts.append(min(int(place.score), INT64_MAX))
        if b"withcoord" in self.given:
            parts.append(point_reply(self.session, place.point))
        return parts if len(parts) > 1 else place.member


def _corner_count(word: bytes, words_left: int) -> int:
    count = integer_between(word, -(2**31), 2**31 - 1, "ERR invalid number of vertices")
    if count < 3 or 2 * count > words_left:
        raise CommandError("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices")
    return count


def _parse_circle(radius_text: bytes, unit: bytes) -> tuple[Shape, float]:
    radius = double(radius_text, "ERR need numeric radius")
    if radius < 0:
        raise CommandError("ERR radius cannot be negative")
    unit_m = parse_unit(unit)
    return Shape(radius * unit_m, radius * unit_m, is_round=True), unit_m


def _parse_box(width_text: bytes, height_text: bytes, unit: bytes) -> tuple[Shape, float]:
    width = double(width_text, "ERR need numeric width")
    height = double(height_text, "ERR need numeric height")
    if width < 0 or height < 0:
        raise CommandError("ERR height or width cannot be negative")
    unit_m = parse_unit(unit)
    return Shape(width * unit_m / 2, height * unit_m / 2, is_round=False), unit_m


def _radius_keys(options_at: int) -> list[Keys]:
    def destinations(args: Args) -> list[int]:
        places = range(options_at, len(args) - 1)
        return [at + 1 for at in places if args[at].lower() in _DESTINATIONS]

    return [key(1, "r"), found_keys(destinations)]


@command("georadius", -6, "write denyoom", acl="geo", keys=_radius_keys(6))
def georadius(session: Session, args: Args) -> Reply:
    """Find or store the places within a distance of a point."""
    return _around_point(session, args, _COMMON | _DESTINATIONS)


@command("georadius_ro", -6, "readonly", acl="geo", keys=key(1))
def georadius_ro(session: Session, args: Args) -> Reply:
    """Find the places within a distance of a point."""
    return _around_point(session, args, _COMMON)


@command("georadiusbymember", -5, "write denyoom", acl="geo", keys=_radius_keys(5))
def georadiusbymember(session: Session, args: Args) -> Reply:
    """Find or store the places within a distance of another."""
    return _around_member(session, args, _COMMON | _DESTINATIONS)


@command("georadiusbymember_ro", -5, "readonly", acl="geo", keys=key(1))
def georadiusbymember_ro(session: Session, args: Args) -> Reply:
    """Find the places within a distance of another."""
    return _around_member(session, args, _COMMON)


@command("geosearch", -7, "readonly", acl="geo", keys=key(1), differs=_POLYGON_NOTE)
def geosearch(session: Session, args: Args) -> Reply:
    """Find the places in a circle, a box or a polygon."""
    search = _Search(session, args[1])
    search.read_options(args[2:], _SEARCH)
    return _run_described(search, args[0])


@command(
    "geosearchstore",
    -8,
    "write denyoom",
    acl="geo",
    keys=[key(1), key(2, "r")],
    differs=_POLYGON_NOTE,
)
def geosearchstore(session: Session, args: Args) -> Reply:
    """Store the places in a circle, a box or a polygon."""
    search = _Search(session, args[2], destination=args[1])
    search.read_options(args[3:], _SEARCH | {b"storedist": 0})
    search.refuse_details_when_storing("GEOSEARCHSTORE")
    return _run_described(search, args[0])


def _around_point(session: Session, args: Args, known: dict[bytes, int]) -> Reply:
    search = _Search(session, args[1])
    search.apply(b"fromlonlat", *args[2:4])
    search.apply(b"byradius", *args[4:6])
    return _run_radius(search, args[6:], known)


def _around_member(session: Session, args: Args, known: dict[bytes, int]) -> Reply:
    search = _Search(session, args[1])
    if search.places is not None:
        search.apply(b"frommember", args[2])
        search.apply(b"byradius", *args[3:5])
    return _run_radius(search, args[5:], known)


def _run_radius(search: _Search, options: Args, known: dict[bytes, int]) -> Reply:
    search.read_options(options, known)
    search.refuse_details_when_storing("STORE option in GEORADIUS")
    return search.run("georadiusstore")


def _run_described(search: _Search, name: bytes) -> Reply:
    """Run a search whose options had to give its centre and its shape."""
    if not search.given & {b"frommember", b"fromlonlat", b"bypolygon"}:
        raise CommandError(
            f"ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {text(name)}"
        )
    if not search.given & {b"byradius", b"bybox", b"bypolygon"}:
        message = "ERR exactly one of BYRADIUS and BYBOX can be specified for {}"
        raise reworded(search.session, message, name)
    return search.run("geosearchstore")
