import contextlib
import os
import signal
import subprocess
from pathlib import Path

import pytest


@pytest.fixture
def run_program(tmp_path):
    """`run_program(name, command, **variables)` starts a program in this folder, and ends it and
    its children with the test. The process's `output()` is what it has printed so far."""
    with contextlib.ExitStack() as cleanup:

        def end(process):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

        def run(name, command, **variables):
            with (log := tmp_path / name).open("w") as output:
                process = subprocess.Popen(
                    command,
                    cwd=Path(__file__).parent,
                    env={**os.environ, **variables},
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
            cleanup.callback(end, process)
            process.output = log.read_text
            return process

        yield run
