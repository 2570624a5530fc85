"""The demo and the dashboard as real processes, and the page's two calls."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit

from tests.support import wait_until


class Page:
    """It calls a demo's nodes what the page does, or with `query=""` what their services are."""

    def __init__(self, url, query="?names=shown"):
        self.url, self.port, self._query = url, urlsplit(url).port, query

    def request(self, method, path, body=None, **headers):
        """(status, text, headers)"""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=100)
        try:
            named = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request(method, path, body, named)
            response = connection.getresponse()
            return response.status, response.read().decode(), response.headers
        finally:
            connection.close()

    def state(self):
        return json.loads(self.request("GET", f"/api/state{self._query}")[1])

    def act(self, action, node=""):
        """The refusal, or "" for success."""
        body = json.dumps({"action": action, "node": node})
        path = f"/api/action{self._query}"
        return self.request("POST", path, body, content_type="application/json")[1]

    def wait(self, condition, timeout=30):
        """Wait until `condition(state)` is true, and return its value."""

        def report():
            return (
                f"the page to change from {json.dumps({**self.state(), 'lag': ...}, default=str)}"
            )

        return wait_until(lambda: condition(self.state()), report, timeout=timeout)

    def wait_event(self, pattern, timeout=30):
        def match(state):
            return next(
                filter(None, (re.search(pattern, e["text"]) for e in state["events"])), None
            )

        return self.wait(match, timeout)

    def wait_links(self, states, timeout=30):
        """`states` has a link's state for each replica's name."""
        self.wait(lambda s: {k["replica"]: k["state"] for k in s["links"]} == states, timeout)

    def wait_role(self, name, role, timeout=30):
        self.wait(lambda s: role == (node := named(s, name))["role"] and node["up"], timeout)


def named(state, name):
    return next(node for node in state["nodes"] if node["name"] == name)


class Program:
    """`replnode ARGUMENTS` in a process group of its own, as a shell would start it."""

    def __init__(self, folder, *arguments, launcher=("-m", "replnode"), **environment):
        self._log = folder / "output"
        self.scratch = folder / "scratch"
        self.scratch.mkdir()
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, *launcher, *map(str, arguments)],
                stdout=log,
                stderr=log,
                env={**os.environ, "TMPDIR": str(self.scratch), **environment},
                start_new_session=True,
            )

    def output(self):
        return self._log.read_text()

    def wait_output(self, pattern):
        return wait_until(
            lambda: re.search(pattern, self.output()),
            lambda: f"{pattern!r} in\n{self.output()}",
            timeout=60,
        )

    def page(self):
        return Page(self.wait_output(r"(http://127\.0\.0\.1:\d+/)\s")[1])

    def stop(self, number=signal.SIGTERM):
        if self.process.poll() is None:
            os.killpg(self.process.pid, number)
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()


def wait_text(browser, selector, pattern):
    """Wait until the first element that fits the selector shows this."""

    def text():
        script = "return document.querySelector(arguments[0])?.innerText ?? ''"
        return browser.execute_script(script, selector)

    return wait_until(
        lambda: re.search(pattern, text()), lambda: f"{pattern!r} in {selector}: {text()!r}"
    )
