import math
import os
import random
import struct

import pytest

from replnode.harness import ReplyError
from replnode.resp.numbers import (
    format_float,
    format_float_in_python,
    parse_float,
    parse_float_in_python,
    parse_int,
    parse_int_in_python,
)

SPELLINGS = [
    *(b"0", b"-0", b"+1", b"01", b" 1", b"1 ", b"1_0", b"", b"-", b"1.0", b"1e3", b".5", b"5."),
    *(b"9223372036854775807", b"9223372036854775808", b"-9223372036854775808"),
    *(b"inf", b"-Infinity", b"nan", b"1e999", b"1e-999", b"1e", b"0e999"),
]


def accepted(node, *command):
    try:
        node.execute(*command)
    except ReplyError:
        return False
    return True


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_number_is_read_where_a_real_server_reads_it(shared_node, spelling):
    redis = shared_node("redis")
    assert (parse_int(spelling) is not None) == accepted(redis, "INCRBY", "n", spelling)
    assert (parse_float(spelling) is not None) == accepted(redis, "ZADD", "z", spelling, "m")


def test_doubles_print_as_a_real_server_prints_them(shared_node):
    rng = random.Random(3)
    numbers = [struct.unpack("d", rng.randbytes(8))[0] for _ in range(3000)]
    numbers += [rng.random() * 10 ** rng.randint(-9, 20) for _ in range(3000)]
    numbers = [number for number in numbers if not math.isnan(number) and abs(number) > 1e-300]
    with shared_node("valkey").client() as client:
        client.pipeline([("ZADD", "z", repr(n), index) for index, n in enumerate(numbers)])
        printed = client.execute("ZMSCORE", "z", *range(len(numbers)))
    assert [format_float(number) for number in numbers] == printed


def test_the_compiled_numbers_equal_the_python_ones():
    rng = random.Random(int(os.environ.get("FUZZ_SEED", "1")))
    for _ in range(4000 * int(os.environ.get("FUZZ_SCALE", "1"))):
        text = bytes(rng.choices(b"0123456789" * 4 + b"000.-e+ _", k=rng.randrange(22)))
        for spelling in (text, b"-" + text, rng.choice(SPELLINGS)):
            assert parse_int(spelling) == parse_int_in_python(spelling), spelling
            assert repr(parse_float(spelling)) == repr(parse_float_in_python(spelling)), spelling
        scaled = rng.uniform(-1, 1) * 10 ** rng.randint(-5, 20)
        power = 2.0 ** rng.randint(-12, 63)
        for number in (scaled, round(scaled, rng.randrange(9)), power, math.nextafter(power, 0)):
            assert format_float(number) == format_float_in_python(number), number
