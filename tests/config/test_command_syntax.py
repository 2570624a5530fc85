"""The table of every command's arguments, held to what real servers say and do."""

import subprocess
from pathlib import Path

import pytest

from replnode.commands import syntax
from replnode.commands.syntax.admin import REFUSED
from replnode.commands.syntax.describing import describe_arguments
from replnode.commands.syntax.notation import parse_entries
from replnode.config.directive import Trait
from replnode.config.table import BY_NAME
from replnode.harness.backends.process.programs import find_program
from replnode.imitation import SERVERS as IMITATED
from tests.support import PEERS, ReplyError, require_server, require_tool

SERVERS = [peer for peer in PEERS if peer != "redis-6.2"]
# Where we mean to differ from both Redis 8.8 and Valkey 9, and why.
OWN_SHAPE = {
    **dict.fromkeys(["debug", "replconf"], "they list no arguments"),
    **dict.fromkeys(["client|kill", "client|list"], "every filter and type is a plain option"),
    **dict.fromkeys(["zinter", "zinterstore", "zunion", "zunionstore"], "weights have fractions"),
    **dict.fromkeys(["delex", "zincrby"], "digests and increments are not integers"),
    "xread": "`+` is a word, since Redis 7.2 lacks it",
}
# Words that servers take without listing them, and those of Valkey's that we do not take.
UNLISTED_WORDS = {"client|list": {"SLAVE", "PRIMARY"}, "xread": {"+"}}
WORDS_WE_LACK = {"bgsave": {"CANCEL"}}
REQUESTS = """
SET k v IFEQ old; SET k v GET ifne old; SET IFEQ IFNE; SET k v EX 100 IFDEQ 0123456789abcdef;
BITOP DIFF d a b; BITOP AND DIFF ONE; HSCAN h 0 COUNT 5 NOVALUES; HSCAN NOVALUES 0 MATCH NOVALUES;
ZSCAN z 0 NOSCORES; ZUNION 2 a AGGREGATE AGGREGATE COUNT; ZUNION 2 AGGREGATE COUNT;
ZINTERSTORE d 1 a WEIGHTS 2 AGGREGATE count; XADD s KEEPREF * f v; XADD s * KEEPREF v;
XADD s MAXLEN ~ 5 LIMIT 9 ACKED * f v; XADD s IDMPAUTO p * f v; XTRIM s MAXLEN 5 DELREF;
XREAD STREAMS s +; XREAD COUNT 1 STREAMS + 0; XREADGROUP GROUP CLAIM CLAIM STREAMS g >;
XREADGROUP GROUP CLAIM c NOACK CLAIM 5 STREAMS g >; GEOSEARCH p BYPOLYGON 3 0 0 1 0 1 1;
GEOSEARCH p FROMLONLAT 0 0 BYRADIUS 1 km; HSETEX h NX FIELDS 1 f v; HSETEX h FIELDS 1 NX XX;
CLIENT|KILL MAXAGE 1000; CLIENT|KILL ADDR MAXAGE; CLIENT|KILL ID 999 NAME x;
CLIENT|KILL TYPE primary; CLIENT|LIST TYPE normal; CLIENT|LIST NOT-DB 1; DELIFEQ k v; DIGEST k
"""
NOT_IN_THE_TABLE = """
CLIENT KILL ID 998 999; CLIENT LIST TYPE normal ID 1; CLIENT CAPA redirect; READONLY;
ACL SETUSER u db=1; ACL SETUSER u +@array; ACL SETUSER u +delex; CONFIG SET primaryauth x;
CONFIG SET notify-keyspace-events o
"""
DATA = [
    ("XGROUP", "CREATE", "g", "CLAIM", "$", "MKSTREAM"),
    ("HSET", "h", "f", "v"),
    ("ZADD", "z", 1, "m"),
]
LUA_NAMES = """
local names = {}
for _, library in ipairs({_G, redis, cjson}) do
  for name, value in pairs(library) do
    local shown = (type(value) == 'string' or type(value) == 'number') and value or ''
    if name:sub(1, 2) ~= '__' then names[#names + 1] = name .. shown end
  end
end
table.sort(names)
return names
"""


def docs_of(node):
    with node.client(protocol=3) as client:
        docs = client.execute("COMMAND", "DOCS")
    for entry in list(docs.values()):
        docs.update(entry.get(b"subcommands", {}))
    return {name.decode().lower(): entry for name, entry in docs.items()}


def outline(arguments):
    """Their words, types and structure as text, without their names or needless groups."""
    return " ".join(map(_outline, arguments))


def _outline(argument):
    flags = {
        flag if isinstance(flag, str) else flag.decode() for flag in argument.get(b"flags", ())
    }
    kind, inner = argument[b"type"].decode(), argument.get(b"arguments", ())
    body = {
        "pure-token": "",
        "block": outline(inner),
        "oneof": f"<{'|'.join(map(_outline, inner))}>",
    }.get(kind, kind)
    token = repr(argument[b"token"].decode()) if b"token" in argument else ""
    if "multiple_token" in flags:
        text = f"({token} {body})..."
    else:
        text = f"{token} {f'({body})...' if 'multiple' in flags else body}".strip()
    return f"[{text}]" if "optional" in flags else text


def words(arguments):
    own = {each[b"token"].decode() for each in arguments if b"token" in each}
    return own.union(*(words(each.get(b"arguments", ())) for each in arguments))


def ours(name, server):
    return describe_arguments(syntax.syntax_of(name, server).parts)


@pytest.fixture(scope="module")
def served():
    return syntax.table().keys() - dict(parse_entries(REFUSED)).keys()


def test_every_command_has_a_syntax_and_every_syntax_a_command(node):
    docs = docs_of(node)
    names = {name for name in docs if not name.endswith("|help") and f"{name}|help" not in docs}
    assert names | {"command"} == syntax.table().keys()


def test_the_structure_is_that_of_redis_or_of_valkey(shared_node, served):
    docs = {server: docs_of(shared_node(server)) for server in ("redis-8.8", "valkey-9")}
    mismatches = {}
    for name in served:
        pairs = [
            (outline(ours(name, server)), outline(docs[server][name].get(b"arguments", ())))
            for server in docs
            if name in docs[server]
        ]
        if all(mine != theirs for mine, theirs in pairs):
            mismatches[name] = pairs
    assert {name: mismatches[name] for name in mismatches.keys() - OWN_SHAPE.keys()} == {}
    assert mismatches.keys() == OWN_SHAPE.keys()


@pytest.mark.parametrize("server", SERVERS)
def test_the_marks_say_which_commands_and_words_a_server_has(shared_node, served, server):
    docs = docs_of(shared_node(server))
    known = {name for name in syntax.table() if syntax.has_command(server, name)}
    assert known == syntax.table().keys() & docs.keys()
    for name in known & served:
        theirs = words(docs[name].get(b"arguments", ())) - WORDS_WE_LACK.get(name, set())
        assert words(ours(name, server)) - UNLISTED_WORDS.get(name, set()) == theirs, name


@pytest.mark.parametrize("server", SERVERS)
def test_a_server_refuses_just_the_requests_with_something_unknown(shared_node, server):
    real = shared_node(server)
    for request in DATA:
        real.execute(*request)
    for request in REQUESTS.split(";"):
        name = request.split()[0].lower()
        args = request.replace("|", " ").encode().split()
        is_known = syntax.has_command(server, name) and not syntax.unknown_options(
            server, name, args
        )
        try:
            real.execute(*args)
        except ReplyError:
            assert not is_known, request
        else:
            assert is_known, request
        real.execute("DEL", "s", "d")


def outcomes(node, requests):
    with node.client() as client:
        client.pipeline(DATA)
        replies = client.pipeline(requests, raise_errors=False)
    return {
        " ".join(request): str(reply) if isinstance(reply, ReplyError) else "accepted"
        for request, reply in zip(requests, replies, strict=True)
    }


@pytest.mark.parametrize("server", IMITATED)
def test_an_imitator_has_what_the_server_has_and_refuses_the_rest_alike(start_node, server):
    imitator, real = start_node(imitate=server), start_node(server)
    requests = [
        each.replace("|", " ").split() for each in f"{REQUESTS};{NOT_IN_THE_TABLE}".split(";")
    ]
    assert outcomes(imitator, requests) == outcomes(real, requests)
    assert docs_of(imitator).keys() <= docs_of(real).keys()
    names = [name for name, directive in BY_NAME.items() if Trait.EXTENSION not in directive.traits]
    mine, theirs = (set(node.execute("CONFIG", "GET", *names)[::2]) for node in (imitator, real))
    assert mine == theirs
    assert imitator.execute("HELLO")[:4] == real.execute("HELLO")[:4]
    assert imitator.execute("EVAL", LUA_NAMES, 0) == real.execute("EVAL", LUA_NAMES, 0)


def test_unknown_options_are_named_in_order():
    args = b"XADD s delref MAXLEN 1 IDMP ACKED n * f v".split()
    assert syntax.unknown_options("redis-7.4", "xadd", args) == {2: "DELREF", 5: "IDMP"}


def cli(program, node, *arguments):
    command = [program, "-p", str(node.port), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout


def test_the_help_of_redis_cli(node):
    shown = cli(require_tool("redis-cli"), node, "help", "set")
    assert "key value [NX|XX|IFEQ old-value" in shown
    assert "(null)" not in shown


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("lmpop 1 ", "key [key ...] LEFT|RIGHT [COUNT count]"),
        ("zrangebyscore z 1 2 WITHSCORES ", "[LIMIT offset count]"),
        ("xgroup create s g $ MKSTREAM ", "[ENTRIESREAD count]"),
    ],
)
def test_the_hints_of_redis_cli(node, typed, hint):
    require_server("redis-8.8")
    program = Path(find_program("redis-8.8")[0]).with_name("redis-cli")
    assert cli(program, node, "--test_hint", typed).strip() == hint
