"""Clients for the kit that start faster than a new interpreter does."""

import contextlib
import threading
import traceback
from types import SimpleNamespace

from replnode.harness import Client, Node

# With these a server takes four seconds over the snapshot of `slow-load`, and notices time pass.
SLOW_LOADING = {"key-load-delay": 800, "loading-process-events-interval-bytes": 1024}
BOTH_CHANNELS = {"repl-rdb-channel": True, "dual-channel-replication-enabled": True}


class InThread:
    """`follow(values, target, cleanup)` returns an exit code. Its `cleanup` must end it."""

    def __init__(self, follow):
        self._follow = follow

    def takes(self, placeholder):
        return True

    @contextlib.contextmanager
    def start(self, values):
        ending = {"code": None, "output": ""}

        def run():
            try:
                with Client(values["target_host"], int(values["target_port"])) as target:
                    ending["code"] = self._follow(values, target, cleanup)
            except Exception:
                ending.update(output=traceback.format_exc(), code=1)

        thread = threading.Thread(target=run, daemon=True)
        with contextlib.ExitStack() as cleanup:
            thread.start()
            yield SimpleNamespace(exit_code=lambda: ending["code"], output=lambda: ending["output"])


class ForkedReplnode:
    def takes(self, placeholder):
        return True

    @contextlib.contextmanager
    def start(self, values):
        with Node(**SLOW_LOADING, **BOTH_CHANNELS) as node:
            # It is its own target, so it moves to the port where the kit looks for one.
            login = ("masteruser", values["user"], "masterauth", values["password"])
            with node.client() as client:
                client.execute("CONFIG", "SET", "port", values["spare_port"], *login)
                client.execute("REPLICAOF", values["host"], values["port"])
            yield SimpleNamespace(exit_code=lambda: node.returncode, output=node.log)
