import random

import pytest

from tests.commands.transcripts import play


@pytest.fixture
def cities(any_node):
    play(any_node, "GEOADD g 10.75 59.91 oslo 18.07 59.33 stockholm 12.57 55.68 copenhagen -> 3")
    return any_node


def test_distances_and_hashes(cities):
    play(
        cities,
        """
        GEODIST g oslo oslo -> '0.0000'
        GEODIST g oslo nowhere -> None
        GEODIST g oslo stockholm yards -> ! unsupported unit
        GEOPOS g nowhere -> [None]
        GEOADD g 0 86 pole -> ! invalid longitude,latitude pair 0.000000,86.000000
        GEOADD g XX CH 10 60 oslo 0 0 nowhere -> 1
        """,
    )
    assert 521 < float(cities.execute("GEODIST", "g", "copenhagen", "stockholm", "km")) < 523
    assert cities.execute("GEOHASH", "g", "copenhagen")[0].startswith(b"u3bu")


def test_searches_sort_limit_and_store(cities):
    play(
        cities,
        """
        GEOSEARCH g FROMMEMBER oslo BYRADIUS 450 km DESC -> ['stockholm', 'oslo']
        GEOSEARCH g FROMLONLAT 12 56 BYBOX 300 1000 km ASC -> ['copenhagen', 'oslo']
        GEORADIUS g 19 59 2000 km COUNT 1 -> ['stockholm']
        GEOSEARCHSTORE near g FROMMEMBER oslo BYRADIUS 900 km STOREDIST -> 3
        ZRANGE near 400 450 BYSCORE -> ['stockholm']
        GEORADIUS g 0 0 1 m STORE near -> 0
        EXISTS near -> 0
        GEORADIUS_RO g 0 0 1 m STORE near -> ! syntax error
        GEOSEARCH g FROMMEMBER oslo BYRADIUS 1 m ANY -> ! requires COUNT
        """,
    )


def test_a_search_reaches_across_the_date_line(any_node):
    play(
        any_node,
        """
        GEOADD g 179.99 10 west -179.99 10 east
        GEORADIUSBYMEMBER g west 5 km ASC -> ['west', 'east']
        """,
    )


def test_random_searches_give_what_redis_gives(shared_node):
    rng = random.Random(3)
    commands = []
    for number in range(600):
        point = rng.uniform(-180, 180), rng.uniform(-85, 85)
        size = 10 ** rng.uniform(1, 4)
        shape = rng.choice([("BYRADIUS", size, "km"), ("BYBOX", size, size / 2, "mi")])
        commands += [
            ("GEOADD", "g", *point, number),
            ("GEOHASH", "g", number),
            ("GEOSEARCH", "g", "FROMLONLAT", *point, *shape, "WITHDIST", "WITHHASH", "WITHCOORD"),
        ]
    ours, theirs = (
        shared_node(name).client().pipeline(commands) for name in ("replnode", "redis-7.2")
    )
    assert ours == theirs
