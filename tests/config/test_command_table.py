"""COMMAND, and through it every declaration in the command table, held to real servers.

Redis 7.2 lies between the two peers, so each fact must agree with Redis 7.0 or with Valkey. For a
command that neither has, it must agree with Redis 8.8.
"""

import pytest

from tests.support import REAL_SERVERS, ReplyError

WRITING = {b"update", b"insert", b"delete"}
# Where Redis 7.2.6 agrees with neither peer: what it answers.
BETWEEN_THE_PEERS = {
    ("wait", "flags"): [],
    ("waitaof", "flags"): [b"noscript"],
    ("waitaof", "categories"): [b"@connection", b"@slow"],
    ("client|setinfo", "flags"): [b"loading", b"noscript", b"stale"],
    ("client|no-touch", "flags"): [b"loading", b"noscript", b"stale"],
}
# One handler refuses all of CLUSTER, so it has the flag that Redis puts on subcommands like RESET.
DELIBERATE = {("cluster", "flags"): [b"noscript"]}
# Requests whose keys cannot be told from the arity alone.
REQUESTS = [
    "SET a 1",
    "SET a 1 GET",
    "MSET a 1 b 2",
    "MSETEX 2 a 1 b 2",
    "PFMERGE a b",
    "BLPOP a b 0",
    "BITOP AND a b c",
    "BITFIELD a GET u8 0",
    "BITFIELD a SET u8 0 1",
    "ZUNIONSTORE a 2 b c WEIGHTS 1 2",
    "ZINTERSTORE a 2 b c",
    "ZDIFFSTORE a 2 b c",
    *(f"{name} 2 a b" for name in ("ZUNION", "ZINTER", "ZDIFF", "ZINTERCARD", "SINTERCARD")),
    "LMPOP 2 a b LEFT",
    "BLMPOP 0 2 a b LEFT",
    "ZMPOP 2 a b MIN",
    "BZMPOP 0 2 a b MIN",
    "SORT a BY store LIMIT 0 1 STORE b",
    "SORT_RO a",
    "GEORADIUS a 0 0 1 km STORE b",
    "GEORADIUSBYMEMBER a m 1 km STOREDIST b",
    "XREAD COUNT 1 STREAMS a b 0 0",
    "XREADGROUP GROUP g c STREAMS a b > >",
    "MIGRATE host 1 a 0 1",
    "MIGRATE host 1  0 1 AUTH pw KEYS a b",
    *(f"{name} x 1 a b" for name in ("EVAL", "EVALSHA", "EVAL_RO", "FCALL", "FCALL_RO")),
    "EVAL x 0",
]


def table_of(node):
    entries = node.client(protocol=3).execute("COMMAND")
    entries += [subcommand for entry in entries for subcommand in entry[9]]
    return {
        name.decode().lower(): {
            "arity": arity,
            "flags": sorted(flags),
            "key positions": [first, last, step],
            "categories": sorted(categories),
        }
        for name, arity, flags, first, last, step, categories, *_ in entries
    }


def is_refused(name):
    """Whether it is a newer server's command, which we declare only to say that we lack it."""
    return name.startswith(("ar", "v")) or name in ("trimslots", "clusterscan")


def key_accesses(node, request):
    try:
        keys = node.execute("COMMAND", "GETKEYSANDFLAGS", *request)
    except ReplyError as error:
        return str(error)
    return [(key, b"access" in flags, bool(WRITING & set(flags))) for key, flags in keys]


@pytest.fixture
def peers(shared_node):
    return [shared_node(server) for server in REAL_SERVERS]


def test_declarations_match_a_real_server(node, peers, shared_node):
    tables = [table_of(peer) for peer in peers]
    newest = table_of(shared_node("redis-8.8"))
    known = BETWEEN_THE_PEERS | DELIBERATE
    mismatches = []
    for name, facts in table_of(node).items():
        for fact, ours in facts.items():
            theirs = [table[name][fact] for table in tables if name in table]
            theirs = theirs or [newest[name][fact]]
            if is_refused(name) and fact != "arity":
                continue
            if (name, fact) in known:
                theirs = [known[name, fact]]
            if ours not in theirs:
                mismatches.append(f"{name}: {fact} {ours}, not one of {theirs}")
    assert not mismatches, "\n".join(mismatches)


def test_every_data_command_of_redis_is_there(node, peers):
    data_commands = {
        name
        for name, facts in table_of(peers[0]).items()
        if {b"@read", b"@write"} & set(facts["categories"]) and b"admin" not in facts["flags"]
    }
    assert data_commands - table_of(node).keys() == set()


def test_keys_and_the_access_they_need_match_a_real_server(node, peers, shared_node):
    peers = [*peers, shared_node("redis-8.8")]
    requests = [request.split(" ") for request in REQUESTS]
    listed = {request[0].lower() for request in requests}
    for name, facts in table_of(node).items():
        if facts["key positions"][0] and name not in listed:
            words = name.split("|")
            requests.append(words + list("abcdefghij"[: abs(facts["arity"]) - len(words)]))
    mismatches = []
    for request in requests:
        ours, *theirs = (key_accesses(server, request) for server in (node, *peers))
        if ours not in theirs:
            mismatches.append(f"{' '.join(request)}: {ours}, not one of {theirs}")
    assert not mismatches, "\n".join(mismatches)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ("NOTHING a", "Invalid command specified"),
        ("PING a", "no key arguments"),
        ("GET a b", "Invalid number of arguments"),
        ("ZUNION 3 a", "Invalid arguments"),
    ],
)
def test_getkeys_errors(any_node, request_, message):
    with pytest.raises(ReplyError, match=message):
        any_node.execute("COMMAND", "GETKEYS", *request_.split())


def test_info_count_and_list(any_node):
    absent, subcommand = any_node.execute("COMMAND", "INFO", "absent", "CONFIG|get")
    assert (absent, subcommand[:2]) == (None, [b"config|get", -3])
    assert any_node.execute("COMMAND", "COUNT") == len(any_node.execute("COMMAND"))
    assert set(any_node.execute("COMMAND", "LIST")) == {
        name.encode() for name in table_of(any_node)
    }
    listed = any_node.execute("COMMAND", "LIST", "FILTERBY", "PATTERN", "CONFIG|re*")
    assert sorted(listed) == [b"config|resetstat", b"config|rewrite"]
    assert b"watch" in any_node.execute("COMMAND", "LIST", "FILTERBY", "ACLCAT", "transaction")
    assert any_node.execute("COMMAND", "LIST", "FILTERBY", "MODULE", "absent") == []


@pytest.mark.parametrize("name", ["get", "mset", "blpop", "zunionstore"])
def test_key_specs_say_where_the_keys_are(node, peers, name):
    def searches(server):
        specs = server.client(protocol=3).execute("COMMAND", "INFO", name)[0][8]
        return [(spec[b"begin_search"], spec[b"find_keys"]) for spec in specs]

    assert searches(node) == searches(peers[0])


def test_docs(any_node):
    docs = any_node.client(protocol=3).execute("COMMAND", "DOCS", "ZADD", "absent", "xinfo")
    assert {name: entry[b"group"] for name, entry in docs.items()} == {
        b"zadd": b"sorted-set",
        b"xinfo": b"stream",
    }
    assert docs[b"xinfo"][b"subcommands"][b"xinfo|groups"][b"summary"]
