import re
import signal
import socket

import pytest
from selenium.webdriver.common.by import By

from replnode.harness import Client
from tests.dashboard.pages import Page, named, wait_text
from tests.support import wait_until

WITHOUT_THE_EXTRA = (
    "-c",
    "import sys; sys.modules['starlette'] = sys.modules['hypercorn'] = None;"
    "from replnode.cli.main import main; sys.exit(main())",
)
STREAMING = {"birch": "stream", "cedar": "stream"}


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def port_of(page, name):
    return int(named(page.state(), name)["address"].rpartition(":")[2])


def ask(port, *command):
    with Client("127.0.0.1", port) as client:
        return client.execute(*command)


def master_stats(page):
    return ask(port_of(page, "ash"), "INFO", "stats")


def test_one_shared_sync_then_the_stream_then_the_loop_and_its_cure(run_program):
    demo = run_program("demo", "--port", 0)
    page = demo.page()
    estimate = page.wait(lambda state: state["syncs"] and state["syncs"][0]["expected_bytes"])
    demo.wait_output(r"offsets +ash [\d,]+ +birch [\d,]+ +cedar [\d,]+ +acked \d+  lost 0")
    story = (
        r"ash waits \d s, so that replicas can share one fork",
        r"ash forked once for birch and cedar, diskless \(total_forks: 1\)",
        r"transfer +birch has [\d.]+ .B +cedar has",
        r"(birch|cedar) loaded 20,002 keys",
        r"sync_full:2  total_forks:1",
    )
    assert re.search(".*".join(story), demo.output(), re.DOTALL), demo.output()
    sent = int(re.search(rb"total_net_repl_output_bytes:(\d+)", master_stats(page))[1])
    assert sent / len(STREAMING) == pytest.approx(estimate, rel=0.2)
    ports = {name: port_of(page, name) for name in ("ash", *STREAMING)}
    visits = int(ask(ports["ash"], "GET", "visits"))
    wait_until(lambda: int(ask(ports["cedar"], "GET", "visits")) > visits)

    def settings():
        names = "client-output-buffer-limit", "repl-rdb-channel", "repl-diskless-sync-delay"
        return [ask(port, "CONFIG", "GET", name) for port in ports.values() for name in names]

    before = settings()
    assert page.act("sync-loop") == ""
    demo.wait_output(
        r"(?s)birch's full sync broke off during the transfer: writes outran it.*"
        r"\(attempt 2\).*The cure is repl-rdb-channel yes.*"
        r"birch gets its snapshot on an RDB channel.*birch loaded"
    )
    assert int(re.search(rb"output_buffer_limit_disconnections:(\d+)", master_stats(page))[1]) >= 2
    assert settings() == before


def test_a_crash_loses_writes_and_scripts_keep_the_names_of_the_services(run_program):
    demo = run_program("demo", "--port", 0)
    page = Page(demo.page().url, query="")
    page.wait_links({"replica-1": "stream", "replica-2": "stream"}, timeout=60)
    page.wait_event("master forked once for replica-1")
    assert [node["name"] for node in page.state()["nodes"]] == ["master", "replica-1", "replica-2"]
    assert page.act("hold", "master") == "master is not a running replica."

    assert page.act("crash") == ""
    lost = int(page.wait_event(r"checked replica-2: (\d+) acknowledged writes? w\w+ lost")[1])
    demo.wait_output(f"checked cedar: {lost} acknowledged")
    assert page.act("kill", "replica-1") == ""
    page.wait_event("replica-1 is down")
    # Each write adds one to `visits`. The one in flight at the crash never reached this node.
    ask(port := port_of(page, "replica-2"), "CONFIG", "SET", "min-replicas-to-write", 9)
    visits = int(ask(port, "GET", "visits"))
    stopped = {"acknowledged": visits + lost, "lost": lost, "writes_to": ""}
    page.wait(lambda state: state["writer"] == stopped)


def test_the_buttons(run_program, browser):
    demo = run_program("demo", "--port", 0)
    page = demo.page()
    page.wait_links(STREAMING, timeout=60)
    ports = {name: port_of(page, name) for name in ("ash", *STREAMING)}
    browser.get(page.url)
    wait_text(browser, "#lag", "full sync")

    def click(action, node=None):
        selector = f"[data-action={action}]" + (f"[data-node={node}]" if node else "")
        wait_until(lambda: not browser.find_elements(By.CSS_SELECTOR, ".busy"))
        wait_until(lambda: browser.find_elements(By.CSS_SELECTOR, selector), selector)[0].click()

    click("hold", "cedar")
    wait_text(browser, ".link[data-name=cedar]", r"(?s)held.*kB behind")
    click("failover")
    wait_text(browser, "#notice", "cedar is next in line, but its link is not streaming")
    click("heal", "cedar")
    click("cut", "birch")
    offset = page.wait_event(r"birch lost its link at offset ([\d,]+)")[1]
    click("heal", "birch")
    wait_text(browser, "#timeline", f"birch continued from offset {offset}")

    click("failover")
    wait_text(browser, ".card.master .name", "cedar")
    wait_text(browser, "#timeline", "checked cedar: this failover lost no acknowledged write")
    wait_text(browser, "#writer", r"acknowledged\s+[1-9]\d*\s+lost\s+0\s+It writes to\s+cedar")
    for name in "ash", "birch":  # until then the cards still move
        wait_text(browser, f".card[data-name=cedar] ~ * .link[data-name={name}]", "streaming")
    click("kill", "cedar")
    wait_text(browser, "#headline", "cedar is down. Nothing takes writes")
    wait_text(browser, "#lag .legend", r"ash\s+birch\s+cedar")
    click("failover")
    wait_text(browser, ".card.master .name", "ash")
    page.wait(lambda state: state["links"][0]["state"] == "stream")
    click("sync-disk")
    wait_text(browser, ".sync-row[data-name=birch]", r"(?s)disk-based.* of 2\.\d MB")
    click("start", "cedar")
    page.wait_event("cedar started again as a replica")

    assert demo.stop(signal.SIGINT) == 0
    assert not any(map(is_listening, [page.port, *ports.values()]))
    wait_until(lambda: not list(demo.scratch.iterdir()), "the demo's files to go")
    wait_text(browser, "#headline", "The dashboard does not answer")


def test_a_redraw_never_gives_a_focused_button_another_target(run_program, browser):
    browser.get(run_program("demo", "--port", 0).page().url)
    script = """
        const { render } = await import("./dom.js"), { button } = await import("./parts.js");
        const parent = document.body.appendChild(document.createElement("div"));
        return [["kill", "a"], ["kill", "b"], ["start", "a"]].map(([action, node]) => {
            render(parent, button("", "kill", "a"));
            parent.firstChild.focus();
            render(parent, button("", action, node));
            return document.activeElement === parent.firstChild;
        });
    """
    assert browser.execute_script(script) == [True, False, False]


def test_bad_actions_are_refused(run_program):
    page = run_program("demo", "--port", 0).page()
    page.wait(lambda state: state["nodes"][0]["up"])
    run_id = ask(port_of(page, "ash"), "INFO", "server")

    def post(body, **headers):
        return page.request("POST", "/api/action", body, **headers)[0]

    kill, json = '{"action": "kill", "node": "ash"}', {"content_type": "application/json"}
    assert post(kill, content_type="text/plain") == 415
    assert post(kill, origin="http://elsewhere.example", **json) == 403
    for body in (
        "",
        "[" * 1000,
        '{"action": 1}',
        '{"action": "kill", "node": []}',
        kill + " " * 2000,
    ):
        assert post(body, **json) == 400
    assert page.act("dance") == "There is no such action."
    assert page.act("kill", "nobody") == "There is no such node."
    assert page.act("hold", "ash") == "ash is not a running replica."
    assert page.act("start", "ash") == "That did not work: ash is already running"
    pid = re.search(rb"process_id:\d+", run_id)[0]
    assert pid in ask(port_of(page, "ash"), "INFO", "server")


def test_without_the_extra_and_stopped_in_mid_sync(run_program):
    demo = run_program("demo", launcher=WITHOUT_THE_EXTRA)
    port = int(demo.wait_output(r"A master on 127.0.0.1:(\d+)")[1])
    demo.wait_output("birch needs a full sync")
    assert "pip install '.[dashboard]'" in demo.output().splitlines()[0]
    assert list(demo.scratch.iterdir())
    assert demo.stop(signal.SIGTERM) == 0
    assert not is_listening(port)
    wait_until(lambda: not list(demo.scratch.iterdir()), "the demo's files to go")


@pytest.mark.parametrize("command", [["demo"], ["dashboard", "redis://127.0.0.1:{port}"]])
def test_a_port_in_use_is_one_line(run_program, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        program = run_program(*(word.format(port=port) for word in command), "--port", port)
        assert program.process.wait(30) == 1
    reason = f"cannot listen on port {port}: Address already in use"
    assert program.output() == f"replnode {command[0]}: {reason}\n"
