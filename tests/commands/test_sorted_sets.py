import pytest

from tests.commands.transcripts import blocked, decoded, play


@pytest.fixture
def letters(any_node):
    play(any_node, "ZADD z 1 a 2 b 2 c 3.5 d inf e -> 5")
    return any_node


def test_options_of_zadd_decide_what_changes(any_node):
    play(
        any_node,
        """
        ZADD z XX 1 a -> 0
        EXISTS z -> 0
        ZADD z 1 a 2 b -> 2
        ZADD z NX CH 5 a 3 c -> 1
        ZADD z GT CH 0 a 4 b -> 1
        ZADD z LT INCR 1 a -> None
        ZADD z INCR 0.5 a -> '1.5'
        ZMSCORE z a b c nobody -> ['1.5', '4', '3', None]
        ZADD z NX XX 1 a -> ! XX and NX options
        ZADD z GT LT 1 a -> ! GT, LT, and/or NX options
        ZADD z INCR 1 a 2 b -> ! single increment-element pair
        """,
    )


def test_a_refused_write_changes_nothing(letters):
    play(
        letters,
        """
        ZADD z 9 a nan b -> ! not a valid float
        ZINCRBY z -inf e -> ! not a number (NaN)
        ZMSCORE z a e -> ['1', 'inf']
        """,
    )


def test_ranges_by_rank_and_score(letters):
    play(
        letters,
        """
        ZRANGE z -100 1 -> ['a', 'b']
        ZRANGE z 0 -100 -> []
        ZRANGE z 1 -3 REV -> ['d', 'c']
        ZRANGE z (1 (inf BYSCORE -> ['b', 'c', 'd']
        ZRANGE z inf 2 BYSCORE REV LIMIT 1 2 WITHSCORES -> ['d', '3.5', 'c', '2']
        ZRANGEBYSCORE z -inf inf LIMIT -1 2 -> []
        ZCOUNT z 2 1e999 -> 4
        ZCOUNT z 3 2 -> 0
        ZCOUNT z nan 2 -> ! min or max is not a float
        ZRANGE z 0 1 LIMIT 0 1 -> ! LIMIT is only supported
        ZRANK z c -> 2
        ZREVRANK z a -> 4
        ZRANGESTORE top z 0 1 REV -> 2
        ZRANGE top 0 -1 -> ['d', 'e']
        ZRANGESTORE top z 5 9 -> 0
        EXISTS top -> 0
        """,
    )


def test_ranges_by_name(any_node):
    play(
        any_node,
        """
        ZADD z 0 '' 0 a 0 aa 0 b 0 c
        ZRANGEBYLEX z - (aa -> ['', 'a']
        ZREVRANGEBYLEX z [b (a -> ['b', 'aa']
        ZLEXCOUNT z + - -> 0
        ZLEXCOUNT z a b -> ! not valid string range item
        ZREMRANGEBYLEX z ( + -> 4
        ZRANGE z 0 -1 -> ['']
        """,
    )


def test_removing_the_last_member_removes_the_key(letters):
    play(
        letters,
        """
        ZREMRANGEBYSCORE z 2 2 -> 2
        ZREMRANGEBYRANK z -1 -1 -> 1
        ZREM z a a nobody -> 1
        ZPOPMAX z 5 -> ['d', '3.5']
        EXISTS z -> 0
        """,
    )


def test_order_holds_in_a_large_set(any_node):
    any_node.execute("ZADD", "z", *(part for n in range(5000) for part in (n // 2, f"m{n:04}")))
    play(
        any_node,
        """
        ZRANK z m4001 -> 4001
        ZREMRANGEBYSCORE z 10 (2000 -> 3980
        ZADD z -1 m4999 -> 0
        ZRANGE z 20 21 -> ['m0019', 'm4000']
        ZPOPMIN z -> ['m4999', '-1']
        ZCARD z -> 1019
        """,
    )


def test_algebra_takes_plain_sets_weights_and_aggregates(letters):
    play(
        letters,
        """
        SADD s a e x
        ZINTER 2 z s WEIGHTS 2 10 WITHSCORES -> ['a', '12', 'e', 'inf']
        ZUNIONSTORE u 2 z s AGGREGATE MIN -> 6
        ZMSCORE u e x -> ['1', '1']
        ZUNIONSTORE u 2 z z WEIGHTS 1 -1 -> 5
        ZSCORE u e -> '0'
        ZDIFF 2 z s -> ['b', 'c', 'd']
        ZINTERCARD 2 z z LIMIT 3 -> 3
        ZDIFFSTORE u 2 z z -> 0
        EXISTS u -> 0
        ZUNION 0 z -> ! at least 1 input key is needed for 'zunion'
        ZDIFF 1 z WEIGHTS 1 -> ! syntax error
        """,
    )


def test_resp3_pairs_members_with_doubles(letters):
    play(
        letters.client(protocol=3),
        """
        ZRANGE z 0 1 WITHSCORES -> [['a', 1.0], ['b', 2.0]]
        ZPOPMIN z -> ['a', 1.0]
        ZPOPMIN z 1 -> [['b', 2.0]]
        ZMPOP 2 none z MIN COUNT 2 -> ['z', [['c', 2.0], ['d', 3.5]]]
        """,
    )


def test_rank_can_come_with_the_score(node):
    play(node, "ZADD z 1 a 2 b\nZREVRANK z a WITHSCORE -> [1, '1']\nZRANK z c WITHSCORE -> None")


def test_random_members_and_scans_come_from_the_set(letters):
    assert len(set(letters.execute("ZRANDMEMBER", "z", 3))) == 3
    assert set(decoded(letters.execute("ZRANDMEMBER", "z", -500))) == set("abcde")
    play(letters, "ZSCAN z 0 MATCH [ad] -> ['0', ['a', '1', 'd', '3.5']]")


def test_waiting_clients_are_served_in_order(any_node):
    first = blocked(any_node, "BZPOPMAX other z 0")
    second = blocked(any_node, "BZMPOP 0 1 z MIN COUNT 5")
    play(any_node, "ZADD z 1 a 2 b 3 c\nEXISTS z -> 0")
    assert decoded(first.read()) == ["z", "c", "3"]
    assert decoded(second.read()) == ["z", [["a", "1"], ["b", "2"]]]


def test_a_wait_ends_at_its_timeout_or_at_once_in_a_transaction(any_node):
    play(any_node, "BZPOPMIN z 0.01 -> None\nMULTI\nBZPOPMIN z 0\nEXEC -> [None]")


def test_a_skiplist_keeps_the_sign_of_zero_and_is_scanned_with_17_digits(any_node):
    play(
        any_node,
        f"""
        ZADD z 2.3 a
        ZSCAN z 0 -> ['0', ['a', '2.3']]
        ZADD z -0 {"x" * 70}
        ZSCORE z {"x" * 70} -> '-0'
        ZSCAN z 0 MATCH a -> ['0', ['a', '2.2999999999999998']]
        """,
    )
