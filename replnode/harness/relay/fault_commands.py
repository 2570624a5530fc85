"""What a relay makes of `DEBUG FAULT`: the same words as a node, as far as a relay can act."""

from collections.abc import Collection

from replnode.faults import client_words
from replnode.faults.clients import ClientFaults
from replnode.faults.link_table import MASTER, LinkOrder, LinkTable, not_a_replica, parse_order
from replnode.harness.relay.link_flow import LinkFlow
from replnode.harness.relay.passage import Passage
from replnode.resp.replies import OK, CommandError, Reply, raw, text
from replnode.resp.requests import Args
from replnode.server.faults.keys import keys_of

INSIDE_THE_SERVER = ("clock", "disk", "sync", "memory")


class FaultCommands:
    """`passages` is a live view of the relay's connections. Pump them all after a command."""

    def __init__(self, passages: Collection[Passage]) -> None:
        self.clients, self.links = ClientFaults(keys_of), LinkTable()
        self._passages = passages

    def obey(self, words: Args) -> Reply:
        """`words` follow `DEBUG FAULT`."""
        match [text(word).lower() for word in words]:
            case ["client", *_]:
                return client_words.obey_client(self.clients, words[1:])
            case ["sentinels", *_]:
                return client_words.obey_sentinels(self.clients, words[1:])
            case ["link", *_]:
                return self._obey_link(parse_order(words[1:]))
            case ["heal"]:
                self.heal()
                return OK
            case ["status"]:
                status = self.links.status() | self.clients.status()
                return {raw(name): raw(value) for name, value in status.items()}
            case [kind, *_] if kind in INSIDE_THE_SERVER:
                raise CommandError(
                    f"ERR {kind} faults are replnode's alone: they act inside the server, where a "
                    "relay cannot reach"
                )
        raise CommandError("ERR a relay takes DEBUG FAULT LINK, CLIENT, SENTINELS, HEAL and STATUS")

    def heal(self) -> None:
        self.clients.heal()
        self.links.clear()
        for link in self._link_flows():
            link.refresh()

    def _obey_link(self, order: LinkOrder) -> Reply:
        named = [link for link in self._link_flows() if order.target in link.names]
        if not named and order.action != "heal":
            self._check_target(order.target)
        self.links.obey(order)
        for link in self._link_flows():
            link.refresh()
            link.aborted |= order.action == "drop" and link in named
        is_void = order.action == "drop" and not named
        return "matched nothing: no such replica is connected" if is_void else OK

    def _check_target(self, target: str) -> None:
        if target == MASTER:
            raise CommandError(
                "ERR a real server's link to its master does not pass its own relay; send the "
                "fault to the master, with this server's port as the target"
            )
        for passage in self._passages:
            if target in ("{}:{}".format(*passage.source), str(passage.source[1])):
                raise not_a_replica(target, "a connection")

    def _link_flows(self) -> list[LinkFlow]:
        return [p.flow for p in self._passages if isinstance(p.flow, LinkFlow)]
