"""Flood along one spanning tree, by rules.

A link carries the flood only if both its ends are forwarding. The links for which that may be so never form a cycle:
the tree changes break-before-make, and a link counts until one of its switches has confirmed that its end is blocking.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Set
from functools import partial

from networkx.utils import UnionFind

from obsta_ryu.base.pending import Pending
from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.segment.bpdu_wait import BpduWait
from obsta_ryu.control.segment.host_ports import HostPorts
from obsta_ryu.control.segment.port_states import BLOCKING, DISABLED, FORWARDING, LISTENING
from obsta_ryu.control.segment.settling import Settling
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding import segment
from obsta_ryu.forwarding.route import Hop
from obsta_ryu.forwarding.rules import Flow, Port
from obsta_ryu.forwarding.segment import PortState
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

BREAK_TIME = 0.2  # seconds between a break's barrier and the next make


class Flood(Feature):
    """Keeps the flood tree, and writes the flows for every port's state."""

    follows = ("HostPorts", "BpduWait")  # whose changes of state it writes in the same batch

    def __init__(self, context: Context, host_ports: HostPorts, bpdu_wait: BpduWait, recovery: Recovery) -> None:
        super().__init__(context)
        self.tree: set[Link] = set()
        self.ports: defaultdict[int, set[int]] = defaultdict(set)  # the forwarding ones, by switch
        self._host_ports = host_ports
        self._bpdu_wait = bpdu_wait
        self._recovery = recovery
        self._settling = Settling(self._fabric, BREAK_TIME, "flood")
        self._flows: dict[int, list[Flow]] = {}
        self.sampled: set[int] = set()  # switches that copy the flood to the controller
        self._changed: set[int] = set()  # switches whose flows are to be written
        self._unready: set[int] = set()  # switches with inherited rules, whose ports we have yet to hear of
        self._inherited: set[Port] = set()  # ends of the earlier run's tree, whose links we have yet to find
        self._answering: set[Port] = set()  # such ends that have returned an echo
        self._given_up: set[Port] = set()  # such ends that are leaving, since their links seem dead
        self._leaving_ports: Pending[Port] = Pending()  # told to stop forwarding, but perhaps still at it
        self._leaving_links: set[Link] = set()  # both ends are such ports
        self._missing: list[Link] = []  # what the tree should have and has not
        self._stale = False
        self._paused = False

    @property
    def settled(self) -> bool:
        return (
            self._host_ports.settled and self._bpdu_wait.settled and not (self._stale or self._missing or self._changed)
        )

    def set_sampled(self, dpid: int, sampled: bool) -> None:
        if sampled != (dpid in self.sampled):
            self.sampled ^= {dpid}
            self._changed.add(dpid)

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        dpid = switch.dpid
        self._flows[dpid] = found.flood
        switch.replace((), found.flood, "flood")
        self.ports[dpid] = {number for number, forwarding in found.forwarding.items() if forwarding}
        self._inherited |= {Port(dpid, number) for number in self.ports[dpid] & found.link_ports}
        self._unready.add(dpid)

    def switch_ready(self, switch: Switch) -> None:
        self._unready.discard(switch.dpid)
        self._changed.add(switch.dpid)

    def switch_abandoned(self, switch: Switch) -> None:
        self._unready.discard(switch.dpid)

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
        self._changed.update(link.switches)

    def _break(self, link: Link) -> None:
        if link in self.tree:
            self.tree.remove(link)
            self._leaving_links.add(link)
            self._changed.update(link.switches)

    @property
    def next_deadline(self) -> float:
        return -math.inf if self._changed else self._settling.next_deadline

    def advance(self) -> None:
        self._settling.advance()
        self._changed |= self._host_ports.take_changed_switches() | self._bpdu_wait.take_changed_switches()
        paused = self._recovery.waiting
        if not (self._stale or self._changed or paused != self._paused):
            return
        if not paused:
            dead = self._inherited - self._topology.unverified
            self._changed.update(port.switch for port in dead)
            self._inherited -= dead
            self._given_up |= dead
            if self._stale or self._paused or self._missing:
                self._choose()
        self._stale, self._paused = False, paused
        self._write_changed()
        self._given_up.intersection_update(self._leaving_ports)
        if self._missing and not paused:
            self._make()
            self._write_changed()

    def _choose(self) -> None:
        """Choose the next tree. It keeps the present links, unless they are drained and there is another way."""
        topology, switches = self._topology, self._fabric.switches
        # A break could not be made good while we cannot tell which switches are joined out of our sight.
        kept = [link for link in self.tree if self._inherited or not topology.is_drained(link)]
        components, chosen = self._components(kept), kept[:]
        for link in sorted(
            topology.up, key=lambda k: (topology.is_drained(k), k not in self.tree, topology.weight(k), k)
        ):
            one, other = link.switches
            usable = link in self.tree or (switches[one].ready and switches[other].ready)
            if components[one] != components[other] and usable:
                components.union(one, other)
                chosen.append(link)
        self._missing = [link for link in chosen if link not in self.tree]
        for link in self.tree.difference(chosen):
            self._break(link)

    def _components(self, links: Iterable[Link]) -> UnionFind:
        """Returns the sets of switches that these links join. Inherited ends without a link count as all joined."""
        components = UnionFind()
        components.union(*[port.switch for port in self._inherited])
        for link in links:
            components.union(*link.switches)
        return components

    def _make(self) -> None:
        """Add the missing links that cannot close a cycle, once the breaks are confirmed.

        A switch without a connection cannot confirm a break, so its links are judged by their other ends.
        """
        switches = self._fabric.switches
        if any(self._topology.is_up(port) and switches[port.switch].ready for port in self._leaving_ports):
            return
        # A silent link may return at any moment, to a switch that has lost its rules and takes it for a host's.
        if any(switches[port.switch].ready for port in self._inherited - self._answering):
            return
        components = self._components(self.tree | self._leaving_links)
        components.union(*[port.switch for port in self._inherited | self._given_up])
        for link in self._missing[:]:
            one, other = link.switches
            if components[one] != components[other] and not any(map(self._host_ports.is_new, link)):
                components.union(one, other)
                self._missing.remove(link)
                self.tree.add(link)
                self._changed.update(link.switches)

    def _is_on_tree(self, port: Port) -> bool:
        return self._topology.link_at.get(port) in self.tree or port in self._inherited

    def _state(self, port: Port) -> PortState:
        """Returns the state of any port. That of a link's end follows from the tree."""
        if self._is_on_tree(port):
            return FORWARDING
        if port not in self._topology.link_at:
            return self._host_ports.state(port)
        return LISTENING if self._host_ports.is_new(port) else BLOCKING

    def _write_changed(self) -> None:
        for dpid in sorted(self._changed):
            switch = self._fabric.switches.get(dpid)
            if switch is not None and dpid not in self._unready:
                self._write(switch)
        self._changed.clear()

    def _states(self, dpid: int) -> dict[Port, PortState]:
        """Returns the states of those ports of a switch that need flows."""
        states = {port: BLOCKING for port in self._topology.possible_links if port.switch == dpid}
        for port in (Port(dpid, number) for number in sorted(self._topology.ports[dpid])):
            if (state := self._state(port)) not in (DISABLED, LISTENING):
                states[port] = state
        return states

    def _write(self, switch: Switch) -> None:
        dpid, layout = switch.dpid, self._fabric.layout
        vlans: dict[int, frozenset[int] | None] = {}  # that each forwarding port gets
        entrances = []
        for port, state in self._states(dpid).items():
            to_hosts = not self._is_on_tree(port)
            allowed = self._topology.port_config.vlans_of(port) if to_hosts else None
            entrances += segment.port_state_flows(layout, port, allowed, state, to_hosts)
            if state is FORWARDING and port in self._bpdu_wait.ports:
                entrances += segment.untagged_only_flows(layout, port)
                untagged = frozenset([layout.access.get(port, 0)])
                vlans[port.number] = untagged if allowed is None else untagged & allowed
            elif state is FORWARDING:
                vlans[port.number] = allowed
        # Without the flows for a bond's own frames, the others would send those back into it.
        flooding = vlans or (switch.ready and switch.port_map.bonds)
        flows = (segment.flood_flows(layout, dpid, vlans, dpid in self.sampled) if flooding else []) + entrances
        if from_bonds := [flow for flow in flows if segment.is_from_bond(flow.key) and flow.key not in switch.wanted]:
            switch.replace((), from_bonds, "flood")
            switch.fence("flood")
        switch.replace(self._flows.get(dpid, ()), flows, "flood")
        leaving = [Port(dpid, number) for number in self.ports[dpid] - vlans.keys()]
        self._flows[dpid], self.ports[dpid] = flows, set(vlans)
        callbacks = [self._leaving_ports.expect(port, partial(self._left, port)) for port in leaving]

        def settled() -> None:
            for callback in callbacks:
                callback()
            self._stale = True

        if leaving:
            self._settling.after(switch, [flow.key for flow in flows], settled)

    def _left(self, port: Port) -> None:
        self._leaving_links = {link for link in self._leaving_links if port not in link}
