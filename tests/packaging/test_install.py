"""What docs/install.md promises, tried in a new environment with no compiler on its PATH."""

import json
import os
import re
import subprocess
import sys

import pytest

from replnode.harness import Client
from tests.support import ROOT, missing, require_tool

WHEELHOUSE = ROOT / "wheelhouse"
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/install.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a program of the new environment, with nothing else on the PATH."""
    if not list(WHEELHOUSE.glob("replnode-*.whl")):
        missing("there is no wheelhouse; run make wheelhouse")
    home = tmp_path_factory.mktemp("install")
    subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)
    environment = {"PATH": str(home / "venv/bin"), "PIP_CONFIG_FILE": os.devnull}

    def start(*command, **options):
        return subprocess.Popen(command, cwd=home, env=environment, text=True, **options)

    install = start(
        "pip", "install", "--no-index", "--find-links", WHEELHOUSE, "replnode[dashboard]"
    )
    assert install.wait() == 0
    return start


@pytest.mark.install
def test_no_wheel_is_tied_to_the_machine_that_built_it(installed):
    assert not list(WHEELHOUSE.glob("*-linux_*.whl"))
    assert all(path.suffix == ".whl" for path in WHEELHOUSE.iterdir())


@pytest.mark.install
def test_the_installed_cluster_runs_compiled_and_takes_orders(installed):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with installed("replnode", "cluster", "--replicas", "1", "--json", **pipes) as cluster:
        try:
            described = json.loads(cluster.stdout.readline())
            control, replica = described["control"], described["replicas"][0]
            with Client(control["host"], control["port"]) as orders:
                orders.execute("PROMOTE", "node-1")
            with Client(replica["host"], replica["port"]) as client:
                assert b"replnode_loops:native" in client.execute("INFO", "server")
                assert client.execute("EVAL", "return redis.call('incr', 'n')", 0) == 1
        finally:
            cluster.terminate()


@pytest.mark.install
def test_the_wheel_carries_its_licence(installed):
    source = (
        "from importlib.metadata import distribution as d; it = d('replnode');"
        "print(it.metadata['License-Expression'], it.read_text('licenses/LICENSE'))"
    )
    output, _ = installed("python", "-c", source, stdout=subprocess.PIPE).communicate()
    assert output.startswith("MIT MIT License")
    assert "the replnode authors" in output


def test_make_says_in_one_line_that_it_lacks_a_compiler(tmp_path):
    command = [require_tool("make"), "-s", "demo", "CC=no-such-compiler", f"VENV={tmp_path}/venv"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    ours = [line for line in done.stderr.splitlines() if not line.startswith("make")]
    assert done.returncode != 0
    assert len(ours) == 1
    assert "needs a C compiler" in ours[0]


def test_the_cure_keeps_anyio_on_asyncio(tmp_path):
    def backends():
        command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:trio"]
        output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
        return re.findall(r"test_it(?:\[(\w+)\])?$", output, re.MULTILINE)

    test = "import pytest\n@pytest.mark.anyio\nasync def test_it(): pass"
    (tmp_path / "test_app.py").write_text(test)
    assert "trio" in backends()
    (tmp_path / "conftest.py").write_text(next(text for text in EXAMPLES if "anyio" in text))
    assert backends() == [""]


def test_the_cure_keeps_redis_py_on_its_own_parser():
    def parser(*lines):
        show = "import redis; print(type(redis.Connection()._parser).__name__)"
        return subprocess.check_output([sys.executable, "-c", "\n".join([*lines, show])], text=True)

    assert "Hiredis" in parser()
    assert "Hiredis" not in parser(next(text for text in EXAMPLES if "hiredis" in text))
