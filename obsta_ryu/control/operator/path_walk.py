"""Walk a packet through the rules that a switch says it holds."""

from typing import Any, NamedTuple

from obsta_ryu.base.groups import group_mac, parts_of
from obsta_ryu.forwarding.addresses import GROUP_BIT
from obsta_ryu.forwarding.pipeline import Channel, Priority
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.rules import TAGGED, Flow, Match, Port, Tables


class Packet(NamedTuple):
    channel: Channel  # for unicast, the two hosts' addresses, the second with its VLAN
    eth_dst: int
    eth_src: int
    access_tag: int | None = None  # on an access port, its `vlan_vid` until a flow gives it the tag of its VLAN

    @classmethod
    def from_source(cls, tree: InstalledTree) -> "Packet":
        root = tree.root_key.match
        access_tag = root.vlan_vid if tree.access_vlan and isinstance(root, Match) else None
        return cls(tree.channel, group_mac(tree.channel.group), 0, access_tag)


class ExpectedPath(NamedTuple):
    """The path that one source's packets are meant to take: each switch's ingress and egress port."""

    source: str
    packet: Packet
    hops: list[tuple[Port, int]]
    losses: str = ""  # what drops some of them on the way


def _matches(match: Match | bytes, in_port: int, packet: Packet) -> bool:
    (vlan, family), address, _ = parts_of(packet.channel.group)
    vlan_vid = (vlan and TAGGED | vlan) if packet.access_tag is None else packet.access_tag
    return (
        isinstance(match, Match)
        and match.in_port in (None, in_port)
        and (match.eth_dst is None or not (match.eth_dst ^ packet.eth_dst) >> 48 - match.eth_dst_bits)
        and match.multicast in (None, bool(packet.eth_dst & GROUP_BIT))
        and match.eth_src in (None, packet.eth_src)
        and (match.vlan_vid is None or match.vlan_vid == vlan_vid & (match.vlan_mask or -1))
        and match.eth_type in (None, family.eth_type)
        and match.ip_proto is None
        and match.ip_src in (None, packet.channel.source)
        and (
            match.ip_dst in (None, address)
            if match.ip_dst is None or match.ip_dst_mask is None
            else family.number(address) & family.number(match.ip_dst_mask) == family.number(match.ip_dst)
        )
    )


def follow(tables: Tables, into: Port, out: int, packet: Packet) -> tuple[dict[str, Any], Packet | None]:
    """Returns what a switch's rules do with a packet, and the packet as it leaves by the port `out`, if it does."""
    flow: Flow | None = None
    table: int | None = 0
    while table is not None:
        matching = [f for f in tables.flows if f.key.table == table and _matches(f.key.match, into.number, packet)]
        flow = max(matching, key=lambda each: each.key.priority, default=None)
        table = flow.goto if flow else None
        if flow and flow.access_vlan:
            packet = packet._replace(access_tag=None)
    outputs = flow.copies({group.key: group for group in tables.groups}) if flow else []
    hop = {
        "switch": into.switch,
        "in_port": into.number,
        "rule": _KINDS.get(flow.key.priority, "other") if flow else "none",
        "group_id": flow.group if flow else None,
        "packets": tables.packets.get(flow.key, 0) if flow else 0,
        "out_ports": [output.port for output in outputs],
    }
    for output in outputs:
        if output.port == out:
            return hop, Packet(packet.channel, output.eth_dst or packet.eth_dst, output.eth_src or packet.eth_src)
    return hop, None


_KINDS: dict[int, str] = {
    Priority.ROOT: "root",
    Priority.REPLICA: "replica",
    Priority.LANE: "tunnel",
    Priority.PATH: "unicast",
}
