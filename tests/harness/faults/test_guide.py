import re
import subprocess
import sys

from tests.support import ROOT, require_server


def test_the_examples_pass_with_no_conftest(tmp_path):
    require_server("valkey")
    guide = (ROOT / "docs/faults.md").read_text()
    source = "\n\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL))
    (tmp_path / "test_examples.py").write_text(source)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert f"{source.count('def test_')} passed" in run.stdout
