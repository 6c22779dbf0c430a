"""Find the ports of multicast routers, and tell those routers what our members want.

A router changes nothing for other ports: its queries are not passed on, and we go on querying everywhere else.
"""

import math
from collections.abc import Set
from dataclasses import dataclass, field
from functools import partial

from obsta_ryu.base.agenda import Agenda
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.forwarding import addresses, pipeline, segment
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Entry, Flow, PacketOut, Port
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.membership import Member, Membership
from obsta_ryu.membership.filters import INCLUDE, NONE
from obsta_ryu.membership.packets import NO_ADDRESS
from obsta_ryu.membership.proxy import Proxy
from obsta_ryu.membership.routers import PIM, Sign, read_sign

SHORTEST_TERM = 30.0  # seconds. A router port changes every tree, so a host must not make one come and go quickly.
PIM_COPIES = 20  # from one port in one round. Past that, its PIM is flooded unseen until the next.


@dataclass(slots=True)
class RouterPort:
    proxy: Proxy
    since: float
    static: bool = False
    signs: dict[str, tuple[str, float]] = field(default_factory=dict)  # by kind: the sender, and when it expires
    flows: list[Flow] = field(default_factory=list)


class Routers(Feature):
    def __init__(self, context: Context, membership: Membership[Port], sources: Sources, slots: Slots) -> None:
        super().__init__(context)
        self.by_port: dict[Port, RouterPort] = {}
        self._membership = membership
        self._sources = sources
        self._slots = slots
        self._agenda: Agenda[Port] = Agenda()
        self._pim_copies: dict[Port, int] = {}
        self._open: set[Port] = set()
        self._unheard: set[str] = set()  # groups that we report for receivers whom we cannot hear
        for switch, number in self._settings.parsed_router_ports():
            self._add(Port(self._topology.atlas.find_for("router_ports", switch), number)).static = True

    # Which ports

    def _add(self, port: Port) -> RouterPort:
        proxy = Proxy(self._settings.igmp, addresses.mac_bytes(addresses.OWN), partial(self._members, port))
        router = self.by_port[port] = RouterPort(proxy, self._fabric.now)
        for group in sorted(self._membership.groups()):
            proxy.update(group, self._fabric.now)
        self._topology.router_ports.add(port)
        self._reroute()
        self._wake(port)
        return router

    def _remove(self, port: Port, why: str) -> None:
        self._agenda.discard(port)
        del self.by_port[port]
        self._topology.router_ports.remove(port)
        self._reroute()
        self._journal.note("router", f"{self._topology.atlas.port_title(port)} is no longer a router port: {why}")

    def _reroute(self) -> None:
        for stream in self._sources:
            self._slots.request(stream, "router port")

    def _may_be_router(self, port: Port) -> bool:
        return self._settings.learn_routers or port in self.by_port

    def rules_found(self, switch: Switch, entries: list[Entry]) -> None:
        """An inherited router port lasts until its router has had time to query."""
        igmp, keys = self._settings.igmp, [entry.key for entry in entries if isinstance(entry, Flow)]
        until = self._fabric.now + igmp.robustness * igmp.query_interval + igmp.query_response_interval
        for version, priority in pipeline.ROUTER_PRIORITIES.items():
            for port in [Port(switch.dpid, number) for key in keys if (number := pipeline.port_of(key, priority))]:
                if self._may_be_router(port):
                    router = self.by_port.get(port) or self._add(port)
                    router.signs["restart"] = (NO_ADDRESS, until)
                    router.proxy.expect_version(version, until)
                    self._write(port, router)

    def packet_in(self, arrival: Arrival) -> None:
        port, frame = arrival.port, arrival.frame
        is_pim = arrival.trap is Trap.COPY and port in self._open and frame[23:24] == bytes([PIM])
        if is_pim:
            self._pim_copies[port] = self._pim_copies.get(port, 0) + 1
            if self._pim_copies[port] == PIM_COPIES:
                self._write_pim(port)
        if (
            (is_pim or arrival.trap is Trap.IGMP)
            and not arrival.link
            and (sign := read_sign(frame, self._settings.igmp))
        ):
            self._heard(port, sign)

    def _heard(self, port: Port, sign: Sign) -> None:
        now, title = self._fabric.now, self._topology.atlas.port_title(port)
        if not self._may_be_router(port):
            text = f"{sign.sender} at {title} acts as a router, and is ignored: the port is not in router_ports"
            self._journal.warn("router-ignored", port, text)
            return
        if (router := self.by_port.get(port)) is None:
            if not sign.lasts:
                return
            router = self._add(port)
            self._journal.note("router", f"{title} is a router port: {sign.sender} is there ({sign.kind})")
        sender, until = router.signs.get(sign.kind, (sign.sender, 0.0))
        if sender == sign.sender or until < now + sign.lasts:
            router.signs[sign.kind] = (sign.sender, now + sign.lasts)
        router.signs.pop("restart", None)
        router.proxy.router = sign.sender
        if sign.query:
            router.proxy.heard(sign.query, now, sign.lasts)
        self._write(port, router)
        self._wake(port)

    def port_changed(self, change: PortChange) -> None:
        """A router port outlasts a loss of its carrier, as a port's groups do."""
        if (router := self.by_port.get(change.port)) is None:
            return
        if change.after is PortKind.HOST:
            self.reports_missed(change.port)
            self._reroute()
        elif change.after is PortKind.LINK:
            router.signs.clear()
            self._expire(change.port, router, "it is a link")

    def next_round(self) -> None:
        for port, router in list(self.by_port.items()):
            if self._fabric.now >= router.since + SHORTEST_TERM:
                self._expire(port, router, "its router has fallen silent")
        unheard, self._unheard = self._unheard, set()
        self.members_changed(unheard)
        counts, self._pim_copies = self._pim_copies, {}
        for port, count in counts.items():
            if count >= PIM_COPIES:
                self._write_pim(port)

    def _expire(self, port: Port, router: RouterPort, why: str) -> None:
        router.signs = {kind: sign for kind, sign in router.signs.items() if sign[1] > self._fabric.now}
        self._write(port, router)
        if not (router.signs or router.static):
            self._remove(port, why)

    def _write(self, port: Port, router: RouterPort) -> None:
        flows = [pipeline.router_flow(port.number, router.proxy.version(self._fabric.now))] if router.signs else []
        if flows != router.flows:
            self._fabric.switches[port.switch].replace(router.flows, flows, "router")
            router.flows = flows

    def has_hosts(self, port: Port) -> bool:
        return port in self.by_port

    # PIM

    def gate_changed(self, port: Port, is_open: bool) -> None:
        (self._open.add if is_open else self._open.discard)(port)
        self._write_pim(port)

    def _write_pim(self, port: Port) -> None:
        """Where the routers are all set, no other port may send PIM: it could win their election, and stop them."""
        switch, heard = self._fabric.switches.get(port.switch), self._may_be_router(port)
        flow = segment.pim_flow(self._fabric.table, port.number, heard)
        wanted = self._pim_copies.get(port, 0) < PIM_COPIES if heard else bool(self._settings.router_ports)
        if switch and wanted and port in self._open:
            switch.put(flow, "flood")
        elif switch and flow.key in switch.wanted:
            switch.remove(flow.key, "flood")

    # Reports

    def _members(self, router: Port, group: str) -> list[Member]:
        """Those on the router's own port speak for themselves. A receiver that we cannot hear keeps its stream."""
        members, switches = self._membership.members(group), self._fabric.switches
        for source, stream in self._sources.by_group.get(group, {}).items():
            for port in stream.tree.route.receiver_ports() if stream.ingress == router else ():
                if not switches[port.switch].ready or port in stream.presumed:
                    members.append(Member(port, group, INCLUDE, {source}, NONE, 3, static=False))
                    self._unheard.add(group)
        return [member for member in members if member.port != router]

    def members_changed(self, groups: Set[str]) -> None:
        for port, router in self.by_port.items():
            for group in groups:
                router.proxy.update(group, self._fabric.now)
            self._wake(port)

    def reports_missed(self, port: Port) -> None:
        if router := self.by_port.get(port):
            router.proxy.tell_all(self._fabric.now)
            self._wake(port)

    def _wake(self, port: Port) -> None:
        if (deadline := self.by_port[port].proxy.next_deadline) < math.inf:
            self._agenda.set(port, deadline)

    @property
    def next_deadline(self) -> float:
        return self._agenda.next_deadline

    def advance(self) -> None:
        while port := self._agenda.pop_due(self._fabric.now):
            reports = self.by_port[port].proxy.advance(self._fabric.now)
            for frame in reports if self._topology.is_host_port(port) else ():
                self._fabric.switches[port.switch].send(PacketOut((port.number,), frame), "router")
            self._wake(port)
