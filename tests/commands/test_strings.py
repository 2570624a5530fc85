import platform
import random

import pytest

from tests.commands.transcripts import play
from tests.support import ReplyError


def test_set_options(any_node):
    play(
        any_node,
        """
        SET k 1 XX -> None
        SET k 1 NX GET EXAT 9000000000 -> None
        SET k 2 NX GET -> '1'
        SET k 3 keepttl GET -> '1'
        EXPIRETIME k -> 9000000000
        SET k 4 EX 50 EX 100 -> 'OK'
        SET k 5 -> 'OK'
        TTL k -> -1
        SET k 6 NX XX -> ! syntax error
        SET k 6 EX 1 PX 1 -> ! syntax error
        SET k 6 EX -> ! syntax error
        SET k 6 EX 0 -> ! invalid expire time in 'set' command
        PSETEX k 9223372036854775807 6 -> ! invalid expire time in 'psetex' command
        GETEX k PXAT 1 -> '5'
        EXISTS k -> 0
        RPUSH l a
        SET l 1 GET -> ! WRONGTYPE
        MGET l k -> [None, None]
        MSETNX k 1 l 2 -> 0
        MSET k 1 l -> ! wrong number of arguments for 'mset'
        """,
    )


def test_counters(any_node):
    play(
        any_node,
        """
        SET n 9223372036854775806 EXAT 9000000000
        INCR n -> 9223372036854775807
        INCR n -> ! increment or decrement would overflow
        DECRBY n -9223372036854775808 -> ! decrement would overflow
        EXPIRETIME n -> 9000000000
        SET n 01
        INCR n -> ! not an integer
        INCRBYFLOAT n 0.5 -> '1.5'
        INCRBYFLOAT n -1.5 -> '0'
        INCRBYFLOAT n inf -> ! would produce NaN or Infinity
        INCRBYFLOAT n 1e99999999999999999999 -> ! not a valid float
        INCRBYFLOAT n 1_0 -> ! not a valid float
        APPEND n 7 -> 2
        INCRBYFLOAT n 0x10 -> '23'
        """,
    )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="Redis's long double differs here")
def test_decimal_sums_round_as_in_redis(shared_node):
    rng = random.Random(7)
    exponents = [0] * 20 + [-17, -18, -20, 18, 19, 20, 300, 4931, -4940, -4960]
    commands = [
        ("INCRBYFLOAT", rng.randrange(200), f"{rng.uniform(-20, 20):.{rng.randrange(25)}f}e{power}")
        for power in rng.choices(exponents, k=1000)
    ]
    ours, theirs = (
        list(map(str, shared_node(server).client().pipeline(commands, raise_errors=False)))
        for server in ("replnode", "redis-7.2")
    )
    assert ours == theirs


def test_edits_keep_the_deadline_and_spare_copies_and_earlier_replies(any_node):
    play(
        any_node,
        r"""
        SETRANGE s 2 ab -> 4
        EXPIREAT s 9000000000
        COPY s twin
        MULTI
        GET s
        APPEND s c
        SETRANGE s 0 z
        EXEC -> ['\0\0ab', 5, 5]
        MGET s twin -> ['z\0abc', '\0\0ab']
        EXPIRETIME s -> 9000000000
        GETRANGE s -3 -2 -> 'ab'
        GETRANGE s 3 99 -> 'bc'
        SETRANGE none 5 '' -> 0
        SETRANGE s 536870912 x -> ! string exceeds maximum allowed size
        DBSIZE -> 2
        """,
    )


def test_longest_common_subsequence(any_node):
    play(
        any_node,
        """
        MSET a replica b application
        LCS a b -> 'plica'
        LCS a none LEN -> 0
        MSET a xxabcyde b abczzde
        LCS a b IDX -> ['matches', [[[6, 7], [5, 6]], [[2, 4], [0, 2]]], 'len', 5]
        LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN -> ['matches', [[[2, 4], [0, 2], 3]], 'len', 5]
        LCS a b IDX LEN -> ! just use IDX
        """,
    )
    any_node.execute("SET", "a", b"x" * 20_000)
    with pytest.raises(ReplyError, match="Insufficient memory"):
        any_node.execute("LCS", "a", "a")
