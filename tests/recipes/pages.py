"""Runs the Python examples of a page as a pytest module of their own, outside the checkout."""

import re
import subprocess
import sys

from tests.support import ROOT

# The examples name no server, so this gives them one. Sharing clusters keeps them quick.
_CONFTEST = """
import functools, pytest

@pytest.fixture
def replnode_cluster(replnode_shared_cluster):
    return functools.partial(replnode_shared_cluster, **{options!r})
"""


def examples(page):
    return "\n\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def run_pytest(folder, source, *arguments, **cluster_options):
    (folder / "test_examples.py").write_text(source)
    if cluster_options:
        (folder / "conftest.py").write_text(_CONFTEST.format(options=cluster_options))
    command = [sys.executable, "-m", "pytest", "-q", *arguments]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return run.stdout + run.stderr
