"""Requests from elsewhere, bad URLs, and nodes that send what they should not."""

import contextlib
import json
import re
import socketserver
import threading

import pytest
from selenium.webdriver.common.by import By

from replnode.cli.main import main
from replnode.dashboard.watch.target import Target, parse_target
from tests.dashboard.pages import named, wait_text

MARKUP = "<img><script>alert(1)</script>"


@pytest.fixture
def pretend_node():
    """`pretend_node(reply)`: the port of a server that gives every request this reply."""
    with contextlib.ExitStack() as cleanup:

        def start(reply):
            class Handler(socketserver.BaseRequestHandler):
                def handle(self):
                    with contextlib.suppress(OSError):
                        while request := self.request.recv(4096):
                            is_config = b"CONFIG" in request
                            self.request.sendall(b"-ERR no\r\n" * 3 if is_config else reply)

            server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=(0.05,)).start()
            cleanup.callback(server.server_close)
            cleanup.callback(server.shutdown)
            return server.server_address[1]

        yield start


def info(**fields):
    text = "".join(f"{name}:{value}\r\n" for name, value in fields.items()).encode()
    return b"$%d\r\n%b\r\n" % (len(text), text)


def test_only_its_own_page_may_ask(node, watch):
    page = watch(n=node)

    def status(path="/api/state", **headers):
        return page.request("GET", path, **headers)[0]

    assert status() == status(host="localhost:9") == status(host="[::1]") == 200
    assert status(origin=page.url.rstrip("/"), sec_fetch_site="same-origin") == 200
    for host in ("elsewhere.example", "localhost.elsewhere.example", "127.0.0.1@x", ""):
        assert status(host=host) == status("/", host=host) == 403
    for origin in ("http://elsewhere.example", "null", f"http://127.0.0.1:{page.port + 1}"):
        assert status(origin=origin) == 403
    for site in ("cross-site", "same-site"):
        assert status(sec_fetch_site=site) == 403
        assert status("/", sec_fetch_site=site, sec_fetch_dest="iframe") == 403
        assert status("/", sec_fetch_site=site, sec_fetch_dest="document") == 200
    assert status("/../web.py") == status("/%2e%2e/web.py") == 404
    assert "default-src 'none'" in page.request("GET", "/")[2]["content-security-policy"]
    assert page.act("kill", "n") == "Only the demos take actions."


def test_what_nodes_say_stays_text(pretend_node, watch, browser):
    fields = dict.fromkeys(("redis_version", "master_host", "master_replid"), MARKUP)
    replica = pretend_node(info(role="slave", master_port=1, master_repl_offset="1e999", **fields))
    refuser = pretend_node(f"-ERR {MARKUP}\r\n".encode())
    browser.get(watch("--no-discover", f"127.0.0.1:{replica}", f"127.0.0.1:{refuser}").url)
    wait_text(browser, ".card.replica", "Redis <img><script>")
    wait_text(browser, ".card.down", "it answers ERR <img><script>")
    wait_text(browser, "#timeline", "it answers ERR <img><script>")
    assert not browser.find_elements(By.CSS_SELECTOR, "main img")


def test_passwords_and_control_characters_from_nodes_are_not_shown(pretend_node, run_program):
    said = "x\x1b[2J\u202e " + "y" * 185 + " opensesame"  # the password straddles the cut
    names = "redis_version", "master_replid", "master_sync_refused"
    fields = {**dict.fromkeys(names, said), "master_host": "\x1b opensesame"}
    replica = pretend_node(info(role="slave", master_port=1, **fields))
    refuser = pretend_node(b"-ERR \x1b[2J opensesame\r\n")
    urls = f"a=redis://127.0.0.1:{replica}", f"b=redis://127.0.0.1:{refuser}"
    program = run_program("dashboard", urls[0], "--port", 0, urls[1], REDISCLI_AUTH="opensesame")
    page = program.page()
    page.wait_event(r"a refuses its master's snapshot: x\\x1b\[2J\\u202e y")
    page.wait_event(r"b cannot be read: it answers ERR \\x1b\[2J \(redacted\)")
    state = json.dumps(page.wait(lambda state: state["links"] and state))
    assert not re.search(r"open|(?<!\\)\\u(001b|202e)", state)


def test_nonsense_from_nodes_is_named_and_bounded(pretend_node, start_node, watch):
    cases = {
        "web": (b"HTTP/1.1 400 Bad Request\r\n\r\n", "does not speak the Redis protocol"),
        "deep": (b"*1\r\n" * 5000, "does not speak the Redis protocol"),
        "huge": (b"$9999999999\r\n" + b"x" * 2_000_000, "larger than 1 MB"),
        "claim": (b"*999999999\r\n", "does not answer"),
        "number": (b":1\r\n", "INFO is malformed"),
        "digits": (info(role="master", x="9" * 5000), "INFO is malformed"),
        "empty": (info(), "names no role"),
        "echo": (b"-ERR unknown command 'AUTH', with args beginning with: 'hunt\r\n", "unknown"),
    }
    urls = [f"{n}=redis://:hunter2@127.0.0.1:{pretend_node(r)}" for n, (r, _) in cases.items()]
    crowd = {f"slave{n}": f"ip=not a host {n},port=0,state=online,offset=x" for n in range(100)}
    locked = start_node(requirepass="other")
    page = watch(
        *urls,
        f"crowd=redis://127.0.0.1:{pretend_node(info(role='master', **crowd))}",
        f"locked=redis://:hunter2@127.0.0.1:{locked.port}",
    )
    for name, (_, problem) in {**cases, "locked": (None, "WRONGPASS")}.items():
        page.wait(lambda state, name=name, text=problem: text in named(state, name)["problem"])
    state = page.wait(lambda state: len(state["links"]) == 22 and state)
    assert len(state["nodes"]) == 32
    assert "hunt" not in json.dumps(state)


def test_nodes_behind_a_port_mapping_are_matched_by_history(pretend_node, watch, free_port):
    inner = free_port()
    shared = {"tcp_port": inner, "master_replid": "a" * 40}
    entry = f"ip=127.0.0.1,port={inner},state=online,offset=70"
    master = pretend_node(info(role="master", master_repl_offset=100, slave0=entry, **shared))
    upstream = {"master_host": "localhost", "master_port": inner, "master_link_status": "up"}
    replica = pretend_node(info(role="slave", master_repl_offset=70, **upstream, **shared))
    page = watch(f"a=redis://127.0.0.1:{master}", f"b=redis://127.0.0.1:{replica}")
    state = page.wait(lambda state: len(state["lag"]) > 5 and state["links"] and state)
    assert [node["name"] for node in state["nodes"]] == ["a", "b"]
    assert [(k["upstream"], k["lag_bytes"]) for k in state["links"]] == [("a", 30)]


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("cache", Target(("cache", 6379), password="default/1")),
        ("[::1]:7000", Target(("::1", 7000), password="default/1")),
        ("eu=rediss://app:p%40ss@db:1/0", Target(("db", 1), "eu", "app", "p@ss", tls=True)),
        ("redis://app@db", Target(("db", 6379), "", "app", "default/1")),
    ],
)
def test_urls(text, target):
    assert parse_target(text, "default/1") == target


@pytest.mark.parametrize(
    "arguments",
    [
        ["http://:hunter2@db"],
        ["redis://:hunter2@db:99999"],
        ["redis://user:hunter2"],
        ["redis://hunter2@db"],
        ["redis://user:12#hunter2@db"],
        ["redis://user:12/hunter2@db"],
        ["redis://db?password=hunter2"],
        ["redis://db", "--password=hunter2"],
        ["redis://db", "redis://:hunter2@db"],
    ],
)
def test_a_bad_url_is_refused_without_being_shown(arguments, capsys, monkeypatch):
    monkeypatch.delenv("REDISCLI_AUTH", raising=False)
    with pytest.raises(SystemExit, match="2"):
        main(["dashboard", *arguments])
    message = capsys.readouterr().err
    assert "replnode dashboard: error: " in message
    assert "hunter2" not in message
