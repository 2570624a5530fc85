import fnmatch
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from replnode.harness.conformance.program import PLACEHOLDERS
from replnode.harness.conformance.scenarios import SCENARIOS
from tests.support import ROOT, require_tool

GUIDE = (ROOT / "docs/client-authors.md").read_text()
INTERPRETERS = {"python": [sys.executable, "-c"], "sh": ["sh", "-ec"]}
EXAMPLES = re.findall(r"```(\w+)\n(.*?)```", GUIDE, re.DOTALL)


@pytest.mark.parametrize(("language", "source"), EXAMPLES, ids=[it[0] for it in EXAMPLES])
def test_the_example_runs(start_node, tmp_path, language, source):
    if "redis-server" in source:
        require_tool("redis-server")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {**os.environ, "PATH": path, "MASTER": start_node().url}
    command = [*INTERPRETERS[language], source]
    run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_guide_covers_every_scenario_and_placeholder():
    patterns = re.findall(r"`([a-z][\w*-]+)`", GUIDE)
    for scenario in SCENARIOS:
        assert any(fnmatch.fnmatch(scenario.name, pattern) for pattern in patterns), scenario.name
    for name in PLACEHOLDERS:
        assert f"`{{{name}}}`" in GUIDE
