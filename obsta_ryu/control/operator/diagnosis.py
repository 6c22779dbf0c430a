"""Why a host does or does not get a group, or another host's frames."""

import contextlib
import ipaddress
import re
from typing import NamedTuple

from obsta_ryu.control.controller import Controller
from obsta_ryu.control.operator.path_walk import Journey, Packet
from obsta_ryu.control.segment.hosts import RefusedHost, Station
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.addresses import mac_text
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.rules import Port, split_port
from obsta_ryu.membership.packets import NO_ADDRESS
from obsta_ryu.membership.settings import is_link_local


class Diagnosis(NamedTuple):
    code: str  # one of those in docs/operations.md
    text: str
    source: str | None = None


class _Name(NamedTuple):
    """A host as a user has named it: by one of these."""

    text: str
    port: Port | None = None
    mac: int | None = None
    address: str | None = None

    @classmethod
    def parse(cls, controller: Controller, text: str, role: str) -> "_Name":
        """`role` says what the text should have been."""
        if re.fullmatch(r"([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}", text):
            return cls(text, mac=int(text.replace(":", ""), 16))
        if named := split_port(text):
            return cls(text, port=Port(controller.topology.atlas.find(named[0]), named[1]))
        with contextlib.suppress(ValueError):
            return cls(text, address=str(ipaddress.IPv4Address(text)))
        raise InputError(f"{role} a host's address, or SWITCH:PORT, not {text!r}")

    def fits(self, host: Station | RefusedHost) -> bool:
        return host.port == self.port or host.mac == self.mac or (host.address or "") == self.address

    def host(self, controller: Controller) -> Station | None:
        return max(filter(self.fits, controller.hosts.by_mac.values()), key=lambda each: each.heard_at, default=None)


def diagnose(controller: Controller, group: str, receiver: str) -> list[Diagnosis | Journey]:
    """For each source of the group, what stops it or else the way to check."""
    name, members = _Name.parse(controller, receiver, "a receiver is"), controller.membership.members(group)
    port = name.port or next((member.port for member in members if name.address in member.hosts), None)
    if port is None and (host := name.host(controller)):
        port = host.port
    if is_link_local(group):
        return [_flooded(controller, name, port)]
    if not controller.settings.igmp.routable(group):
        return [Diagnosis("filtered", f"{group} is outside allowed_groups, or within denied_groups")]
    streams = controller.sources.by_group.get(group, {})
    joined = port in controller.topology.router_ports or any(member.port == port for member in members)
    if port is None or not (joined or any(port in stream.presumed for stream in streams.values())):
        hint = " (in ssm_range, a join that names no source is ignored)"
        if port in controller.topology.link_at:
            hint = " (that port is a link between switches, where reports are ignored)"
        elif not controller.settings.igmp.source_specific(group):
            hint = " (if a router is there, name its port in router_ports)" if name.port else ""
        return [Diagnosis("no-report", f"no report for {group} has been seen from {receiver}{hint}")]
    if not streams:
        return [Diagnosis("no-source", f"no source has sent to {group} yet{_routers_asked(controller, group)}")]
    return [_served(controller, stream, port) for _, stream in sorted(streams.items())]


def _routers_asked(controller: Controller, group: str) -> str:
    asked = [port for port, router in sorted(controller.routers.by_port.items()) if group in router.proxy.wishes]
    if asked:
        return f", though we have reported it to {', '.join(map(controller.topology.atlas.port_title, asked))}"
    return "" if controller.routers.by_port else " (for one behind a router that is not yet learnt, set router_ports)"


def _served(controller: Controller, stream: Stream, port: Port) -> Diagnosis | Journey:
    source, route = stream.channel.source, stream.tree.route
    if port in route.receiver_ports():
        path = route.path_to(port.switch)[::-1]
        ins, outs = [route.ingress, *(hop.into for hop in path)], [*(hop.out.number for hop in path), port.number]
        hops = list(zip(ins, outs, strict=True))
        return Journey(source, Packet.from_source(stream.channel), hops, _losses(controller, stream, port))
    return _not_served(controller, stream, port)


def _losses(controller: Controller, stream: Stream, port: Port) -> str:
    """Why some packets may be lost though the rules are right."""
    admission, path = controller.admission, stream.tree.route.path_to(port.switch)[::-1]
    arcs = [*((hop.into.switch, hop.out.switch) for hop in path), (port, port.switch)]
    causes = [admission.describe(arc) for arc in arcs if arc in admission.overloaded]
    if stream.policed:
        declared = f"the source has sent more than its declared {stream.claim.rate:g} Mbit/s"
        causes.insert(0, f"{declared}, and its meter has dropped {stream.policed} packets")
    return "; ".join(causes)


def _not_served(controller: Controller, stream: Stream, port: Port) -> Diagnosis:
    source, topology = stream.channel.source, controller.topology
    if port == stream.ingress:
        return Diagnosis("filtered", "the source is on the receiver's own port", source)
    if not topology.is_host_port(port):
        return Diagnosis("unreachable", "the receiver's port is down, or is no host port", source)
    if port not in controller.slots.listeners(stream):
        if port in topology.router_ports:
            return Diagnosis("filtered", "it comes from a router port, and goes to another only on a join", source)
        return Diagnosis("filtered", "the receiver's IGMP filter does not admit this source", source)
    return why_waiting(controller, stream, port)


def why_waiting(controller: Controller, stream: Stream, port: Port) -> Diagnosis:
    """For a port that should get a stream, and is not on its tree."""
    source, topology = stream.channel.source, controller.topology
    if text := controller.admission.why_waiting(stream, port):
        return Diagnosis("no-capacity", text, source)
    if stream.slot and port.switch in stream.slot.unreachable:
        return Diagnosis("unreachable", "there is no path from the source's switch", source)
    if closed := controller.fabric.closed:
        names = ", ".join(map(topology.atlas.switch_title, sorted(closed)))
        return Diagnosis("rule-refused", f"its path waits for a switch that takes no rules: {names}", source)
    return Diagnosis("pending", "its rules are being installed", source)


def _flooded(controller: Controller, name: _Name, port: Port | None) -> Diagnosis:
    if port is None:
        return Diagnosis("no-host", f"link-local groups are flooded, but {name.text} is not known: name its port")
    text = f"link-local groups are flooded, and {controller.topology.atlas.port_title(port)} is in the flood"
    return _closed(controller, port) or Diagnosis("flooded", text)


def _closed(controller: Controller, port: Port) -> Diagnosis | None:
    title = controller.topology.atlas.port_title(port)
    if not controller.topology.is_host_port(port):
        return Diagnosis("unreachable", f"{title} is down, or is no host port")
    if not controller.gates.is_open(port):
        return Diagnosis("held", f"{title} is kept out of the flood: {controller.gates.explain(port)}")
    return None


def diagnose_unicast(controller: Controller, source: str, receiver: str) -> list[Diagnosis | Journey]:
    start = _Name.parse(controller, source, "a path walk starts at a multicast group,")
    names = start, _Name.parse(controller, receiver, "a receiver is")
    if not controller.settings.unicast:
        raise InputError(f"{source} is not a multicast group, and the setting unicast is off")
    hosts = [name.host(controller) for name in names]
    one, other = hosts
    if one is None or other is None:
        return [_unknown(controller, name) for name, host in zip(names, hosts, strict=True) if host is None]
    if one.port == other.port:
        return [Diagnosis("filtered", "both hosts are on one port, so their frames do not need us", source)]
    if way := controller.paths.way(other.mac, one.port):
        packet = Packet(Channel(one.address or NO_ADDRESS, other.address or NO_ADDRESS), other.mac, one.mac)
        return [Journey(source, packet, way)]
    if controller.paths.connected(other.port.switch, one.port.switch):
        return [Diagnosis("pending", "its rules are being installed, or wait for a switch that takes none", source)]
    return [Diagnosis("unreachable", "there is no path from the source's switch", source)]


def _unknown(controller: Controller, name: _Name) -> Diagnosis:
    if refused := next(filter(name.fits, reversed(controller.hosts.refusals.values())), None):
        where = controller.topology.atlas.port_title(refused.port)
        return Diagnosis("refused", f"frames from {mac_text(refused.mac)} at {where} were dropped: {refused.reason}")
    closed = _closed(controller, name.port) if name.port else None
    return closed or Diagnosis("no-host", f"no host is known as {name.text}: it is learnt from its first frame")
