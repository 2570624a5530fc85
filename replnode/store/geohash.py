"""This module turns places on Earth into the scores of a sorted set, and searches among them.

The map is a grid of 2^26 by 2^26 cells, and a score interleaves the bits of a cell's column and
row. So each cell of a coarser grid is one range of scores, and a search reads at most nine ranges.
Floating-point steps are ordered so that scores and distances equal Redis's to the last bit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

from replnode.store.sorted_set import SortedSet

_LEVELS = 26
_EARTH_RADIUS_M = 6372797.560856
_HALF_EQUATOR_M = 20037726.37
_BASE32 = b"0123456789bcdefghjkmnpqrstuvwxyz"
# Steps east and north, in the order in which an unsorted search reports its finds.
_NEIGHBOURHOOD = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))

Extent = tuple[float, float]  # the lowest and the highest degrees along one axis


class Point(NamedTuple):
    longitude: float
    latitude: float


class _Axis(NamedTuple):
    """Degrees from `-limit` to `limit`, cut into 2^level cells."""

    limit: float

    def cell(self, degrees: float, level: int) -> int:
        return int((degrees + self.limit) / (2 * self.limit) * (1 << level))

    def edge(self, cell: int, level: int) -> float:
        return cell / (1 << level) * (2 * self.limit) - self.limit

    def middle(self, cell: int) -> float:
        return min((self.edge(cell, _LEVELS) + self.edge(cell + 1, _LEVELS)) / 2, self.limit)

    def covers(self, degrees: float, extent: Extent, level: int) -> bool:
        """Whether the cell at `degrees` and the two beside it reach that far on both sides."""
        cell, cells = self.cell(degrees, level), 1 << level
        low, high = self.edge((cell - 1) % cells, level), self.edge((cell + 1) % cells + 1, level)
        return low <= extent[0] and extent[1] <= high

    def steps(self, degrees: float, extent: Extent, level: int) -> dict[int, int]:
        """The cells within the extent, by their step (-1, 0 or 1) from the one at `degrees`."""
        cell, cells = self.cell(degrees, level), 1 << level
        found = {0: cell}
        if level == 1 or self.edge(cell, level) >= extent[0]:
            found[-1] = (cell - 1) % cells
        if level == 1 or self.edge(cell + 1, level) <= extent[1]:
            found[1] = (cell + 1) % cells
        return found


_LONGITUDE = _Axis(180.0)
_LATITUDE = _Axis(85.05112878)  # where the Web Mercator map ends
_FULL_LATITUDE = _Axis(90.0)


def is_on_map(point: Point) -> bool:
    return abs(point.longitude) <= _LONGITUDE.limit and abs(point.latitude) <= _LATITUDE.limit


def encode(point: Point) -> int:
    return _interleave(
        _LONGITUDE.cell(point.longitude, _LEVELS), _LATITUDE.cell(point.latitude, _LEVELS)
    )


def decode(score: float) -> Point:
    """The middle of a score's cell. Any score gives some point, since ZADD can store any."""
    digits = f"{int(score) % (1 << 64) if abs(score) < 1 << 64 else 0:064b}"
    return Point(_LONGITUDE.middle(int(digits[::2], 2)), _LATITUDE.middle(int(digits[1::2], 2)))


def standard_hash(point: Point) -> bytes:
    """Eleven characters of the common geohash. Scores are too coarse for the last one."""
    code = _interleave(
        _LONGITUDE.cell(point.longitude, _LEVELS), _FULL_LATITUDE.cell(point.latitude, _LEVELS)
    )
    return bytes(_BASE32[(code >> shift) & 31] for shift in range(2 * _LEVELS - 5, 0, -5)) + b"0"


def distance_m(a: Point, b: Point) -> float:
    """The haversine distance."""
    across = math.sin((math.radians(b.longitude) - math.radians(a.longitude)) / 2)
    if not across:
        return _north_south_m(a, b)
    latitude_a, latitude_b = math.radians(a.latitude), math.radians(b.latitude)
    up = math.sin((latitude_b - latitude_a) / 2)
    haversine = up * up + math.cos(latitude_a) * math.cos(latitude_b) * across * across
    return 2 * _EARTH_RADIUS_M * math.asin(min(math.sqrt(haversine), 1))


@dataclass(frozen=True, slots=True)
class Shape:
    """A box, or the circle that fits in it."""

    half_width_m: float
    half_height_m: float
    is_round: bool

    def radius_m(self, centre: Point) -> float:
        if self.is_round:
            return self.half_width_m
        return math.hypot(self.half_width_m, self.half_height_m)

    def extents(self, centre: Point) -> tuple[Extent, Extent]:
        """The longitudes and the latitudes that it spans."""
        north = math.degrees(min(self.half_height_m / _EARTH_RADIUS_M, math.tau))
        # A degree of longitude is shortest on the side that faces the pole.
        narrowing = math.cos(math.radians(abs(centre.latitude) + north))
        east = math.inf
        if narrowing > 0:
            east = math.degrees(self.half_width_m / _EARTH_RADIUS_M / narrowing)
        longitude, latitude = centre
        return (longitude - east, longitude + east), (latitude - north, latitude + north)

    def distance_inside_m(self, centre: Point, point: Point) -> float | None:
        """How far a point is from the centre, or None if it is outside."""
        if self.is_round:
            distance = distance_m(centre, point)
            return distance if distance <= self.half_width_m else None
        if _north_south_m(point, centre) > self.half_height_m:
            return None
        if distance_m(point, Point(centre.longitude, point.latitude)) > self.half_width_m:
            return None
        return distance_m(centre, point)


@dataclass(frozen=True, slots=True)
class Polygon:
    """Its edges are straight on a flat map of longitudes and latitudes, as in Valkey."""

    corners: tuple[Point, ...]

    def centre(self) -> Point:
        """Where distances are measured from: the mean direction of the corners, in space."""
        x = y = z = 0.0
        for corner in self.corners:
            longitude, latitude = map(math.radians, corner)
            x += math.cos(latitude) * math.cos(longitude)
            y += math.cos(latitude) * math.sin(longitude)
            z += math.sin(latitude)
        angles = math.atan2(y, x), math.atan2(z, math.sqrt(x * x + y * y))
        return Point(*(angle / math.radians(1) for angle in angles))

    def radius_m(self, centre: Point) -> float:
        return max(distance_m(centre, Point(*corner)) for corner in product(*self.extents(centre)))

    def extents(self, centre: Point) -> tuple[Extent, Extent]:
        longitudes, latitudes = zip(*self.corners, strict=True)
        return (min(longitudes), max(longitudes)), (min(latitudes), max(latitudes))

    def distance_inside_m(self, centre: Point, point: Point) -> float | None:
        """A point is inside if a line from it to the east crosses an odd number of edges."""
        x, y = point
        crossings = sum(
            x < (from_x - to_x) * (y - to_y) / (from_y - to_y) + to_x
            for (from_x, from_y), (to_x, to_y) in pairwise((self.corners[-1], *self.corners))
            if (from_y > y) != (to_y > y)
        )
        return distance_m(centre, point) if crossings % 2 else None


class Found(NamedTuple):
    member: bytes
    score: float
    point: Point
    distance_m: float


def search(places: SortedSet, centre: Point, shape: Shape | Polygon) -> Iterator[Found]:
    for low, high in _score_ranges(centre, shape):
        for score, member in places.between(low, high):
            point = decode(score)
            distance = shape.distance_inside_m(centre, point)
            if distance is not None:
                yield Found(member, score, point, distance)


def _score_ranges(centre: Point, shape: Shape | Polygon) -> list[tuple[int, int]]:
    """The cells around the centre, in a grid so coarse that they hold the whole shape."""
    longitudes, latitudes = shape.extents(centre)
    level = _level_for(shape.radius_m(centre), centre.latitude)
    if level > 1 and not (
        _LONGITUDE.covers(centre.longitude, longitudes, level)
        and _LATITUDE.covers(centre.latitude, latitudes, level)
    ):
        level -= 1
    columns = _LONGITUDE.steps(centre.longitude, longitudes, level)
    rows = _LATITUDE.steps(centre.latitude, latitudes, level)
    cells = dict.fromkeys(
        _interleave(columns[east], rows[north])
        for east, north in _NEIGHBOURHOOD
        if east in columns and north in rows
    )
    shift = 2 * (_LEVELS - level)
    return [(cell << shift, (cell + 1) << shift) for cell in cells]


def _level_for(radius_m: float, latitude: float) -> int:
    if not radius_m:
        return _LEVELS
    halvings = math.log2(_HALF_EQUATOR_M) - math.log2(min(radius_m, _HALF_EQUATOR_M))
    level = math.ceil(halvings) - 1 - (abs(latitude) > 66) - (abs(latitude) > 80)
    return max(1, min(level, _LEVELS))


def _interleave(column: int, row: int) -> int:
    # Reading binary digits in base 4 puts a zero between each two.
    return int(f"{column:b}", 4) << 1 | int(f"{row:b}", 4)


def _north_south_m(a: Point, b: Point) -> float:
    return _EARTH_RADIUS_M * abs(math.radians(b.latitude) - math.radians(a.latitude))
