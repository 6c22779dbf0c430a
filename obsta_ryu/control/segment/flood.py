"""Flood along one spanning tree, by rules.

A link carries the flood only if both its ends are in it. The links for which that may be so never form a cycle: the
tree changes break-before-make, and a link counts until one of its switches has let it go.
"""

from collections import defaultdict
from collections.abc import Iterable, Set

from networkx.utils import UnionFind

from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.segment.gates import Gates
from obsta_ryu.control.segment.settling import Settling
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding import segment
from obsta_ryu.forwarding.route import Hop
from obsta_ryu.forwarding.rules import Flow, Port
from obsta_ryu.forwarding.segment import Gate
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

BREAK_TIME = 0.2  # seconds between a break's barrier and the next make


class Flood(Feature):
    def __init__(self, context: Context, gates: Gates, recovery: Recovery) -> None:
        super().__init__(context)
        self.tree: set[Link] = set()
        self.ports: defaultdict[int, set[int]] = defaultdict(set)  # those in the flood, by switch
        self._gates = gates
        self._recovery = recovery
        self._settling = Settling(self._fabric, BREAK_TIME, "flood")
        self._flows: dict[int, list[Flow]] = {}
        self._unread: set[int] = set()  # switches with inherited rules, whose ports we have yet to hear of
        self._inherited: set[Port] = set()  # ends of the earlier run's tree, whose links we have yet to find
        self._answering: set[Port] = set()  # such ends that have returned an echo
        self._given_up: set[Port] = set()  # such ends that are closing, since their links seem dead
        self._closing: dict[Port, object] = {}  # taken out of the flood, but perhaps still in it
        self._leaving: set[Link] = set()  # both ends are closing
        self._missing: list[Link] = []  # what the tree should have and has not
        self._stale = False
        self._paused = False

    @property
    def settled(self) -> bool:
        return self._gates.settled and not (self._stale or self._missing or self._gates.changed)

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        dpid = switch.dpid
        self._flows[dpid] = found.flood
        switch.replace((), found.flood, "flood")
        self.ports[dpid] = {number for number, flooded in found.gates.items() if flooded}
        self._inherited |= {Port(dpid, number) for number in self.ports[dpid] & found.link_ports}
        self._unread.add(dpid)

    def switch_ready(self, switch: Switch) -> None:
        self._unread.discard(switch.dpid)
        self._gates.changed.add(switch.dpid)

    def switch_abandoned(self, switch: Switch) -> None:
        self._unread.discard(switch.dpid)

    def switch_opened(self, switch: Switch) -> None:
        self._stale = True

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.echo_reply and arrival.port in self._inherited and arrival.port not in self._answering:
            self._answering.add(arrival.port)
            self._stale = True

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        self._stale = True

    def link_changed(self, link: Link, up: bool) -> None:
        if up and self._inherited.issuperset(link):
            self.tree.add(link)
        elif not up:
            self._break(link)
        self._inherited.difference_update(link)
        self._gates.changed.update(link.switches)

    def _break(self, link: Link) -> None:
        if link in self.tree:
            self.tree.remove(link)
            self._leaving.add(link)
            self._gates.changed.update(link.switches)

    @property
    def next_deadline(self) -> float:
        return self._settling.next_deadline

    def advance(self) -> None:
        self._settling.advance()
        changed, paused = self._gates.changed, self._recovery.waiting
        if not (self._stale or changed or paused != self._paused):
            return
        if not paused:
            dead = self._inherited - self._topology.unverified
            changed.update(port.switch for port in dead)
            self._inherited -= dead
            self._given_up |= dead
            if self._stale or self._paused or self._missing:
                self._choose()
        self._stale, self._paused = False, paused
        self._write_changed()
        self._given_up.intersection_update(self._closing)
        if self._missing and not paused:
            self._make()
            self._write_changed()

    def _choose(self) -> None:
        """Keep the present links, unless they are drained and there is another way."""
        topology, switches = self._topology, self._fabric.switches
        # A break could not be made good while we cannot tell which switches are joined out of our sight.
        kept = [link for link in self.tree if self._inherited or not topology.is_drained(link)]
        parts, chosen = self._parts(kept), kept[:]
        for link in sorted(
            topology.up, key=lambda k: (topology.is_drained(k), k not in self.tree, topology.weight(k), k)
        ):
            one, other = link.switches
            if parts[one] != parts[other] and (link in self.tree or (switches[one].ready and switches[other].ready)):
                parts.union(one, other)
                chosen.append(link)
        self._missing = [link for link in chosen if link not in self.tree]
        for link in self.tree.difference(chosen):
            self._break(link)

    def _parts(self, links: Iterable[Link]) -> UnionFind:
        """The switches that these links join. All inherited ends whose links we have not found may be joined too."""
        parts = UnionFind()
        parts.union(*[port.switch for port in self._inherited])
        for link in links:
            parts.union(*link.switches)
        return parts

    def _make(self) -> None:
        """A switch without a connection cannot confirm a break, so its links are judged by their other ends."""
        switches = self._fabric.switches
        if any(self._topology.is_up(port) and switches[port.switch].ready for port in self._closing):
            return
        # A silent link may return at any moment, to a switch that has lost its rules and takes it for a host's.
        if any(switches[port.switch].ready for port in self._inherited - self._answering):
            return
        parts = self._parts(self.tree | self._leaving)
        parts.union(*[port.switch for port in self._inherited | self._given_up])
        for link in self._missing[:]:
            one, other = link.switches
            if parts[one] != parts[other] and not any(map(self._gates.is_new, link)):
                parts.union(one, other)
                self._missing.remove(link)
                self.tree.add(link)
                self._gates.changed.update(link.switches)

    def _gate(self, port: Port) -> Gate | None:
        link = self._topology.link_at.get(port)
        if link in self.tree or port in self._inherited:
            return Gate.TREE
        if link is None:
            return self._gates.of.get(port)
        return None if self._gates.is_new(port) else Gate.SHUT

    def _write_changed(self) -> None:
        for dpid in sorted(self._gates.changed):
            switch = self._fabric.switches.get(dpid)
            if switch is not None and dpid not in self._unread:
                self._write(switch)
        self._gates.changed.clear()

    def _write(self, switch: Switch) -> None:
        dpid, layout = switch.dpid, self._fabric.layout
        gates = {n: gate for n in sorted(self._topology.ports[dpid]) if (gate := self._gate(Port(dpid, n)))}
        gates = {port.number: Gate.SHUT for port in self._topology.suspects if port.switch == dpid} | gates
        flooded = {number for number, gate in gates.items() if gate in (Gate.HOSTS, Gate.TREE)}
        vlans = {n: self._topology.vlans_of(Port(dpid, n)) if gates[n] is Gate.HOSTS else None for n in sorted(flooded)}
        flows = segment.flood_flows(layout, vlans) if flooded else []
        flows += [flow for gate in gates.items() for flow in segment.gate_flows(layout, *gate)]
        switch.replace(self._flows.get(dpid, ()), flows, "flood")
        closed = {Port(dpid, number): object() for number in self.ports[dpid] - flooded}
        self._flows[dpid], self.ports[dpid] = flows, flooded
        if closed:
            self._closing |= closed
            self._settling.after(switch, [flow.key for flow in flows], lambda: self._closed(closed))

    def _closed(self, ports: dict[Port, object]) -> None:
        gone = {port for port, token in ports.items() if self._closing.get(port) is token}
        for port in gone:
            del self._closing[port]
        self._leaving = {link for link in self._leaving if gone.isdisjoint(link)}
        self._stale = True
