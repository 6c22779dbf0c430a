"""Multicast router ports.

A port is a router's for one family in one VLAN. It changes nothing for other ports: its queries are not passed on, and
we go on querying everywhere else.
"""

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass, field
from functools import partial

from obsta_ryu.base.families import V4
from obsta_ryu.base.groups import Subnet, parts_of
from obsta_ryu.base.protocols import PIM
from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.base.vlans import name_in, vlan_title
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.port_settings import parse_router_ports
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding import addresses, pipeline, segment
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Flow, Port
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.membership import Member, Membership, packets
from obsta_ryu.membership.filters import INCLUDE, NONE
from obsta_ryu.membership.proxy import Proxy
from obsta_ryu.membership.routers import RouterMessage, read_router_message

LEAST_LIFETIME = 30.0  # seconds. A router port changes every tree, so a host must not make one come and go quickly.
PIM_COPIES = 20  # PIM packets from one port in one round. Past that, its PIM is flooded without a copy for us.


@dataclass(slots=True, eq=False)
class RouterPort:
    port: Port
    subnet: Subnet
    proxy: Proxy
    since: float
    static: bool = False
    learnt_by: dict[str, tuple[str, float]] = field(default_factory=dict)  # by kind of message: its sender and expiry
    flows: list[Flow] = field(default_factory=list)


class Routers(Feature):
    """Finds the ports of multicast routers, and reports our hosts' merged membership to those routers."""

    follows = ("Vlans",)  # whose flows must bar a port's other VLANs before ours let its PIM in

    def __init__(self, context: Context, membership: Membership[Port], sources: Sources, slots: Slots) -> None:
        super().__init__(context)
        self.by_port: dict[Port, dict[Subnet, RouterPort]] = {}
        self._membership = membership
        self._sources = sources
        self._slots = slots
        self._timers: TimerQueue[RouterPort] = TimerQueue()
        self._pim_copies: dict[Port, int] = {}
        self._forwarding: set[Port] = set()
        self._unheard: set[str] = set()  # groups that we report for receivers whom we cannot hear
        config = self._topology.port_config
        for named, given in parse_router_ports(self._settings.router_ports):
            port = config.find("router_ports", *named)
            vlan = config.access.get(port, 0) if given is None else given
            if why := config.why_not_allowed(port, vlan):
                raise InputError(f"router_ports: {why}")
            for subnet in self._settings.igmp.subnets(vlan):
                self._add(port, subnet).static = True

    def __iter__(self) -> Iterator[RouterPort]:
        return (router for routers in self.by_port.values() for router in routers.values())

    # Which ports

    def _get(self, port: Port, subnet: Subnet) -> RouterPort | None:
        return self.by_port.get(port, {}).get(subnet)

    def _at(self, port: Port) -> list[RouterPort]:
        return list(self.by_port.get(port, {}).values())

    def _add(self, port: Port, subnet: Subnet) -> RouterPort:
        if router := self._get(port, subnet):
            return router
        proxy = Proxy(self._settings.igmp, addresses.mac_bytes(addresses.OWN), subnet, partial(self._members, port))
        router = self.by_port.setdefault(port, {})[subnet] = RouterPort(port, subnet, proxy, self._fabric.now)
        self._topology.router_ports.setdefault(subnet, set()).add(port)
        for group in sorted(self._membership.groups(link_scope=True)):
            if parts_of(group).subnet == subnet:
                proxy.update(group, self._fabric.now)
        self._reroute(subnet)
        self._wake(router)
        return router

    def _remove(self, router: RouterPort, why: str) -> None:
        port, subnet, ports = router.port, router.subnet, self._topology.router_ports
        self._timers.discard(router)
        del self.by_port[port][subnet]
        if not self.by_port[port]:
            del self.by_port[port]
        ports[subnet].remove(port)
        if not ports[subnet]:
            del ports[subnet]
        self._reroute(subnet)
        self._note(router, "is no longer", why)

    def _note(self, router: RouterPort, verb: str, why: str) -> None:
        (vlan, family), title = router.subnet, self._topology.inventory.port_title(router.port)
        which = f" for {family}" * (family is not V4) + f" in {vlan_title(vlan)}" * bool(vlan)
        self._journal.note("router", f"{title} {verb} a router port{which}: {why}")

    def _reroute(self, subnet: Subnet) -> None:
        for stream in self._sources:
            if stream.subnet == subnet:
                self._slots.request(stream, "router port")

    def _may_be_router(self, port: Port, subnet: Subnet) -> bool:
        return self._settings.learn_routers or self._get(port, subnet) is not None

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        """Adopt an earlier run's router ports. Each lasts until its router has had time to query."""
        igmp = self._settings.igmp
        until = self._fabric.now + igmp.membership_interval
        for number, subnet, version in reversed(found.routers):
            port = Port(switch.dpid, number)
            ours = self._topology.port_config.allows(port, subnet.vlan) and not igmp.why_left(subnet)
            if ours and self._may_be_router(port, subnet):
                router = self._add(port, subnet)
                router.learnt_by["restart"] = ("", until)
                router.proxy.expect_version(version, until)
                self._update_flows(router)

    def packet_in(self, arrival: Arrival) -> None:
        port, frame = arrival.port, arrival.frame
        is_pim = (
            arrival.trap is Trap.COPY and port in self._forwarding and (packets.message_type(frame) or [0])[0] == PIM
        )
        if is_pim:
            self._pim_copies[port] = self._pim_copies.get(port, 0) + 1
            if self._pim_copies[port] == PIM_COPIES:
                self._update_pim_flows(port)
        if (
            (is_pim or arrival.trap is Trap.IGMP)
            and not arrival.link
            and arrival.vlan in self._topology.vlans
            and (message := read_router_message(frame, arrival.vlan, is_pim, self._settings.igmp))
        ):
            self._heard(port, Subnet(arrival.vlan, packets.dialect_of(frame).family), message)

    def _heard(self, port: Port, subnet: Subnet, message: RouterMessage) -> None:
        now = self._fabric.now
        if not self._may_be_router(port, subnet):
            name, title = name_in(subnet.vlan, message.sender), self._topology.inventory.port_title(port)
            text = f"{name} at {title} acts as a router, and is ignored: the port is not in router_ports"
            self._journal.warn("router-ignored", port, text)
            return
        if (router := self._get(port, subnet)) is None:
            if not message.hold_time or self._settings.igmp.why_left(subnet):
                return
            router = self._add(port, subnet)
            self._note(router, "is", f"{message.sender} is there ({message.kind})")
        sender, until = router.learnt_by.get(message.kind, (message.sender, 0.0))
        if sender == message.sender or until < now + message.hold_time:
            router.learnt_by[message.kind] = (message.sender, now + message.hold_time)
        router.learnt_by.pop("restart", None)
        router.proxy.router = message.sender
        if message.query:
            router.proxy.heard(message.query, now, message.hold_time)
        self._update_flows(router)
        self._wake(router)

    def port_changed(self, change: PortChange) -> None:
        """Resume a router port that is back, and forget one that is a link. It outlasts a loss of carrier."""
        if change.after is PortKind.HOST:
            self.reports_missed(change.port)
        for router in self._at(change.port):
            if change.after is PortKind.HOST:
                self._reroute(router.subnet)
            elif change.after is PortKind.LINK:
                router.learnt_by.clear()
                self._expire(router, "it is a link")

    def next_round(self) -> None:
        for router in list(self):
            if self._fabric.now >= router.since + LEAST_LIFETIME:
                self._expire(router, "its router has fallen silent")
        unheard, self._unheard = self._unheard, set()
        self.members_changed(unheard)
        counts, self._pim_copies = self._pim_copies, {}
        for port, count in counts.items():
            if count >= PIM_COPIES:
                self._update_pim_flows(port)

    def _expire(self, router: RouterPort, why: str) -> None:
        router.learnt_by = {kind: heard for kind, heard in router.learnt_by.items() if heard[1] > self._fabric.now}
        self._update_flows(router)
        if not (router.learnt_by or router.static):
            self._remove(router, why)

    def _update_flows(self, router: RouterPort) -> None:
        (dpid, number), version = router.port, router.proxy.version(self._fabric.now)
        flows = [pipeline.router_flow(self._fabric.layout, number, router.subnet, version)] if router.learnt_by else []
        if flows != router.flows:
            self._fabric.switches[dpid].replace(router.flows, flows, "router")
            router.flows = flows

    def has_hosts(self, port: Port) -> bool:
        return port in self.by_port

    def needs_vlan(self, vlan: int) -> bool:
        return any(subnet.vlan == vlan for subnet in self._topology.router_ports)

    # PIM

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        (self._forwarding.add if forwarding else self._forwarding.discard)(port)
        self._update_pim_flows(port)

    def _update_pim_flows(self, port: Port) -> None:
        """Install or remove a port's flows for PIM.

        With `router_ports` and without `learn_routers`, no other port may send PIM: it could win the routers' election,
        and stop them.
        """
        if (switch := self._fabric.switches.get(port.switch)) is None:
            return
        heard = self._settings.learn_routers or port in self.by_port
        flows = segment.pim_flows(self._fabric.layout, port, self._topology.port_config.vlans_of(port), heard)
        wanted = self._pim_copies.get(port, 0) < PIM_COPIES if heard else bool(self._settings.router_ports)
        held = [flow for flow in flows if flow.key in switch.wanted]
        switch.replace(held, flows if wanted and port in self._forwarding else (), "flood")

    # Reports

    def _members(self, router: Port, group: str) -> list[Member]:
        """Returns the members to report to a router. Those on its own port speak for themselves.

        A receiver that we cannot hear counts as a member, so that it keeps its stream.
        """
        members, switches = self._membership.members(group), self._fabric.switches
        for source, stream in self._sources.by_group.get(group, {}).items():
            for port in stream.tree.receiver_ports() if stream.ingress == router else ():
                if not switches[port.switch].ready or port in stream.presumed:
                    members.append(Member(port, group, INCLUDE, {source}, NONE, 3, static=False))
                    self._unheard.add(group)
        return [member for member in members if member.port != router]

    def members_changed(self, groups: Set[str]) -> None:
        for group in groups if self.by_port else ():
            subnet = parts_of(group).subnet
            for port in self._topology.router_ports.get(subnet, ()):
                self.by_port[port][subnet].proxy.update(group, self._fabric.now)
                self._wake(self.by_port[port][subnet])

    def reports_missed(self, port: Port) -> None:
        for router in self._at(port):
            router.proxy.report_all(self._fabric.now)
            self._wake(router)

    def _wake(self, router: RouterPort) -> None:
        if (deadline := router.proxy.next_deadline) < math.inf:
            self._timers.set(router, deadline)

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def advance(self) -> None:
        while router := self._timers.pop_due(self._fabric.now):
            port, reports = router.port, router.proxy.advance(self._fabric.now)
            for frame in reports if self._topology.is_host_port(port) else ():
                self._fabric.switches[port.switch].send_frame([port.number], frame, "router")
            self._wake(router)
