"""A node is one server process that a test can start, talk to, freeze, kill and start again."""

import contextlib
import re
import signal
import weakref
from pathlib import Path
from typing import Any, Self

from replnode.harness.access import Access
from replnode.harness.backends.process.ports import LOOPBACK
from replnode.harness.backends.process.programs import Server
from replnode.harness.backends.runtime import ProcessRuntime, Runtime
from replnode.harness.client import Argument, Client, HarnessClient
from replnode.harness.errors import HarnessError, ReplyError
from replnode.harness.info import parse_info
from replnode.harness.node.connections import ThreadConnections
from replnode.harness.node.directives import normalise
from replnode.harness.node.faults import Faults
from replnode.harness.relay.relay import Relay
from replnode.harness.waiting import DEFAULT_TIMEOUT_S, wait_until
from replnode.output import printable_lines

_TEST_DEFAULTS = {"save": "", "enable-debug-command": "yes", "repl-diskless-sync-delay": 0}
# Just after a full sync a server with an AOF says this to SIGTERM, and must be asked again.
_NOT_YET = "Writing initial AOF, can't exit."
_NO_TLS = re.compile(r"Failed finding TLS support|>>> 'tls-\S+ .*\nBad directive")
_PROBE_TIMEOUT_S = 1.0
_LOG_TAIL_LINES = 15


class Node:
    """A node is a server on a loopback port that stays its own until `close`, across restarts.

    `server` is `"replnode"`, `"redis"`, `"valkey"`, a version such as `"redis-8.8"`, or the path or
    command line of a program that starts like redis-server.

    Keywords are directives, with `_` for `-`: True is `yes`, a tuple is several arguments, a list
    several lines, and None leaves the server's default. Unless told otherwise a node has `save ""`,
    `enable-debug-command yes` and `repl-diskless-sync-delay 0`.

    Nothing runs until `start`; `with Node() as node` starts and closes it.
    """

    def __init__(
        self, server: Server = "replnode", *, name: str | None = None, **directives: Any
    ) -> None:
        self.server = server
        self._directives = {**_TEST_DEFAULTS, **normalise(directives)}
        self._runtime = self._make_runtime()
        self.host = self._runtime.access.host
        self.port = self._runtime.port
        self.name = name or f"node-{self.port}"
        self.username: str | None = None
        """This is the user that the harness logs in as, if that is not the default user."""
        self.password: str | None = self._directives.get("requirepass") or None
        """This is what the harness authenticates with. Set it after `CONFIG SET requirepass`."""
        self.faults = Faults(self, self._command)
        self.is_replnode = server == "replnode"
        """For a server given by its command line, this is known once it has started."""
        self._about: dict[str, Any] = {}  # the latest process's INFO server
        self._frozen = False
        self._closed = False
        self._clients: weakref.WeakSet[Client] = weakref.WeakSet()
        # The harness has its own connections, so a test's SELECT or MULTI cannot disturb it.
        self._test_connections = ThreadConnections(self._connect, repeats_all=False)
        self._own_connections = ThreadConnections(self._connect, repeats_all=True)
        self._runtime.configure(self._directives)

    def __repr__(self) -> str:
        return f"<Node {self.name} at {self.host}:{self.port}>"

    def __enter__(self) -> Self:
        try:
            return self if self.running else self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def address(self) -> tuple[str, int]:
        """These are the host and port that clients connect to."""
        return self.host, self.port

    @property
    def url(self) -> str:
        """This is `redis://host:port`, or `rediss://` under TLS. It holds no password."""
        scheme = "rediss" if self._runtime.access.tls else "redis"
        return f"{scheme}://{self.host}:{self.port}"

    @property
    def dir(self) -> Path:
        """This is the node's disk, which holds only what the server writes.

        It exists before `start`.
        """
        return self._runtime.dir

    @property
    def config_file(self) -> Path:
        """This is the file of directives that the server starts from, and CONFIG REWRITE writes."""
        return self._runtime.config_file

    @property
    def pid(self) -> int | None:
        """This is the id of the latest process, or None before the first start."""
        return self._runtime.pid

    @property
    def returncode(self) -> int | None:
        """This is the latest process's exit code (negative for a signal), or None while it runs."""
        return self._runtime.returncode()

    @property
    def running(self) -> bool:
        """It says whether the process exists, frozen or not."""
        return self.pid is not None and self.returncode is None

    @property
    def frozen(self) -> bool:
        """It says whether `freeze` has suspended the process."""
        return self._frozen and self.running

    def execute(self, *args: Argument) -> Any:
        """Run a command on this thread's connection, which is made again if it was closed.

        Replies and errors are as for `Client`. Only PING, ROLE and INFO are sent again if the
        connection closes before the reply.
        """
        return self._test_connections.execute(*args)

    def client(self, **options: Any) -> Client:
        """Return a new connection, with `Client`'s options.

        `close` closes it if the caller has not.
        """
        client = self._connect(**options)
        self._clients.add(client)
        return client

    def info(self, *sections: str) -> dict[str, Any]:
        """Return INFO as a dict.

        Numbers are numbers, and fields like `slave0` and `db0` are dicts.
        """
        return parse_info(self._command("INFO", *sections))

    def log(self) -> str:
        """Return all that the node has printed over all its starts, or since its cluster's
        `reset`."""
        return self._runtime.log()

    def log_tail(self) -> str:
        """Return the last lines of the log under a heading, for a failure's message."""
        lines = self.log().splitlines()[-_LOG_TAIL_LINES:]
        return printable_lines("\n".join([f"--- the end of {self.name}'s log ---", *lines]))

    def wait_for_log(
        self, pattern: str, *, count: int = 1, timeout: float = DEFAULT_TIMEOUT_S
    ) -> None:
        """Wait until the regular expression has matched `count` times in the log."""
        wait_until(
            lambda: len(re.findall(pattern, self.log())) >= count,
            lambda: f"{pattern!r} in the log\n{self.log_tail()}",
            timeout=timeout,
        )

    def start(self, *, wipe: bool = False, wait: bool = True, **directives: Any) -> Self:
        """Start the process on the same port, and wait until it has loaded its data.

        `wipe` empties its disk first. With that or with new `directives` the config file is
        written anew; otherwise it stays as CONFIG REWRITE left it. If the process exits instead,
        `HarnessError` carries the end of its log.
        """
        if self._closed or self.running:
            raise HarnessError(f"{self.name} is {'closed' if self._closed else 'already running'}")
        changes = self._checked_changes(wipe, directives)
        if "requirepass" in changes and not self.username:
            self.password = changes["requirepass"] or None
        if wipe:
            self._runtime.wipe()
        if wipe or changes:
            self._directives.update(changes)
            self._runtime.configure(self._directives)
        self._disconnect()
        self._frozen = False
        self._runtime.launch(self._prepare_start())
        if wait:
            self.wait_ready()
        return self

    def wait_ready(self, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Finish a `start(wait=False)`."""
        wait_until(
            self._is_ready, lambda: f"{self.name} to start\n{self.log_tail()}", timeout=timeout
        )
        self._came_back()

    def kill(self) -> None:
        """End the process with SIGKILL, as a crash would. This does nothing if it has ended."""
        if self.running:
            self._runtime.send_signal(signal.SIGKILL)
            self.wait_exit()

    def stop(self, timeout: float = DEFAULT_TIMEOUT_S) -> int:
        """Ask for a clean shutdown with SIGTERM, and return the exit code."""
        refusals_answered = None

        def has_stopped() -> bool:
            nonlocal refusals_answered
            if not self.running:
                return True
            if (refusals := self.log().count(_NOT_YET)) != refusals_answered:
                refusals_answered = refusals
                self._runtime.send_signal(signal.SIGTERM)
                self._resume()
            return False

        wait_until(has_stopped, lambda: f"{self.name} to stop\n{self.log_tail()}", timeout=timeout)
        return self.wait_exit()

    def wait_exit(self, timeout: float = DEFAULT_TIMEOUT_S) -> int:
        """Wait for the process to end, after SHUTDOWN say, and return the exit code."""
        wait_until(
            lambda: not self.running,
            lambda: f"{self.name} to exit\n{self.log_tail()}",
            timeout=timeout,
        )
        self._disconnect()
        if (code := self.returncode) is None:
            raise HarnessError(f"{self.name} was never started")
        self._went_away()
        return code

    def restart(self, *, wipe: bool = False, **directives: Any) -> Self:
        """Call `stop`, and then `start` with these arguments."""
        self._checked_changes(wipe, directives)  # a mistake must not leave the node down
        self.stop()
        return self.start(wipe=wipe, **directives)

    def freeze(self) -> None:
        """Suspend the process with SIGSTOP: its connections stay open, and nothing answers."""
        if not self.running:
            raise HarnessError(f"{self.name} is not running")
        self._frozen = True
        self._runtime.send_signal(signal.SIGSTOP)
        self._went_away()

    def thaw(self) -> None:
        """Undo `freeze`. This does nothing if the node is not frozen."""
        if self.frozen:
            self._resume()
            self._came_back()

    def close(self) -> None:
        """Kill the process and give up its port and files. `log` still works afterwards."""
        if self._closed:
            return
        self._closed = True
        try:
            self.kill()
        finally:
            self._disconnect()
            for client in list(self._clients):
                client.close()
            self._runtime.release()

    def _checked_changes(self, wipe: bool, directives: dict[str, Any]) -> dict[str, Any]:
        changes = normalise(directives)
        if fixed := sorted(changes.keys() & {"port", "dir"}):
            raise HarnessError(f"{self.name} keeps its {fixed[0]} across restarts")
        if wipe and self._directives.get("dir"):
            raise HarnessError(f"{self.dir} was given as dir=, so the harness will not empty it")
        return changes

    def _make_runtime(self) -> Runtime:
        return ProcessRuntime(self.server, Access(), self._directives)

    def _prepare_start(self) -> list[str]:
        """The arguments that follow the config file. A node that stands alone has none."""
        return []

    def _came_back(self) -> None:
        """The node has started or thawed, which matters to one that is part of a cluster."""

    def _went_away(self) -> None:
        """The node has ended or been frozen."""

    @property
    def _relay(self) -> Relay | None:
        return self._runtime.relay

    @property
    def _answering(self) -> bool:
        return not self._frozen and self.running

    @property
    def _announced_port(self) -> int:
        """The port that its upstream knows it by."""
        return int(self._directives.get("replica-announce-port") or self.port)

    @property
    def _takes_faults(self) -> bool:
        debug = self._directives["enable-debug-command"]
        return bool(self._relay) or (debug in (True, "yes", "local") and self.is_replnode)

    def _resume(self) -> None:
        if self._frozen:
            self._runtime.send_signal(signal.SIGCONT)
            self._frozen = False

    def _command(self, *args: Argument) -> Any:
        """Run one of the harness's own commands."""
        if self.frozen:
            raise HarnessError(f"{self.name} is frozen, so it cannot answer {args[0]!s}")
        return self._own_connections.execute(*args)

    def _connect(self, **options: Any) -> Client:
        kind = HarnessClient if self.is_replnode or self._relay else Client
        # Whoever gives a password of their own does not mean it for the harness's user.
        login = {"username": self.username, "password": self.password}
        defaults: dict[str, Any] = {"tls": self._runtime.access.client_context}
        defaults |= {"password": self.password} if "password" in options else login
        try:
            return kind(LOOPBACK, self.port, **{**defaults, **options})
        except ConnectionRefusedError as error:
            state = "is not listening" if self.running else "is not running"
            raise ConnectionRefusedError(error.errno, f"{self!r} {state}") from None

    def _disconnect(self) -> None:
        self._test_connections.close()
        self._own_connections.close()

    def _is_ready(self) -> bool:
        with contextlib.suppress(OSError):
            try:
                with self._connect(timeout=_PROBE_TIMEOUT_S) as probe:
                    self._about = parse_info(probe.execute("INFO", "server"))
                    self.is_replnode = "replnode_version" in self._about
                    probe.execute("PING")
            except ReplyError as error:
                return error.code != "LOADING"
            return True
        if (code := self.returncode) is not None:
            tail = self.log_tail()
            cause = f": this build of {self.server} has no TLS" if _NO_TLS.search(tail) else ""
            raise HarnessError(f"{self.name} exited with code {code}{cause}\n{tail}")
        return False


class PlacedNode(Node):
    """A node whose runtime was chosen by the cluster that it is part of."""

    def __init__(
        self, runtime: Runtime, server: Server, name: str, directives: dict[str, Any]
    ) -> None:
        self._runtime = runtime
        super().__init__(server, name=name, **directives)

    def _make_runtime(self) -> Runtime:
        return self._runtime
