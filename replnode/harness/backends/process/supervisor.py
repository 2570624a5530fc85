"""The supervisor is a process that starts every local node, and ends them when its owner goes.

It runs in a session of its own, so it survives whatever kills the test run, and notices by the
end of its input. It also imports replnode once and forks it, which makes a node start in
milliseconds. It has one thread, so forking is safe.

Each line of input is a JSON request `[id, method, arguments]`, answered by `[id, result]`.
"""

import contextlib
import ctypes
import gc
import json
import os
import select
import shutil
import signal
import sys
import traceback
from typing import NoReturn

_OWNER_CHECK_S = 0.5
_PR_SET_PDEATHSIG = 1


class Children:
    """The nodes. Each leads a process group, which holds the children that it forks."""

    def __init__(self) -> None:
        self._running: set[int] = set()
        self._exit_codes: dict[int, int] = {}
        self._preloaded = False

    def spawn(
        self, program: list[str], arguments: list[str], cwd: str, log: str, env: dict[str, str]
    ) -> int:
        """Run `program`, or a fork of replnode if that is empty, and return its process id."""
        if not program and not self._preloaded:
            _preload()
            self._preloaded = True
        pid = os.fork()
        if pid == 0:
            _become_node(program, arguments, cwd, log, env)
        # Both sides set the group, so that it exists whichever of them runs first.
        with contextlib.suppress(OSError):
            os.setpgid(pid, pid)
        self._running.add(pid)
        return pid

    def signal(self, pid: int, number: int, whole_group: bool) -> None:
        if pid in self._running:
            _send(-pid if whole_group else pid, number)

    def poll(self, pid: int) -> int | None:
        """The exit code, or None while it runs. It is kept, since Ctrl-C can lose a reply."""
        if pid in self._running:
            ended, status = os.waitpid(pid, os.WNOHANG)
            if not ended:
                return None
            self._running.remove(pid)
            _send(-pid, signal.SIGKILL)
            self._exit_codes[pid] = os.waitstatus_to_exitcode(status)
        return self._exit_codes[pid]

    def end_all(self) -> None:
        for pid in self._running:
            _send(-pid, signal.SIGKILL)
        for pid in self._running:
            os.waitpid(pid, 0)


def _send(target: int, number: int) -> None:
    # macOS answers EPERM for a group that holds only zombies.
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(target, number)


def _preload() -> None:
    # A node that needs a module which fails here imports it again, and logs the cause itself.
    with contextlib.suppress(Exception):
        import replnode.server.main  # noqa: F401
        from replnode.commands.families import data_families

        list(data_families())
    gc.freeze()


def _become_node(
    program: list[str], arguments: list[str], cwd: str, log: str, env: dict[str, str]
) -> NoReturn:
    code = 1
    try:
        _detach(cwd, log)
        if program:
            for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
                signal.signal(ignored_by_python, signal.SIG_DFL)
            _execute([*program, *arguments], env)
        os.environ.clear()
        os.environ.update(env)
        sys.argv = ["replnode", *arguments]
        from replnode.server.main import main as run_node

        code = run_node(arguments)
    except SystemExit as request:
        code = request.code if isinstance(request.code, int) else int(request.code is not None)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)


def _execute(command: list[str], env: dict[str, str]) -> NoReturn:
    try:
        os.execve(command[0], command, env)
    except OSError as error:
        print(f"cannot run {command[0]}: {error.strerror}", file=sys.stderr)
        sys.exit(127)


def _detach(cwd: str, log: str) -> None:
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        # Covers the one case that the supervisor cannot: its own SIGKILL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    nothing = os.open(os.devnull, os.O_RDONLY)
    output = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    for source, target in ((nothing, 0), (output, 1), (output, 2)):
        os.dup2(source, target)
    os.close(nothing)
    os.close(output)
    os.chdir(cwd)


def _serve(children: Children, owner_pid: int) -> None:
    pending = b""
    # A fork of the owner can hold our input open after the owner has gone.
    while os.getppid() == owner_pid:
        if not select.select([0], [], [], _OWNER_CHECK_S)[0]:
            continue
        if not (data := os.read(0, 65536)):
            return
        *lines, pending = (pending + data).split(b"\n")
        for line in lines:
            request_id, method, arguments = json.loads(line)
            try:
                result = getattr(children, method)(*arguments)
            except OSError as error:
                result = {"error": str(error)}
            os.write(1, json.dumps([request_id, result]).encode() + b"\n")


def main(owner_pid: int, scratch_dir: str) -> None:
    children = Children()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        with contextlib.suppress(BrokenPipeError):
            _serve(children, owner_pid)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        children.end_all()
        shutil.rmtree(scratch_dir, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
