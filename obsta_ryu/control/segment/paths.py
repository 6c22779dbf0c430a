"""Lead unicast to each host along shortest paths, with one rule per host and switch.

A switch may act on an old rule for some time after a new one was sent. So a switch turns to a new next hop only if no
chain of rules, old or new, leads from there back to itself. Some switch always can, and the others follow in steps.
"""

import math
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from obsta_ryu.control.feature import Context, Feature, PortChange, PortKind
from obsta_ryu.control.segment.settling import Settling
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.forwarding import segment
from obsta_ryu.forwarding.route import Hop
from obsta_ryu.forwarding.rules import Flow, Port
from obsta_ryu.forwarding.segment import VlanMac
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

STEP_TIME = 0.05  # seconds between a change's barrier and a change that depends on it
BATCH = 2  # hosts between two looks at the switches' messages
SHUN_TIME = 10.0  # seconds for which paths go around a switch that has refused a flow


@dataclass(slots=True)
class _Destination:
    port: Port | None = None
    outs: dict[int, int] = field(default_factory=dict)  # by switch
    former: dict[int, list[int]] = field(default_factory=dict)  # the ports that a switch may still use


class Paths(Feature):
    follows = ("Slots",)  # so that streams are repaired before the rest of the traffic

    def __init__(self, context: Context, recovery: Recovery) -> None:
        super().__init__(context)
        self._recovery = recovery
        self._settling = Settling(self._fabric, STEP_TIME, "unicast")
        self._destinations: dict[VlanMac, _Destination] = {}
        self._queue: dict[VlanMac, None] = {}
        self._kept_for_unseen = False  # rules have stayed that a switch out of our sight may need
        self._unread: set[int] = set()  # switches with inherited rules, whose hosts we have yet to hear of
        self._shunned: dict[int, float] = {}
        self._avoided: set[int] = set()
        self._toward: dict[int, dict[int, int]] = {}  # by the last switch: each other switch's port, nearest first

    def lead_to(self, host: VlanMac, port: Port | None) -> None:
        """Lead a host's unicast to a port, or with None remove its rules."""
        self._destinations.setdefault(host, _Destination()).port = port
        self._queue[host] = None

    def next_hops(self, last: int) -> dict[int, int]:
        """Returns each switch's port toward one switch. Crossing a switch that takes no rules is the last resort."""
        if last not in self._toward:
            graph, hops = self._topology.graph, self._topology.hops
            penalty = 1 + graph.size("weight") if self._avoided else 0

            def weight(near: int, _: int, link: dict[str, Any]) -> Any:
                return link["weight"] + penalty * (near in self._avoided)

            distances, paths = nx.single_source_dijkstra(graph, last, weight=weight) if last in graph else ({}, {})
            self._toward[last] = {s: hops[s, paths[s][-2]].out.number for s in distances if s != last}
        return self._toward[last]

    def connected(self, one: int, other: int) -> bool:
        return one == other or other in self.next_hops(one)

    def way(self, host: VlanMac, start: Port) -> list[tuple[Port, int]] | None:
        """Returns each switch's port in and port out by the present rules, or None if they do not reach the host."""
        destination, into = self._destinations[host], start
        way: list[tuple[Port, int]] = []
        while (number := destination.outs.get(into.switch)) is not None and len(way) <= len(destination.outs):
            out = Port(into.switch, number)
            way.append((into, number))
            if out == destination.port:
                return way
            if (link := self._topology.link_at.get(out)) is None:
                break
            into = link.b if out == link.a else link.a
        return None

    def leaving_by(self, ports: Set[Port]) -> set[VlanMac]:
        """Returns the hosts for which some switch may still use one of these ports."""
        return {
            host
            for host, each in self._destinations.items()
            if any(number in (each.outs.get(dpid), *each.former.get(dpid, ())) for dpid, number in ports)
        }

    @property
    def settled(self) -> bool:
        return not self._queue and not any(each.former for each in self._destinations.values())

    # What changes the paths

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        self._unread.add(switch.dpid)
        for host, flow in found.paths:
            self._inherit(switch, host, flow)

    def _inherit(self, switch: Switch, host: VlanMac, flow: Flow) -> None:
        """Adopt an earlier run's rule. It is replaced if another version or other settings have changed its form."""
        out = Port(switch.dpid, flow.outputs[0].port)
        self._destinations.setdefault(host, _Destination()).outs[switch.dpid] = out.number
        switch.ensure(ours := segment.path_flow(self._fabric.layout, host, out), "unicast")
        if flow.key != ours.key:
            switch.when_confirmed(lambda: switch.remove(flow.key, "unicast"), "unicast")

    def port_changed(self, change: PortChange) -> None:
        if PortKind.LINK in (change.before, change.after):
            flows = [segment.link_flow(self._fabric.layout, change.port.number)]
            old, new = ((), flows) if change.after is PortKind.LINK else (flows, ())
            self._fabric.switches[change.port.switch].replace(old, new, "unicast")

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        if lost or renewed:
            self._review()

    def switch_opened(self, switch: Switch) -> None:
        self._unread.discard(switch.dpid)
        self._review()

    def switch_lost(self, switch: Switch) -> None:
        self._unread.discard(switch.dpid)
        self._review()

    def next_round(self) -> None:
        now, before = self._fabric.now, self._shunned
        self._shunned = {dpid: until for dpid, until in before.items() if until > now}
        self._shunned |= {dpid: now + SHUN_TIME for dpid, s in self._fabric.switches.items() if not s.takes_flows}
        if self._shunned.keys() != before.keys() or (self._kept_for_unseen and not self._recovery.incomplete):
            self._review()

    def _review(self) -> None:
        self._avoided = self._shunned.keys() | {dpid for dpid, s in self._fabric.switches.items() if not s.ready}
        self._toward.clear()
        self._kept_for_unseen = False
        self._queue |= dict.fromkeys(self._destinations)

    # Changing them

    @property
    def _has_work(self) -> bool:
        return bool(self._queue) and not (self._unread or self._recovery.waiting)

    @property
    def next_deadline(self) -> float:
        return -math.inf if self._has_work else self._settling.next_deadline

    def advance(self) -> None:
        self._settling.advance()
        for _ in range(BATCH):
            if self._has_work:
                host = next(iter(self._queue))
                del self._queue[host]
                self._update(host, self._destinations[host])

    def _update(self, host: VlanMac, destination: _Destination) -> None:
        port, outs = destination.port, destination.outs
        wanted = {} if port is None else {port.switch: port.number} | self.next_hops(port.switch)
        first = not (outs or destination.former)
        for dpid in sorted(outs.keys() - wanted.keys()):
            if self._recovery.incomplete:
                self._kept_for_unseen = True
            else:
                self._turn(host, destination, dpid, None)
        for dpid, number in wanted.items():
            differs = outs.get(dpid) != number and self._fabric.switches[dpid].ready
            if differs and (first or not self._returns(destination, Port(dpid, number))):
                self._turn(host, destination, dpid, number)
            elif differs and dpid in outs and self._leads_to_hosts(Port(dpid, outs[dpid])):
                self._turn(host, destination, dpid, None)  # it has moved, so we relay its frames until this can turn
        if not (port or outs or destination.former):
            del self._destinations[host]

    def _leads_to_hosts(self, port: Port) -> bool:
        return self._topology.is_host_port(port) and port not in self._topology.possible_links

    def _returns(self, destination: _Destination, out: Port) -> bool:
        """Whether a frame that leaves by this port may come back. An inherited rule may use a link that we lack."""
        seen, ahead = set(), [out]
        while ahead:
            if (port := ahead.pop()) == destination.port or self._leads_to_hosts(port):
                continue
            if (dpid := self._topology.peers.get(port, out).switch) == out.switch:
                return True
            if dpid not in seen:
                seen.add(dpid)
                numbers = [destination.outs.get(dpid), *destination.former.get(dpid, ())]
                ahead += [Port(dpid, number) for number in numbers if number is not None]
        return False

    def _turn(self, host: VlanMac, destination: _Destination, dpid: int, number: int | None) -> None:
        switch, key = self._fabric.switches[dpid], segment.path_key(self._fabric.layout, host)
        old = destination.outs.pop(dpid, None)
        if number is None:
            switch.remove(key, "unicast")
        else:
            destination.outs[dpid] = number
            switch.put(segment.path_flow(self._fabric.layout, host, Port(dpid, number)), "unicast")
        if old is None:
            return

        def settled() -> None:
            destination.former[dpid].remove(old)
            if not destination.former[dpid]:
                del destination.former[dpid]
            self._queue[host] = None

        destination.former.setdefault(dpid, []).append(old)
        self._settling.after(switch, [key], settled)
