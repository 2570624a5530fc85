"""The commands and options that came after Redis 7.2, each beside the server that brought it."""

import pytest

from tests.commands.transcripts import play
from tests.differential.witness import Witness
from tests.support import assert_same_data, wait_in_sync

DIGEST_OF_V = "f7042be43fb80714"

REDIS_8_8 = f"""
    SET k v IFEQ v -> None
    SET k v IFNE v -> 'OK'
    DIGEST k -> '{DIGEST_OF_V}'
    SET k w IFDEQ short -> ! must be exactly 16 hexadecimal characters
    SET k w IFDNE {DIGEST_OF_V} GET -> 'v'
    SET k w IFEQ v IFNE x -> ! syntax error
    SET k w IFDEQ {DIGEST_OF_V.upper()} EXAT 9000000000 -> 'OK'
    DELEX k IFEQ v -> 0
    DELEX k IFSO v -> ! Invalid condition
    DELEX k IFEQ -> ! wrong number of arguments for 'delex'
    DELEX k IFDNE {DIGEST_OF_V} -> 1
    SADD s a b
    DELEX s IFEQ a -> ! Key should be of string type
    SET s v IFNE v -> ! WRONGTYPE
    INCREX n BYINT 7 EXAT 9000000000 -> [7, 7]
    INCREX n BYINT 7 UBOUND 10 -> [7, 0]
    INCREX n BYINT 7 UBOUND 10 SATURATE EXAT 8000000000 ENX -> [10, 3]
    EXPIRETIME n -> 9000000000
    INCREX n BYFLOAT 0.1 PERSIST -> ['10.1', '0.1']
    INCREX n -> ! not an integer
    INCREX n BYFLOAT inf -> ! BYFLOAT increment cannot be Infinity
    INCREX n LBOUND 2 UBOUND 1 -> ! LBOUND can't be greater than UBOUND
    INCREX n ENX -> ! ENX flag requires an expiration
    SET low -9223372036854775800
    INCREX low LBOUND 100 SATURATE -> ! applied increment would overflow
    MSET x 7 y 3 z 1
    BITOP DIFF d x y z -> 1
    GET d -> '\\x04'
    BITOP ONE d x y z -> 1
    GET d -> '\\x04'
    BITOP ANDOR d x -> ! BITOP ANDOR must be called with at least two source keys
    ZADD z1 10 a 20 c
    ZUNIONSTORE z2 2 z1 s WEIGHTS 2 0.5 AGGREGATE COUNT -> 3
    ZRANGE z2 0 -1 WITHSCORES -> ['b', '0.5', 'c', '2', 'a', '2.5']
    MSETEX 2 a 1 b -> ! wrong number of key-value pairs
    HSETEX h FIELDS 2 a 1 ex 2 EXAT 9000000000 FNX -> 1
    HEXPIREAT h 9000000001 FIELDS 1 a GT -> [1]
    HEXPIRE h 1 FIELDS 1 a NX GT -> ! Multiple condition flags specified
    HGETEX h FIELDS 1 ex PERSIST -> ['2']
    HGETEX h FIELDS 1 a b -> ! unknown argument: b
    HEXPIRETIME h FIELDS 2 a ex -> [9000000001, -1]
    HSCAN h 0 NOVALUES MATCH a -> ['0', ['a']]
    SCAN 0 NOVALUES -> ! NOVALUES option can only be used in HSCAN
"""
VALKEY_9 = """
    SET k v
    DELIFEQ k w -> 0
    DELIFEQ k v -> 1
    GEOADD g 13 38 a 13.2 38.1 b 14 39 c
    DELIFEQ g v -> ! WRONGTYPE
    GEOSEARCH g BYPOLYGON 3 12 37 13.5 37 13.3 38.8 ASC COUNT 1 WITHDIST -> [['a', '44705.2413']]
    GEOSEARCH g BYPOLYGON 4 12 37 13.5 37 13.3 38.8 -> ! must have at least 3 vertices
    GEOSEARCH g FROMMEMBER a BYPOLYGON 3 12 37 13.5 37 13.3 38.8 -> ! syntax error
    GEOSEARCHSTORE near g BYPOLYGON 3 12 37 13.5 37 13.3 38.8 STOREDIST -> 2
    ZSCAN near 0 NOSCORES -> ['0', ['a', 'b']]
"""


@pytest.mark.parametrize(
    ("server", "transcript"), [("redis-8.8", REDIS_8_8), ("valkey-9", VALKEY_9)], ids=["8.8", "9"]
)
def test_newer_commands_for_clients_and_in_a_masters_stream(start_node, node, server, transcript):
    real = start_node(server)
    replica = start_node(replicaof=real.address)
    wait_in_sync(real, replica)
    for master in (real, node):
        play(master, transcript)
    wait_in_sync(real, replica)
    assert_same_data(real, node, replica)


@pytest.mark.parametrize(
    ("server", "transcript"), [("redis-8.8", REDIS_8_8), ("valkey-9", VALKEY_9)], ids=["8.8", "9"]
)
def test_newer_commands_have_their_servers_flags_keys_and_rights(start_node, server, transcript):
    well_formed = [line for line in transcript.strip().splitlines() if "wrong number" not in line]
    commands = [line.partition(" -> ")[0].split() for line in well_formed]

    def described(node):
        for access in "RW":
            node.execute("ACL", "SETUSER", access, "+@all", f"%{access}~*")
        for command in commands:
            info = node.execute("COMMAND", "INFO", command[0])[0]
            rights = [node.execute("ACL", "DRYRUN", user, *command) == b"OK" for user in "RW"]
            yield command, info[:6], sorted(info[6]), rights

    assert list(described(start_node())) == list(described(start_node(server)))


def test_effects_take_the_oldest_form_that_says_the_same(start_node):
    with Witness(start_node()) as witness:
        witness.run([[["SET", "z", "v"]]])
        for command, effects in [
            ("SET k v NX GET PXAT 9000000000000", ["SET k v PXAT 9000000000000"]),
            ("SET k get IFNE get KEEPTTL GET", ["SET k get KEEPTTL"]),
            ("PEXPIREAT k 9000000000001 GT", ["PEXPIREAT k 9000000000001"]),
            ("DELEX k IFEQ other", []),
            ("DELEX k", ["DEL k"]),
            ("INCREX k BYINT 5", ["SET k 5 KEEPTTL"]),
            ("BITOP ONE b k", ["SET b 5"]),
            ("BITOP ONE b none", ["DEL b"]),
            ("BITOP ONE b none", []),
            ("DELIFEQ k 5", ["DEL k"]),
            ("SADD s m", ["SADD s m"]),
            ("ZUNIONSTORE z 1 s AGGREGATE COUNT", ["MULTI", "DEL z", "ZADD z 1 m", "EXEC"]),
            ("ZUNIONSTORE y 1 none AGGREGATE COUNT", []),
            ("HSETEX h FIELDS 1 f v", ["HSET h f v"]),
            ("HGETEX h EXAT 9000000000 FIELDS 1 f", ["HPEXPIREAT h 9000000000000 FIELDS 1 f"]),
            (
                "HSETEX h KEEPTTL FIELDS 2 f w g w",
                ["MULTI", "HSET h f w g w", "HPEXPIREAT h 9000000000000 FIELDS 1 f", "EXEC"],
            ),
            ("HGETDEL h FIELDS 1 f", ["HDEL h f"]),
        ]:
            seen = witness.run([[command.split()]])[0].effects
            assert [each.decode() for each in seen] == effects, command


def test_the_newer_classes_of_event_are_those_of_redis_8_8(start_node):
    def messages(server):
        node = start_node(server, notify_keyspace_events="hocKSTIV")
        listener = node.client()
        listener.execute("PSUBSCRIBE", "*")
        play(node, "HSET h a 1 bb 2 \n HSET 'x\ty' a 1 \n HDEL h bb c \n SET h v \n SET h w")
        node.execute("HSET", "two\nlines", "a", 1)
        node.execute("PUBLISH", "end", "")
        return list(iter(lambda: listener.read()[2:], [b"end", b""]))

    ours = messages("replnode")
    assert [b"__subkeyspace@0__:h", b"hset|1:a,2:bb"] in ours
    assert ours == messages("redis-8.8")
