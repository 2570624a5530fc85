"""Keeps the list of watched nodes, which holds those given and those that they name in INFO."""

import dataclasses
from collections.abc import Iterator, Sequence

import trio

from replnode.dashboard.watch.probe import Probe
from replnode.dashboard.watch.reading import Fields
from replnode.dashboard.watch.target import Address, Target

MAX_NODES = 32
_FORGET_AFTER_S = 60.0
_MAX_ALIASES = 256


class Fleet:
    def __init__(self, targets: Sequence[Target], discover: bool) -> None:
        self.probes = [Probe(target) for target in targets]
        self._may_discover = discover
        self._aliases: dict[Address, Probe] = {}

    def add(self, target: Target) -> None:
        self.probes.append(Probe(target))

    def at(self, address: Address) -> Probe | None:
        known = (probe for probe in self.probes if address in probe.addresses)
        return next(known, self._aliases.get(address))

    def upstream_of(self, replica: Probe) -> Probe | None:
        """The node that it follows, by its own word or else by that node's."""
        if (address := replica.last.upstream) is None:
            listing = (p for p in self.probes if p is not replica and self.entry(p, replica))
            return None if replica.now else next(listing, None)
        if (upstream := self.at(address)) is None and replica.now.link_is_up:
            # Behind a port mapping, its address for the master is not ours.
            for probe in self.probes:
                same_history = probe.now.replid == replica.now.replid
                if probe is not replica and same_history and _port(probe) == address[1]:
                    self._alias(address, probe)
                    return probe
        return upstream

    def entry(self, upstream: Probe, replica: Probe, prefix: str = "slave") -> Fields:
        """The line about `replica` in its upstream's INFO.

        A dual-channel sync has two lines. That of the snapshot is preferred while it is there.
        """
        entries = sorted(upstream.now.groups(prefix), key=lambda e: e.text("type") != "rdb-channel")
        for entry in entries:
            if self.at(entry.address()) is replica:
                return entry
        if (address := replica.now.upstream) and self.at(address) is upstream:
            for entry in entries:
                if not self.at(entry.address()) and entry.number("port") == _port(replica):
                    return entry
        return Fields()

    def discover(self) -> None:
        """Add the nodes that others name, with the namer's credentials."""
        if not self._may_discover or any(not (p.last or p.problem) for p in self.probes):
            return  # a node that has yet to answer may be the one that another names
        now_s = trio.current_time()
        for source in list(self.probes):
            for address in self._named_by(source):
                if known := self.at(address):
                    known.wanted_s = now_s
                elif len(self.probes) < MAX_NODES:
                    target = dataclasses.replace(source.target, address=address, name="")
                    self.probes.append(Probe(target, discovered=True))

    def prune(self) -> None:
        """Drop discovered nodes that are long gone, or known under another address."""
        now_s = trio.current_time()
        for probe in [probe for probe in self.probes if probe.discovered]:
            if probe.now:
                probe.wanted_s = now_s
            earlier = self.probes[: self.probes.index(probe)]
            run_id = probe.now.run_id
            if twin := next((p for p in earlier if run_id and p.now.run_id == run_id), None):
                self._alias(probe.target.address, twin)
            if twin or now_s - probe.wanted_s > _FORGET_AFTER_S:
                probe.scope.cancel()
                self.probes.remove(probe)
                self._aliases = {a: p for a, p in self._aliases.items() if p is not probe}

    def _named_by(self, source: Probe) -> Iterator[Address]:
        reading = source.now
        if reading.upstream:
            upstream = self.upstream_of(source)
            yield upstream.target.address if upstream else reading.upstream
        yield from (address for address, _ in reading.watched_masters)
        mapped_ports = {
            _port(probe)
            for probe in self.probes
            if probe.now and _port(probe) != probe.target.address[1]
            if self.upstream_of(probe) is source
        }
        for entry in reading.groups("slave"):
            if self.at(entry.address()) or entry.number("port") not in mapped_ports:
                yield entry.address()

    def _alias(self, address: Address, probe: Probe) -> None:
        if len(self._aliases) < _MAX_ALIASES:
            self._aliases[address] = probe


def _port(probe: Probe) -> int:
    """The port that a node believes it has."""
    return probe.now.number("tcp_port")
