"""Declares each control command once. The endpoint, `--control` and their help come from here."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from replnode.harness.cluster.comparison import differences
from replnode.harness.control.control import Control, ControlCommand, NodeReply
from replnode.harness.errors import HarnessError
from replnode.harness.faults.recording import Request
from replnode.harness.node.node import Node
from replnode.harness.sentinel.endpoint import SentinelEndpoint
from replnode.harness.waiting import DEFAULT_TIMEOUT_S
from replnode.output import keep_secret

_TIMEOUT = "[TIMEOUT <seconds>]"
_CLIENTS = "CLIENTS [NODE <node>] [NAME <name>]"
_PICK = f"{_CLIENTS} ON <commands> [KEY <glob>] [SKIP <count>] [TIMES <count>] [ALWAYS]"
_NOT_DIRECTIVES = {"wait", "wipe", "upstream", "server", "image", "self"}
# A client of the endpoint may choose among servers, but not name a program to run.
_SERVER = re.compile(r"replnode|(redis|valkey)(-[\d.]+)?")


def _command(usage: str, summary: str, run: Callable[..., Any]) -> ControlCommand:
    """For a command that answers only OK, whatever the method behind it returns."""

    def quietly(*args: Any, **options: Any) -> None:
        run(*args, **options)

    return ControlCommand(usage, summary, quietly)


_query = ControlCommand


def _method_for(verb: str) -> str:
    return verb.split()[0].lower().replace("-", "_")


def _cluster_command(usage: str, summary: str) -> ControlCommand:
    name = _method_for(usage)
    return _command(usage, summary, lambda c, *a, **o: getattr(c.cluster, name)(*a, **o))


def _help(control: Control, name: str | None) -> list[str]:
    return help_lines(control.named(name) if name else control.commands)


def help_lines(commands: list[ControlCommand]) -> list[str]:
    return [line for command in commands for line in (command.usage, f"    {command.summary}")]


def _directives(words: tuple[str, ...]) -> dict[str, str]:
    if len(words) % 2:
        raise HarnessError(f"directives come as pairs of name and value; {words[-1]} has no value")
    if reserved := _NOT_DIRECTIVES & {name.lower() for name in words[::2]}:
        raise HarnessError(f"{reserved.pop()} is not a directive")
    return dict(zip(words[::2], words[1::2], strict=True))


def _start(_: Control, process: Node | SentinelEndpoint, *words: str, **flags: bool) -> None:
    if isinstance(process, Node):
        wipe, wait = flags.get("wiped", False), not flags.get("no_wait")
        process.start(wipe=wipe, wait=wait, **_directives(words))
    elif words:
        raise HarnessError(f"{process.name} is steered, and takes no directives")
    else:
        process.start()


def _as_node(process: Node | SentinelEndpoint) -> Node:
    if not isinstance(process, Node):
        raise HarnessError(f"{process.name} is steered and has no process; use STOP or HOLD")
    return process


def _add_replica(
    control: Control, *words: str, upstream: Node | None = None, server: str | None = None
) -> str:
    if server and not _SERVER.fullmatch(server):
        raise HarnessError("SERVER is replnode, redis, valkey, or a version such as redis-8.8")
    options = _directives(words) | ({"server": server} if server else {})
    return control.cluster.add_replica(upstream, **options).name


def _wait_for_log(_: Control, process: Node | SentinelEndpoint, pattern: str, **more: Any) -> None:
    try:
        _as_node(process).wait_for_log(pattern, **more)
    except (re.error, OverflowError, RecursionError) as error:
        raise HarnessError(f"the pattern is not a regular expression: {error}") from None


def _set_password(_: Control, node: Node, password: str) -> None:
    keep_secret(password)
    node.password = password or None


def _described(request: Request) -> dict[str, object]:
    fields = ("connection", "name", "args", "setup", "fault", "ran")
    return {"node": request.node.name, **{name: getattr(request, name) for name in fields}}


def _link_commands() -> Iterator[ControlCommand]:
    def entry(verb: str, summary: str) -> ControlCommand:
        name = _method_for(verb)
        usage = f"LINK <node> {verb}"
        return _command(usage, summary, lambda c, node, *a: getattr(c.link(node), name)(*a))

    yield entry("HOLD", "Keep the link to this replica up, but deliver nothing.")
    yield entry("DELAY <seconds>", "Deliver the replication stream this much later.")
    yield entry("THROTTLE <bytes>", "Deliver at most this much of it a second.")
    yield entry("FRAGMENT <bytes>", "Deliver it in pieces of at most this size.")
    yield entry("CUT", "Close the link and keep it down.")
    yield entry("DROP", "Close the link once.")
    yield entry("CUT-AFTER <bytes>", "Deliver this much more, then close the link once.")
    yield entry("BLACKHOLE", "Pass nothing either way, and close nothing.")
    yield entry("FULL-SYNC [<phase>]", "Force a full sync, and stop it at the phase if given.")
    yield entry("HEAL", "End this link's faults.")


def _client_commands() -> Iterator[ControlCommand]:
    def entry(verb: str, summary: str, *, counts: bool = False) -> ControlCommand:
        def run(control: Control, *values: Any, **scope: Any) -> int | None:
            clients = getattr(control.cluster.clients(**scope), _method_for(verb))(*values)
            return clients.matched if counts else None

        return _query(f"{_CLIENTS} {verb}", summary, run)

    yield entry("DELAY <seconds>", "Deliver the application's replies this much later.")
    yield entry("THROTTLE <bytes>", "Deliver at most this much a second on each connection.")
    yield entry("FRAGMENT <bytes>", "Deliver replies in pieces of at most this size.")
    yield entry("CUT", "Close the application's connections, and each new one.")
    yield entry("BLACKHOLE", "Pass nothing either way, and close nothing.")
    yield entry("DROP", "Close the connections that exist, and count them.", counts=True)
    yield entry("HALF-OPEN", "Silence the connections that exist, and count them.", counts=True)
    yield entry("HEAL", "End the faults on these connections.")
    yield entry("RECORD", "Start a new record of requests.")
    yield _query(
        f"{_CLIENTS} REQUESTS",
        "List the recorded requests, each as JSON.",
        lambda c, **scope: list(map(_described, c.cluster.clients(**scope).requests())),
    )


def _rule_commands() -> Iterator[ControlCommand]:
    def entry(action: str, summary: str) -> ControlCommand:
        def run(control: Control, names: str, *values: Any, **picking: Any) -> int:
            clients = control.cluster.clients(picking.pop("node", None), picking.pop("name", None))
            if picking.pop("always", False):
                picking["times"] = None
            picked = clients.on(*([] if names == "*" else names.split(",")), **picking)
            arguments = [" ".join(values)] if action.startswith("ERROR") else values
            return control.add_rule(lambda: getattr(picked, _method_for(action))(*arguments))

        return _query(f"{_PICK} {action}", f"{summary} Answers with the rule's number.", run)

    yield entry("LOSE-REQUEST", "Close the connection, and never run the request.")
    yield entry("LOSE-REPLY", "Run the request, and close the connection unanswered.")
    yield entry("ERROR <message>...", "Answer with this error instead.")
    yield entry("DELAY <seconds>", "Run the request, and answer this much later.")
    yield entry("HOLD-REQUEST", "Keep the request from running until released.")
    yield entry("HOLD-REPLY", "Run the request, and keep its reply until released.")
    yield _query("RULE <rule> HITS", "Count the requests that it acted on.", lambda _, r: r.hits)
    yield _query(
        f"RULE <rule> WAIT [HITS <count>] {_TIMEOUT}",
        "Wait until it has acted, and answer with the request as JSON.",
        lambda _, rule, **options: _described(rule.wait(**options)),
    )
    yield _command(
        "RULE <rule> RELEASE", "Let go of what it holds, and end it.", lambda _, r: r.release()
    )


def _cluster_commands() -> Iterator[ControlCommand]:
    yield _query("HELP [<command>]", "List the commands, or the forms of one.", _help)
    yield _query("STATUS", "Say where everything is, as JSON.", Control.status)
    yield _query("MASTER", "Name the master.", lambda c: c.cluster.master.name)
    yield _query("DESCRIBE", "Show roles, offsets and faults.", lambda c: c.cluster.describe())
    yield _query(
        "CA-CERT",
        "Give the certificate that TLS clients must trust, as PEM.",
        lambda c: Path(c.cluster.ca_file).read_text(),
    )
    yield _command("RESET", "Put the cluster back as it was at its start.", Control.reset)
    yield _command(
        "PROMOTE <node> [KEEP-CLIENTS] [NO-DEMOTE]",
        "Make the node master at once, as after a crash.",
        lambda c, node, no_demote=False, **o: c.cluster.promote(node, demote=not no_demote, **o),
    )
    yield _query(
        f"FAILOVER [<node>] [KEEP-CLIENTS] {_TIMEOUT}",
        "Hand over without losing a write, and name the new master.",
        lambda c, to, **options: c.cluster.failover(to, **options).name,
    )
    yield _query(
        f"WAIT-NEW-MASTER <node> {_TIMEOUT}",
        "Wait until this master has been replaced, and name the new one.",
        lambda c, old, **options: c.cluster.wait_new_master(old, **options).name,
    )
    yield _command(
        "FOLLOW <node> <upstream> [DROP-CLIENTS]",
        "Make a replica follow another node.",
        lambda c, *nodes, drop_clients=False: c.cluster.follow(
            *nodes, keep_clients=not drop_clients
        ),
    )
    yield _query(
        "ADD-REPLICA [UPSTREAM <node>] [SERVER <name>] [<directive-and-value>...]",
        "Start one more replica, and name it.",
        _add_replica,
    )
    for usage, summary in {
        f"WAIT-IN-SYNC [<node>...] {_TIMEOUT}": "Wait until replicas have all that was written.",
        f"ASSERT-CONVERGED {_TIMEOUT}": "Wait, then fail unless all nodes hold the same data.",
        "PARTITION <node>": "Part the node from the other nodes.",
        "ISOLATE <node>": "Part the node from the other nodes and from the Sentinels.",
        "HEAL": "End all faults, thaw frozen nodes and demote stale masters.",
        "ADVANCE <seconds>": "Move the clock that deadlines use.",
    }.items():
        yield _cluster_command(usage, summary)
    yield _query(
        "DIFFERENCES <node> <node>",
        "List where the data of two nodes differs.",
        lambda _, left, right: differences(left, right),
    )
    yield _command("HOLD <sentinel>", "Leave it naming the present master.", lambda _, s: s.hold())
    yield _command("RELEASE <sentinel>", "Bring it up to date.", lambda _, s: s.release())


def _node_commands() -> Iterator[ControlCommand]:
    yield _command("KILL <process>", "End it with SIGKILL.", lambda _, p: _as_node(p).kill())
    yield _command("STOP <process>", "Shut it down cleanly.", lambda _, p: p.stop())
    yield _command(
        "START <process> [WIPED] [NO-WAIT] [<directive-and-value>...]",
        "Start it again on the same port; WIPED empties its disk first.",
        _start,
    )
    yield _command(
        "RESTART <node> [WIPED] [<directive-and-value>...]",
        "Stop it, and start it again.",
        lambda _, node, *words, wiped=False: node.restart(wipe=wiped, **_directives(words)),
    )
    yield _command("FREEZE <process>", "Suspend it.", lambda _, p: _as_node(p).freeze())
    yield _command("THAW <process>", "Let it run again.", lambda _, p: _as_node(p).thaw())
    yield _command(
        f"WAIT-READY <node> {_TIMEOUT}",
        "Finish a START with NO-WAIT.",
        lambda _, node, **options: node.wait_ready(**options),
    )
    yield _query(
        f"WAIT-EXIT <node> {_TIMEOUT}",
        "Wait for it to end, and give its exit code.",
        lambda _, node, **options: node.wait_exit(**options),
    )
    yield _query("LOG <process>", "Give all that it printed.", lambda _, p: _as_node(p).log())
    yield _command(
        f"WAIT-FOR-LOG <process> <pattern> [COUNT <count>] {_TIMEOUT}",
        "Wait until a regular expression matches in its log.",
        _wait_for_log,
    )
    yield _query(
        "EXECUTE <process> <argument>...",
        "Run a command on it, over a connection that no client fault touches.",
        lambda _, process, *args: NodeReply(_as_node(process).execute(*args)),
    )
    yield _command(
        "PASSWORD <node> <password>", "Tell the harness a password that changed.", _set_password
    )
    yield _query("FAULT <node> STATUS", "Show its faults, as JSON.", lambda _, n: n.faults.status())
    yield _command(
        f"FAULT <node> WAIT-SYNC-STOPPED {_TIMEOUT}",
        "Wait until a full sync has stopped at the phase that was set.",
        lambda _, node, timeout=DEFAULT_TIMEOUT_S: node.faults.wait_sync_stopped(timeout),
    )
    yield _command(
        "FAULT <node> <argument>...",
        "Run DEBUG FAULT with these arguments, for disk, memory and sync faults.",
        lambda _, node, *args: node.faults.inject(*args),
    )


COMMANDS = [
    *_cluster_commands(),
    *_node_commands(),
    *_link_commands(),
    *_client_commands(),
    *_rule_commands(),
]
