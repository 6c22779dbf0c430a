"""Why a host does or does not get a group, and what the installed rules do with its packets."""

import contextlib
import ipaddress
from typing import Any, NamedTuple

from obsta_ryu.control.controller import Controller
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Channel, Priority
from obsta_ryu.forwarding.rules import Flow, Match, Output, Port, Tables


class Journey(NamedTuple):
    """The way that one source's packets are meant to take: each switch's port in and port out."""

    channel: Channel
    hops: list[tuple[Port, int]]


class Diagnosis(NamedTuple):
    code: str  # delivered, no-report, no-source, filtered, unreachable, rule-refused, pending or broken
    text: str
    source: str | None = None


def _find_port(controller: Controller, group: str, receiver: str) -> Port | None:
    switch, _, number = receiver.rpartition(":")
    if switch and number.isdecimal():
        return Port(controller.topology.atlas.find(switch), int(number))
    with contextlib.suppress(ValueError):
        ipaddress.IPv4Address(receiver)
        return next((m.port for m in controller.membership.members(group) if receiver in m.hosts), None)
    raise InputError(f"a receiver is a host's address, or SWITCH:PORT, not {receiver!r}")


def diagnose(controller: Controller, group: str, receiver: str) -> list[Diagnosis | Journey]:
    """For each source of the group, what stops it or else the way to check."""
    port, igmp = _find_port(controller, group, receiver), controller.settings.igmp
    if not igmp.routable(group):
        return [Diagnosis("filtered", f"{group} is link-local, outside allowed_groups, or within denied_groups")]
    streams = controller.sources.by_group.get(group, {})
    joined = any(member.port == port for member in controller.membership.members(group))
    if port is None or not (joined or any(port in stream.presumed for stream in streams.values())):
        hint = " (in ssm_range, a join that names no source is ignored)" if igmp.source_specific(group) else ""
        if port in controller.topology.link_at:
            hint = " (that port is a link between switches, where reports are ignored)"
        return [Diagnosis("no-report", f"no report for {group} has been seen from {receiver}{hint}")]
    if not streams:
        return [Diagnosis("no-source", f"no source has sent to {group} yet")]
    findings: list[Diagnosis | Journey] = []
    for source, stream in sorted(streams.items()):
        route = stream.tree.route
        if port in route.receiver_ports():
            path = route.path_to(port.switch)[::-1]
            ins, outs = [route.ingress, *(hop.into for hop in path)], [*(hop.out.number for hop in path), port.number]
            findings.append(Journey(stream.channel, list(zip(ins, outs, strict=True))))
        elif port == stream.ingress:
            findings.append(Diagnosis("filtered", "the source is on the receiver's own port", source))
        elif not controller.topology.is_host_port(port):
            findings.append(Diagnosis("unreachable", "the receiver's port is down, or is no host port", source))
        elif port not in controller.slots.listeners(stream):
            findings.append(Diagnosis("filtered", "the receiver's IGMP filter does not admit this source", source))
        elif stream.slot and port.switch in stream.slot.unreachable:
            findings.append(Diagnosis("unreachable", "there is no path from the source's switch", source))
        elif closed := controller.fabric.closed():
            names = ", ".join(map(controller.topology.atlas.switch_title, sorted(closed)))
            findings.append(
                Diagnosis("rule-refused", f"its path waits for a switch that takes no rules: {names}", source)
            )
        else:
            findings.append(Diagnosis("pending", "its rules are being installed", source))
    return findings


class Packet(NamedTuple):
    channel: Channel
    eth_dst: int
    eth_src: int

    @classmethod
    def from_source(cls, channel: Channel) -> "Packet":
        return cls(channel, addresses.group_mac(channel.group), 0)


def _matches(match: Match | bytes, in_port: int, packet: Packet) -> bool:
    return (
        isinstance(match, Match)
        and match.in_port in (None, in_port)
        and (match.eth_dst is None or not (match.eth_dst ^ packet.eth_dst) >> 48 - match.eth_dst_bits)
        and match.eth_src in (None, packet.eth_src)
        and match.eth_type in (None, addresses.IPV4)
        and match.ip_proto is None
        and match.ipv4_src in (None, packet.channel.source)
        and ipaddress.IPv4Address(packet.channel.group)
        in ipaddress.IPv4Network((match.ipv4_dst, match.ipv4_dst_bits) if match.ipv4_dst else "0.0.0.0/0", False)
    )


def follow(tables: Tables, into: Port, out: int, packet: Packet) -> tuple[dict[str, Any], Packet | None]:
    """What a switch's rules do with a packet, and the packet as it leaves by the port `out`, if it does."""
    flow: Flow | None = None
    table: int | None = 0
    while table is not None:
        matching = [f for f in tables.flows if f.key.table == table and _matches(f.key.match, into.number, packet)]
        flow = max(matching, key=lambda each: each.key.priority, default=None)
        table = flow.goto if flow else None
    outputs: tuple[Output, ...] = flow.outputs if flow else ()
    if flow and flow.group is not None:
        outputs = next((group.outputs for group in tables.groups if group.key == flow.group), ())
    hop = {
        "switch": into.switch,
        "in_port": into.number,
        "rule": _kind(flow),
        "group_id": flow.group if flow else None,
        "packets": tables.packets.get(flow.key, 0) if flow else 0,
        "out_ports": [output.port for output in outputs],
    }
    for output in outputs:
        if output.port == out:
            return hop, Packet(packet.channel, output.eth_dst or packet.eth_dst, output.eth_src or packet.eth_src)
    return hop, None


def _kind(flow: Flow | None) -> str:
    return "none" if flow is None else _KINDS.get(flow.key.priority, "other")


_KINDS: dict[int, str] = {Priority.ROOT: "root", Priority.REPLICA: "replica", Priority.LANE: "tunnel"}
