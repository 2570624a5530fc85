import contextlib
import os

import pytest
from selenium import webdriver

from tests.dashboard.pages import Program
from tests.support import require_tool

_QUIET_CHROMIUM = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
    # With no GPU, the moving pipes would cost three times as much CPU as all the rest of the page.
    "--force-prefers-reduced-motion",
)


@pytest.fixture
def run_program(tmp_path_factory):
    """`run_program(*arguments)`: a running `replnode`, which must print no traceback."""

    def finish(program):
        program.stop()
        assert "Traceback" not in program.output(), program.output()

    with contextlib.ExitStack() as cleanup:

        def run(*arguments, **options):
            program = Program(tmp_path_factory.mktemp("program"), *arguments, **options)
            cleanup.callback(finish, program)
            return program

        yield run


@pytest.fixture
def watch(run_program):
    """`watch(*urls, name=node)`: the page of a `replnode dashboard`."""

    def start(*arguments, **nodes):
        urls = [f"{name}={node.url}" for name, node in nodes.items()]
        return run_program("dashboard", "--port", 0, *urls, *arguments).page()

    return start


@contextlib.contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = require_tool("chromium")
    for flag in (*_QUIET_CHROMIUM, "--window-size=1280,1000"):
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(require_tool("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def browser():
    """Headless Chromium. A script error or a breach of the page's policy fails the test."""
    with chromium() as driver:
        yield driver
        assert not [entry for entry in driver.get_log("browser") if entry["source"] != "network"]
