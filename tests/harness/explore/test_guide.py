"""The examples of the guide run, and print what it says that they print."""

import re
import shlex
import subprocess

from tests.recipes.pages import examples, run_pytest
from tests.support import REPLNODE_COMMAND, ROOT, require_tool

PAGE = "docs/finding-bugs.md"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / PAGE).read_text(), re.DOTALL)


def test_the_python_examples(tmp_path):
    output = run_pytest(tmp_path, examples(PAGE), "--runxfail")
    assert output.splitlines()[-1].startswith("1 failed, 3 passed"), output
    assert blocks("text")[0] in re.sub(r"(?m)^E {7}(.*ExplorationError: )?", "", output)


def test_the_shell_example(tmp_path):
    require_tool("redis-cli")
    for name, text in zip(("pay.sh", "check.sh"), blocks("sh"), strict=True):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    command, _, printed = blocks("console")[0].partition("\n")
    words = [*REPLNODE_COMMAND, *shlex.split(command)[2:]]
    run = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (1, printed)
