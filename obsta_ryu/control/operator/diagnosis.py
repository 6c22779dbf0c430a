"""Why a host does or does not get a group, or another host's frames."""

import re
from typing import NamedTuple

from obsta_ryu.base.families import V4, parse_address
from obsta_ryu.base.groups import is_link_local, parts_of, solicited_group
from obsta_ryu.base.vlans import name_in, split_vlan, vlan_title
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.operator.path_walk import ExpectedPath, Packet
from obsta_ryu.control.segment.hosts import Host, RefusedHost
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.rules import Port, split_port
from obsta_ryu.membership.dialects import DIALECTS


class Diagnosis(NamedTuple):
    code: str  # one of those that docs/guides/troubleshooting.md lists
    text: str
    source: str | None = None


class _Name(NamedTuple):
    """A host as a user has named it: by its port, MAC address or IP address, and perhaps by its VLAN."""

    text: str
    vlan: int | None
    port: Port | None = None
    mac: int | None = None
    address: str | None = None

    @classmethod
    def parse(cls, controller: Controller, text: str, role: str) -> "_Name":
        """Read a name. `role` starts the error message, and says what the text should have been."""
        vlan, rest = (None, text) if re.fullmatch(r"\w+:\w+", text) else split_vlan(text)
        if re.fullmatch(r"([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}", rest):
            return cls(text, vlan, mac=int(rest.replace(":", ""), 16))
        if address := parse_address(rest):
            return cls(text, vlan, address=address)
        if named := split_port(rest):
            port = Port(controller.topology.inventory.find(named[0]), named[1])
            return cls(text, vlan, port=controller.topology.port_config.logical(port))
        raise InputError(f"{role} a host's address, or SWITCH:PORT, not {text!r}")

    def fits(self, host: Host | RefusedHost) -> bool:
        named = host.port == self.port or host.name.mac == self.mac or (host.address or "") == self.address
        return named and self.vlan in (None, host.name.vlan)

    def ipv6_port(self, controller: Controller, vlan: int | None) -> Port | None:
        """Find the one port that has joined the address's solicited-node group, in a VLAN or in any.

        A report's own sender does not help, since MLD comes from a link-local address.
        """
        if not (self.address and ":" in self.address):
            return None
        groups = [
            solicited_group(each, self.address) for each in ((0, *controller.vlans.in_use) if vlan is None else [vlan])
        ]
        ports = {member.port for group in groups for member in controller.membership.members(group)}
        return ports.pop() if len(ports) == 1 else None

    def host(self, controller: Controller, vlan: int) -> Host | None:
        """Find the learnt host of this name. If it is in several VLANs, prefer this one."""
        name = self._replace(port=self.port or self.ipv6_port(controller, self.vlan))
        hosts = filter(name.fits, controller.hosts.by_mac.values())
        return max(hosts, key=lambda each: (each.name.vlan == vlan, each.heard_at), default=None)


def diagnose(controller: Controller, group: str, receiver: str) -> list[Diagnosis | ExpectedPath]:
    """Returns for each source of a group what keeps it from a receiver, or else the path to check."""
    name, members = _Name.parse(controller, receiver, "a receiver is"), controller.membership.members(group)
    subnet, topology = parts_of(group).subnet, controller.topology
    if name.vlan not in (None, subnet.vlan):
        raise InputError(f"{receiver} and {group} are in different VLANs")
    port = name.port or next((member.port for member in members if name.address in member.hosts), None)
    port = port or name.ipv6_port(controller, subnet.vlan) or name.ipv6_port(controller, None)
    if port is None and (host := name.host(controller, subnet.vlan)):
        port = host.port
    if port and port not in topology.link_at and (text := topology.port_config.why_not_allowed(port, subnet.vlan)):
        return [Diagnosis("filtered", text)]
    if is_link_local(group) and not controller.settings.igmp.why_left(subnet):
        return [_flooded(controller, name, port, subnet.vlan)]
    if why := controller.settings.igmp.why_not_routed(group):
        return [Diagnosis("filtered", why)]
    streams = controller.sources.by_group.get(group, {})
    joined = port in topology.router_ports.get(subnet, ()) or any(member.port == port for member in members)
    if port is None or not (joined or any(port in stream.presumed for stream in streams.values())):
        hint = _why_no_report(controller, group, name, port)
        return [Diagnosis("no-report", f"no report for {group} has been seen from {receiver}{hint and f' ({hint})'}")]
    if not streams and controller.recovery.waiting:
        return [Diagnosis("pending", "the controller is still taking over, and has not yet adopted any stream")]
    if not streams:
        return [Diagnosis("no-source", f"no source has sent to {group} yet{_why_no_source(controller, group)}")]
    return [_served(controller, stream, port) for _, stream in sorted(streams.items())]


def _in_other_vlans(controller: Controller, group: str) -> list[str]:
    """Returns the names of the groups that have the same address in other VLANs."""
    names = (name_in(vlan, parts_of(group).address) for vlan in (0, *sorted(controller.vlans.in_use)))
    return [name for name in names if name != group]


def _refusals(controller: Controller, group: str) -> dict[Port, str]:
    refusals = controller.vlans.refusals.items()
    return {port: text for port, (vlan, text) in refusals if vlan == parts_of(group).subnet.vlan}


def _why_no_report(controller: Controller, group: str, name: _Name, port: Port | None) -> str:
    if port in controller.topology.link_at:
        return "that port is a link between switches, where reports are ignored"
    for where, text in _refusals(controller, group).items():
        if port in (None, where):
            return text
    for other in _in_other_vlans(controller, group):
        if any(member.port == port or name.address in member.hosts for member in controller.membership.members(other)):
            return f"it has joined {other}, which is in another VLAN"
    if port is None and ":" in (name.address or ""):
        return "MLD does not tell on which port that address is: name the port"
    if controller.settings.igmp.source_specific(group):
        return "in ssm_range, a join that names no source is ignored"
    return "if a router is there, name its port in router_ports" if name.port else ""


def _why_no_source(controller: Controller, group: str) -> str:
    if others := [name for name in _in_other_vlans(controller, group) if name in controller.sources.by_group]:
        return f" (one sends to {others[0]}, which is in another VLAN)"
    if refused := _refusals(controller, group):
        return f" ({refused[min(refused)]})"
    if asked := sorted(router.port for router in controller.routers if group in router.proxy.merged_membership):
        return f", though we have reported it to {', '.join(map(controller.topology.inventory.port_title, asked))}"
    if parts_of(group).subnet in controller.topology.router_ports:
        return ""
    return " (for one behind a router that is not yet learnt, set router_ports)"


def _served(controller: Controller, stream: Stream, port: Port) -> Diagnosis | ExpectedPath:
    source, route = stream.channel.source, stream.tree.route
    if stream.tree.inherited and port in stream.tree.inherited.receivers:
        return Diagnosis("pending", "it is left to an earlier run's rules, until they can be replaced safely", source)
    if port in route.receiver_ports():
        path = route.path_to(port.switch)[::-1]
        ins, outs = [route.ingress, *(hop.into for hop in path)], [*(hop.out.number for hop in path), port.number]
        hops = list(zip(ins, outs, strict=True))
        return ExpectedPath(source, Packet.from_source(stream.tree), hops, _losses(controller, stream, port))
    return _not_served(controller, stream, port)


def _losses(controller: Controller, stream: Stream, port: Port) -> str:
    """Say why some packets may be lost though the rules are right."""
    admission, path = controller.admission, stream.tree.route.path_to(port.switch)[::-1]
    arcs = [*((hop.into.switch, hop.out.switch) for hop in path), (port, port.switch)]
    causes = [admission.describe(arc) for arc in arcs if arc in admission.overloaded]
    if stream.policed:
        declared = f"the source has sent more than its declared {stream.reservation.rate:g} Mbit/s"
        causes.insert(0, f"{declared}, and its meter has dropped {stream.policed} packets")
    return "; ".join(causes)


def _not_served(controller: Controller, stream: Stream, port: Port) -> Diagnosis:
    source, topology = stream.channel.source, controller.topology
    if port == stream.ingress:
        return Diagnosis("filtered", "the source is on the receiver's own port", source)
    if not topology.is_host_port(port):
        return Diagnosis("unreachable", "the receiver's port is down, or is no host port", source)
    if port not in (listeners := controller.listeners.of(stream)):
        if twin := controller.listeners.twin_of(stream, port, listeners):
            text = f"it leads to the same hosts as {topology.inventory.port_title(twin)}, which has the stream"
            return Diagnosis("held", text, source)
        if port in topology.router_ports.get(stream.subnet, ()):
            return Diagnosis("filtered", "it comes from a router port, and goes to another only on a join", source)
        protocol = DIALECTS[stream.subnet.family].name
        return Diagnosis("filtered", f"the receiver's {protocol} filter does not admit this source", source)
    return why_waiting(controller, stream, port)


def why_waiting(controller: Controller, stream: Stream, port: Port) -> Diagnosis:
    """Say why a port that should get a stream is not on its tree."""
    source, topology = stream.channel.source, controller.topology
    if text := controller.admission.why_waiting(stream, port):
        return Diagnosis("no-capacity", text, source)
    if stream.slot and port.switch in stream.slot.unreachable:
        return Diagnosis("unreachable", "there is no path from the source's switch", source)
    if closed := controller.fabric.closed:
        names = ", ".join(map(topology.inventory.switch_title, sorted(closed)))
        return Diagnosis("rule-refused", f"its path waits for a switch that takes no rules: {names}", source)
    return Diagnosis("pending", "its rules are being installed", source)


def _flooded(controller: Controller, name: _Name, port: Port | None, vlan: int) -> Diagnosis:
    if port is None:
        return Diagnosis("no-host", f"link-local groups are flooded, but {name.text} is not known: name its port")
    if closed := _not_forwarding(controller, port):
        return closed
    title = controller.topology.inventory.port_title(port)
    if port in controller.bpdu_wait.ports and vlan != controller.topology.port_config.access.get(port, 0):
        return Diagnosis("held", f"{title} floods no tagged frame until a neighbour's spanning tree has had its time")
    return Diagnosis("flooded", f"link-local groups are flooded, and {title} is in the flood")


def _not_forwarding(controller: Controller, port: Port) -> Diagnosis | None:
    title = controller.topology.inventory.port_title(port)
    if not controller.topology.is_host_port(port):
        return Diagnosis("unreachable", f"{title} is down, or is no host port")
    if not controller.host_ports.is_forwarding(port):
        return Diagnosis("held", f"{title} is kept out of the flood: {controller.host_ports.explain(port)}")
    return None


def diagnose_unicast(controller: Controller, source: str, receiver: str) -> list[Diagnosis | ExpectedPath]:
    start = _Name.parse(controller, source, "a path walk starts at a multicast group,")
    names = start, _Name.parse(controller, receiver, "a receiver is")
    if not controller.settings.unicast:
        raise InputError(f"{source} is not a multicast group, and the setting unicast is off")
    one = start.host(controller, names[1].vlan or 0)
    hosts = one, (other := names[1].host(controller, one.name.vlan if one else 0))
    if one is None or other is None:
        return [_unknown(controller, name) for name, host in zip(names, hosts, strict=True) if host is None]
    if (vlan := one.name.vlan) != other.name.vlan:
        text = f"{source} is in {vlan_title(vlan)}, and {receiver} in {vlan_title(other.name.vlan)}"
        return [Diagnosis("filtered", text, source)]
    if one.port == other.port:
        return [Diagnosis("filtered", "both hosts are on one port, so their frames do not need us", source)]
    if way := controller.paths.way(other.name, one.port):
        ends = Channel(one.address or V4.unspecified, name_in(vlan, other.address or V4.unspecified))
        access_tag = 0 if controller.fabric.layout.is_access(one.port, vlan) else None
        return [ExpectedPath(source, Packet(ends, other.name.mac, one.name.mac, access_tag), way)]
    if controller.paths.connected(other.port.switch, one.port.switch):
        return [Diagnosis("pending", "its rules are being installed, or wait for a switch that takes none", source)]
    return [Diagnosis("unreachable", "there is no path from the source's switch", source)]


def _unknown(controller: Controller, name: _Name) -> Diagnosis:
    if refused := next(filter(name.fits, reversed(controller.hosts.refusals.values())), None):
        where = controller.topology.inventory.port_title(refused.port)
        return Diagnosis("refused", f"frames from {refused.name} at {where} were dropped: {refused.reason}")
    if name.port in controller.vlans.refusals:
        vlan, text = controller.vlans.refusals[name.port]
        if name.vlan in (None, vlan):
            return Diagnosis("refused", text)
    if ":" in (name.address or "") and not name.ipv6_port(controller, name.vlan):
        return Diagnosis("no-host", f"MLD does not tell on which port {name.text} is: name the port")
    closed = _not_forwarding(controller, name.port) if name.port else None
    return closed or Diagnosis("no-host", f"no host is known as {name.text}: it is learnt from its first frame")
