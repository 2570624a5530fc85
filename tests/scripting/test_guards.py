"""The sandbox, the memory limit, and scripts that never end."""

import hashlib
import subprocess
import sys

import pytest

from tests.support import SERVERS, ReplyError, wait_until

ABSENT = "python io debug package require module dofile loadfile print getfenv setfenv newproxy"


@pytest.mark.parametrize("name", ABSENT.split())
def test_nothing_outside_the_sandbox_has_a_name(node, name):
    for script in (f"return {name}", f"return loadstring('return {name}')()"):
        with pytest.raises(ReplyError, match=f"nonexistent global variable '{name}'"):
            node.execute("EVAL", script, 0)


def test_the_os_library_has_only_the_clock(node):
    script = "local names = {} for name in pairs(os) do names[#names + 1] = name end return names"
    assert node.execute("EVAL", script, 0) == [b"clock"]


def test_no_python_object_is_reachable(node):
    script = """
    local seen, userdata = {}, {}
    local function visit(value)
      if type(value) == 'userdata' then userdata[value] = true end
      if type(value) ~= 'table' or seen[value] then return end
      seen[value] = true
      visit(getmetatable(value))
      for key, item in pairs(value) do visit(key) visit(item) end
    end
    redis.setresp(3)
    visit({_G, getmetatable(''), redis.call('time'), redis.pcall('nope'), redis.call('info')})
    local only = next(userdata)
    return {seen[cjson], only == cjson.null, next(userdata, only) == nil}
    """
    assert node.client(protocol=3).execute("EVAL", script, 0) == [True, True, True]


@pytest.mark.parametrize(
    "script",
    [
        "rawset(_G, 'x', 1)",
        "rawset(redis, 'call', 1)",
        "setmetatable(cjson, {})",
        "table.insert(math, 1)",
        "getmetatable(_G).__index.redis = 1",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.len = 1",
        "select(2, pairs(bit)).band = 1",
        "loadstring('x = 1')()",
        "KEYS = {}",
    ],
)
def test_shared_tables_are_read_only(node, script):
    with pytest.raises(ReplyError, match="Attempt to modify a readonly table"):
        node.execute("EVAL", script, 0)


def test_bytecode_is_not_loaded(node):
    bytecode = node.execute("EVAL", "return string.dump(function() return 1 end)", 0)
    with pytest.raises(ReplyError, match="bytecode cannot be loaded"):
        node.execute("EVAL", bytecode, 0)
    for load in ("loadstring(ARGV[1])", "load(function() return table.remove(ARGV) end)"):
        reply = node.execute("EVAL", f"return select(2, {load})", 0, bytecode)
        assert reply == b"bytecode cannot be loaded"


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("string.find(('a'):rep(3e5), ('a?'):rep(3e5))", "pattern too complex"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("cmsgpack.unpack(('\\145'):rep(1e6))", "nested too deeply"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("error({})", "unknown error"),
    ],
)
def test_what_would_crash_lua_is_an_error(node, script, message):
    with pytest.raises(ReplyError, match=message):
        node.execute("EVAL", script, 0)


def test_a_reply_that_contains_itself_is_cut_off(node):
    reply = node.execute("EVAL", "local t = {} t.map = {t} return t", 0)
    while isinstance(reply, list):
        reply = reply[1]
    assert "reached lua stack limit" in str(reply)


def test_memory_is_bounded_and_given_back(start_node):
    node = start_node(lua_memory_limit="8mb")
    node.execute("SET", "big", "x" * 1_000_000)
    greedy = [
        "return #string.rep('x', 1e8)",
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "local t = {} for i = 1, 1e9 do t[i] = redis.call('getrange', 'big', i, -1) end",
        "local t = {} for i = 1, 1e9 do t[i] = redis.call('mget', 'a', 'b') end",
        "local t = {} for i = 1, 40 do t = {t, t} end return t",
        "local t = {} for i = 1, 40 do t = {t, t} end return cjson.encode(t)",
        "local s, t = redis.call('get', 'big'), {} for i = 1, 99 do t[i] = s end return t",
        "local t = {('x'):rep(1e6)} for i = 2, 99 do t[i] = t[1] end redis.call('del', unpack(t))",
        "collectgarbage('stop') for i = 1, 1e9 do local garbage = {} end",
    ]
    for script in greedy:
        with pytest.raises(ReplyError, match=r"not enough memory \(lua-memory-limit is 8388608"):
            node.execute("EVAL", script, 0)
        assert node.info("memory")["used_memory_lua"] < 1_000_000, script
    assert node.execute("EVAL", "for i = 1, 1e6 do local garbage = {} end return 1", 0) == 1


def test_a_script_cannot_stop_the_collector_for_later_ones(start_node):
    node = start_node(lua_memory_limit="8mb")
    for tampering in ("collectgarbage('stop')", "collectgarbage('setpause', 1e6)"):
        node.execute("EVAL", tampering, 0)
        assert node.execute("EVAL", "for i = 1, 1e6 do local garbage = {} end return 1", 0) == 1


def test_one_off_scripts_fill_neither_the_interpreter_nor_the_cache(start_node):
    node = start_node(lua_memory_limit="4mb")
    first, used, loaded = (f"return '{name}'" for name in ("first", "used", "loaded"))
    names = [hashlib.sha1(script.encode()).hexdigest() for script in (first, used, loaded)]
    for script in (first, used, loaded):
        node.execute("EVAL", script, 0)
    node.execute("SCRIPT", "LOAD", loaded)
    for number in range(10, 50):
        assert node.execute("EVAL", f"return #'{number}{'x' * 200_000}'", 0) == 200_002
        assert node.execute("EVALSHA", names[1], 0) == b"used"
    assert node.execute("SCRIPT", "EXISTS", *names) == [0, 1, 1]
    assert node.info("memory")["used_memory_scripts_eval"] <= 4 * 2**20


def test_a_script_larger_than_the_limit_is_refused(start_node):
    node = start_node(lua_memory_limit="1mb")
    with pytest.raises(ReplyError, match="not enough memory"):
        node.execute("EVAL", f"return '{'x' * 2_000_000}'", 0)
    assert node.execute("EVAL", "return 1", 0) == 1


@pytest.mark.parametrize(
    "last_step",
    [
        "return redis.call('mget', 'a', 'b')",
        "return redis.pcall('nope')",
        "error('boom')",
        "coroutine.resume(waiting, unpack(many))",
    ],
)
def test_the_node_survives_any_step_at_the_limit(start_node, last_step):
    node = start_node(lua_memory_limit="1mb")
    script = f"""
    local waiting, many, hoard = coroutine.create(function() end), {{}}
    for i = 1, 500 do many[i] = i end
    local function grow() hoard = {{hoard}} end
    unpack(many)
    collectgarbage('stop')
    pcall(function() while true do grow() end end)
    {last_step}"""
    with node.client() as client:
        client.pipeline([("EVAL", script, 0)], raise_errors=False)
        assert client.execute("EVAL", "return #('x'):rep(1e5)", 0) == 100_000


def test_lua_is_not_loaded_before_a_script_needs_it():
    check = "import sys, replnode.server.node; sys.exit('lupa' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def start_endless(node, *args):
    """Returns the calling client, once the node answers BUSY."""
    caller, other = node.client(), node.client()
    caller.send(*args)
    wait_until(lambda: "BUSY" in str(other.pipeline([("PING",)], raise_errors=False)[0]), "BUSY")
    return caller


def assert_killed(caller):
    with pytest.raises(ReplyError, match="killed by user"):
        caller.read()
    assert caller.execute("PING") == b"PONG"


def test_a_runaway_script_cannot_outlive_kill(start_node):
    node = start_node(busy_reply_threshold=10)
    spin = "local function spin() while true do end end "
    runaways = [
        "spin()",
        "while true do pcall(spin) end",
        "while true do xpcall(spin, spin) end",
        "while true do load(spin) end",
        "while true do redis.pcall('ping') end",
        "coroutine.wrap(spin)()",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "local function f(n) for _ = 1, n do coroutine.wrap(f)(n - 1) end end f(30)",
        "local function f() while true do pcall(f) end end f()",
    ]
    for script in runaways:
        caller = start_endless(node, "EVAL", spin + script, 0)
        assert node.execute("SCRIPT", "KILL") == b"OK", script
        assert_killed(caller)


@pytest.mark.parametrize("server", SERVERS)
def test_a_busy_function_is_shown_and_killed(start_node, server):
    node = start_node(server, busy_reply_threshold=10)
    source = "#!lua name=a\nredis.register_function('spin', function() while true do end end)"
    node.execute("FUNCTION", "LOAD", source)
    caller = start_endless(node, "FCALL", "spin", 0)
    running = node.execute("FUNCTION", "STATS")[1]
    assert running[:4] == [b"name", b"spin", b"command", [b"FCALL", b"spin", b"0"]]
    with pytest.raises(ReplyError, match="only call FUNCTION KILL"):
        node.execute("SCRIPT", "KILL")
    node.execute("FUNCTION", "KILL")
    assert_killed(caller)


@pytest.mark.parametrize("server", SERVERS)
def test_only_shutdown_ends_a_script_that_wrote(start_node, server):
    node = start_node(server, busy_reply_threshold=10, appendonly="yes")
    start_endless(node, "EVAL", "redis.call('set', 'half', 1) while true do end", 0)
    with pytest.raises(ReplyError, match=r"^UNKILLABLE"):
        node.execute("SCRIPT", "KILL")
    node.client().send("SHUTDOWN", "NOSAVE")
    assert node.wait_exit() == 0
    assert node.start().execute("EXISTS", "half") == 0


def test_a_request_that_arrives_with_a_busy_script_is_answered(start_node):
    node = start_node(busy_reply_threshold=10)
    caller, other = node.client(), node.client()
    for client in (caller, other):
        client.execute("PING")
    node.execute("PING")  # so that neither is still first in the kernel's list of ready sockets
    node.freeze()
    caller.send("EVAL", "while true do end", 0)
    other.send("GET", "k")
    node.thaw()
    assert other.read_raw(5) == b"-BUSY"


def test_the_caller_of_a_busy_script_may_leave(start_node):
    node = start_node(busy_reply_threshold=10)
    start_endless(node, "EVAL", "while true do end", 0).close()
    node.execute("SCRIPT", "KILL")
    client = node.client()
    wait_until(lambda: client.pipeline([("PING",)], raise_errors=False) == [b"PONG"], "PONG")
    assert client.execute("EVAL", "return 1", 0) == 1
