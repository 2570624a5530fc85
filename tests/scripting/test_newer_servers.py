"""What Redis 7.4 to 8.8 and Valkey 9 added to scripting, each held to a server that has it."""

import pytest

from tests.support import ReplyError

ARRAYS = "local json = cjson.new() json.decode_array_with_array_mt(true) "
LIBRARY = "#!lua name=lib\nserver.register_function('f', function() return server.call('ping') end)"
DIGEST_OF_RETURN_1 = "E0E1F9FABFC9D4800C877A703B823AC0578FF8DB"


def outcomes(node, requests):
    with node.client() as client:
        replies = client.pipeline(requests, raise_errors=False)
    return [str(each) if isinstance(each, ReplyError) else each for each in replies]


@pytest.mark.parametrize(
    ("peer", "script"),
    [
        ("valkey-9", "return {server == redis, server.call('incr', 'n'), server.LOG_WARNING}"),
        ("redis-7.4", "local start = os.clock() return os.clock() - start < 1"),
        ("redis-7.4", "os.clock = 1"),
        ("redis-7.4", "return os.execute('true')"),
        ("redis-8.8", "return cjson.encode(cjson.decode('[]'))"),
        ("redis-8.8", ARRAYS + "return json.encode(json.decode('[[], {}, [1, []]]'))"),
        ("redis-8.8", ARRAYS + "return cjson.encode(json.decode('[]'))"),
        ("redis-8.8", ARRAYS + "return getmetatable(json.decode('[]')).__is_cjson_array"),
        ("redis-8.8", ARRAYS + "getmetatable(json.decode('[]')).x = 1"),
        ("redis-8.8", "return cjson.encode(setmetatable({1, a = 1}, {__is_cjson_array = true}))"),
    ],
)
def test_lua_additions(node, shared_node, peer, script):
    requests = [("EVAL", script, 0)]
    assert outcomes(node, requests) == outcomes(shared_node(peer), requests)


def test_script_show_and_a_library_that_says_server(start_node):
    requests = [
        ("SCRIPT", "SHOW", DIGEST_OF_RETURN_1),
        ("SCRIPT", "LOAD", "return 1"),
        ("SCRIPT", "SHOW", DIGEST_OF_RETURN_1),
        ("FUNCTION", "LOAD", LIBRARY),
        ("FCALL", "f", 0),
    ]
    assert outcomes(start_node(), requests) == outcomes(start_node("valkey-9"), requests)


def test_scripts_at_the_memory_limit(start_node):
    write = "return redis.call('set', 'k', 1)"
    scripts = [
        write,
        "return redis.call('get', 'k')",
        f"redis.call('del', 'k') {write}",
        *(f"#!lua{flags}\n{write}" for flags in ("", " flags=allow-oom", " flags=no-writes")),
        "#!lua\nreturn 1",
    ]
    requests = [("EVAL", script, 0) for script in scripts]
    ours, theirs = (start_node(server, maxmemory=1) for server in ("replnode", "redis-7.2"))
    for node in (ours, theirs):
        node.execute("EVAL", scripts[4], 0)
    assert outcomes(ours, requests) == outcomes(theirs, requests)
