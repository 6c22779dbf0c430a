"""The priorities of all the app's flows, and the flows of its trees and probes. `segment.py` has the others.

Table 0 classifies arriving frames, and a second table forwards them. There is no table-miss entry: what we do not match
is left to other apps.
"""

from collections.abc import Mapping
from enum import Enum, IntEnum, auto
from ipaddress import IPv4Network
from types import MappingProxyType
from typing import NamedTuple

from obsta_ryu.base.families import FAMILIES, V4, V6, Family
from obsta_ryu.base.groups import Subnet, parts_of
from obsta_ryu.base.protocols import ICMPV6_PROTOCOL, IGMP_PROTOCOL, MLD_TYPES
from obsta_ryu.base.vlans import name_in
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import LLDP
from obsta_ryu.forwarding.rules import CONTROLLER, IN_PORT, TAGGED, VLAN_ID, Flow, FlowKey, Match, Output, Port


class Priority(IntEnum):
    # Table 0
    ADMIT_TUNNEL = 60090
    DROP_TUNNEL = 60080
    BLOCKED_LOOP_PROBE = 60075
    BLOCK_SIGNALS = 60070
    LOOP_MARKER = 60066
    LOOP_PROBE = 60065
    VLAN_IN_USE = 60064
    ROUTER_V3, ROUTER_V2, ROUTER_V1 = 60063, 60062, 60061
    SIGNALS = 60060  # IGMP, MLD and link probes. Above ROOT, since an older report is addressed to its group.
    UNBARRED_BPDU = 60057
    BLOCK_BARRED_VLAN, BARRED_VLAN = 60056, 60055  # below SIGNALS, since probes have no tag
    ROOT = 60050
    BOND_MEMBER = 60045  # below ROOT, so that a root of an earlier run without the bond keeps its stream
    BLOCK_DATA = 60040
    NEW_SOURCE = 60025
    # Table 0, below other apps' rules and above their table-miss entry
    BLOCK_STACKED_TAGS, STACKED_TAGS = 7, 6
    UNTAGGED_ONLY = STACKED_TAGS
    PIM = BPDU = 5
    HOST_DETAIL = 4
    KNOWN_SENDER = 3
    BLOCK_NEW_HOST = 2
    FLOOD_STATE = 1
    EARLY_FRAME = 0  # beside a table-miss entry, but with another match
    # The second table
    REPLICA = 60010
    LANE = 60000
    BOND_BPDU_FLOOD, BPDU_FLOOD = 50036, 50035
    NO_FURTHER = 50030
    PATH = 50020
    BLOCK_UNKNOWN_UNICAST = 50010
    BOND_VLAN_FLOOD, BOND_FLOOD = 50007, 50006
    VLAN_FLOOD = 50005
    REST = 50000


class Channel(NamedTuple):
    """What one source sends to one group (RFC 4607)."""

    source: str
    group: str  # the group's name, which includes its VLAN

    def __str__(self) -> str:
        return f"({self.source}, {self.group})"


class Trap(Enum):
    """The kinds of frame that are sent to the controller."""

    PROBE = auto()
    IGMP = auto()  # or MLD
    DATA = auto()
    NEW_HOST = auto()  # its sender is not known on its port
    UNKNOWN_UNICAST = auto()  # the switch has no path to its unicast destination
    COPY = auto()  # we asked to see it, and need not forward it
    BPDU = auto()  # a copy, since it is flooded by rule
    FLOOD_SAMPLE = auto()  # a copy of a flooded frame, while we look for a loop
    WRONG_TAG = auto()  # it has two tags, or one that its port may not use


COPIES = Trap.COPY, Trap.FLOOD_SAMPLE


class Layout(NamedTuple):
    """The settings that the form of the rules depends on."""

    table: int = 1
    unicast: bool = False
    families: tuple[Family, ...] = FAMILIES
    vlans: bool = True
    bpdus: bool = True
    edge_ports: bool = False  # whether there are any
    access: Mapping[Port, int] = MappingProxyType({})  # each access port's VLAN
    bonds: Mapping[Port, tuple[int, ...]] = MappingProxyType({})  # each one's members

    def members(self, port: Port) -> tuple[int, ...]:
        """Returns the numbers by which a port's frames come in: its own, or those of its bond's members."""
        return self.bonds.get(port, (port.number,))

    def is_access(self, port: Port, vlan: int) -> bool:
        """Whether a VLAN's frames have no tag on a port, and one everywhere else."""
        return self.access.get(port) == vlan

    def any_vlan(self, match: Match) -> Match:
        """Restrict a match to the VLANs that we serve: all of them or, without `vlans`, untagged frames."""
        return match if self.vlans else match._replace(vlan_vid=0)

    def in_vlan(self, vlan: int, match: Match) -> Match:
        """Restrict a match to one VLAN. With `vlans`, VLAN 0 includes priority-tagged frames."""
        if vlan:
            return match._replace(vlan_vid=TAGGED | vlan)
        return match._replace(vlan_vid=0, vlan_mask=VLAN_ID if self.vlans else None)


TUNNELLED = Match(eth_dst=addresses.TUNNEL, eth_dst_bits=48 - addresses.ID_BITS)
BPDU = Match(eth_dst=addresses.BPDU, vlan_vid=0)
_PROBE = Match(eth_src=addresses.OWN, eth_type=LLDP)
_LOOP_PROBE = _PROBE._replace(eth_dst=addresses.LOOP_PROBE)
_ANSWER = Output(IN_PORT, eth_dst=addresses.LOOP_PROBE_ANSWER)
# IGMP and MLD. A marker flow uses a family's first match, which for MLD is the query's.
_SIGNALS = {
    V4: [Match(eth_type=V4.eth_type, ip_proto=IGMP_PROTOCOL)],
    V6: [Match(eth_type=V6.eth_type, ip_proto=ICMPV6_PROTOCOL, icmpv6_type=kind) for kind in sorted(MLD_TYPES)],
}
# All groups but the link-local ones, which are left to other apps. That takes many matches, since a flow cannot
# hand a frame on to a flow of lower priority.
_ROUTED = {
    V4: [
        Match(eth_type=V4.eth_type, ip_dst=str(prefix.network_address), ip_dst_mask=str(prefix.netmask))
        for prefix in sorted(IPv4Network(V4.multicast).address_exclude(IPv4Network("224.0.0.0/24")))
    ],
    V6: [  # the scopes 3, 4 to 7, and 8 to 15
        Match(eth_type=V6.eth_type, ip_dst=scope, ip_dst_mask=mask)
        for scope, mask in (("ff03::", "ff0f::"), ("ff04::", "ff0c::"), ("ff08::", "ff08::"))
    ],
}
TO_CONTROLLER = (Output(CONTROLLER),)
# Every app sees every packet-in. A learning switch filters a frame that is addressed to its own sender, and
# would otherwise flood reports and first packets to hosts that never asked for them.
TO_US_ALONE = (Output(CONTROLLER, addresses.MUTED, addresses.MUTED),)
SAMPLE = Output(CONTROLLER, addresses.SAMPLED, addresses.SAMPLED)
ROUTER_PRIORITIES = {1: Priority.ROUTER_V1, 2: Priority.ROUTER_V2, 3: Priority.ROUTER_V3}


def _in_layout(layout: Layout, matches: dict[Family, list[Match]]) -> list[Match]:
    """The matches of the families that we serve, in the VLANs that we serve."""
    return [layout.any_vlan(match) for family in layout.families for match in matches[family]]


def fixed_flows(layout: Layout) -> list[Flow]:
    """The flows that every switch holds, whatever the streams."""
    return [
        Flow(FlowKey(0, Priority.DROP_TUNNEL, TUNNELLED)),
        Flow(FlowKey(0, Priority.LOOP_PROBE, _LOOP_PROBE), (*TO_CONTROLLER, _ANSWER)),
        Flow(FlowKey(0, Priority.SIGNALS, _PROBE), TO_CONTROLLER),
        *(Flow(FlowKey(0, Priority.SIGNALS, match), TO_US_ALONE) for match in _in_layout(layout, _SIGNALS)),
        *(Flow(FlowKey(0, Priority.NEW_SOURCE, match), TO_US_ALONE) for match in _in_layout(layout, _ROUTED)),
        *echo_flows(layout.table),
    ]


def echo_flows(table: int) -> tuple[Flow, Flow]:
    """The flow that sends a link's echo back, and the one that hands the reply to the controller."""
    bounce = (Output(IN_PORT, eth_dst=addresses.ECHO_REPLY),)
    return (
        Flow(FlowKey(table, Priority.LANE, Match(eth_dst=addresses.ECHO)), bounce),
        Flow(FlowKey(table, Priority.LANE, Match(eth_dst=addresses.ECHO_REPLY)), TO_CONTROLLER),
    )


def admit_flow(table: int, port: int) -> Flow:
    """The flow that lets tunnelled frames in from a link."""
    return Flow(FlowKey(0, Priority.ADMIT_TUNNEL, TUNNELLED._replace(in_port=port)), goto=table)


def block_flows(layout: Layout, trap: Trap, port: int) -> list[Flow]:
    """The flows that keep one kind of frame from one port off the controller. Loop probes are still answered."""
    where, priority, matches = {
        Trap.PROBE: (0, Priority.BLOCK_SIGNALS, [_PROBE]),
        Trap.IGMP: (0, Priority.BLOCK_SIGNALS, _in_layout(layout, _SIGNALS)),
        Trap.BPDU: (0, Priority.BLOCK_SIGNALS, [BPDU]),
        Trap.DATA: (0, Priority.BLOCK_DATA, _in_layout(layout, _ROUTED)),
        Trap.NEW_HOST: (0, Priority.BLOCK_NEW_HOST, [layout.any_vlan(Match())]),
        Trap.UNKNOWN_UNICAST: (layout.table, Priority.BLOCK_UNKNOWN_UNICAST, [Match(multicast=False)]),
    }[trap]
    flows = [Flow(FlowKey(where, priority, match._replace(in_port=port))) for match in matches]
    if trap is Trap.PROBE:
        flows.append(Flow(FlowKey(0, Priority.BLOCKED_LOOP_PROBE, _LOOP_PROBE._replace(in_port=port)), (_ANSWER,)))
    return flows


def _marker_flow(layout: Layout, priority: Priority, port: int, subnet: Subnet) -> Flow:
    """A flow that changes nothing for packets. It records a fact on the switch, for the controller's next run."""
    match = layout.in_vlan(subnet.vlan, _SIGNALS[subnet.family][0]._replace(in_port=port))
    return Flow(FlowKey(0, priority, match), TO_US_ALONE)


def router_flow(layout: Layout, port: int, subnet: Subnet, version: int) -> Flow:
    """The marker of a router port, and of the router's IGMP version."""
    return _marker_flow(layout, ROUTER_PRIORITIES[version], port, subnet)


def vlan_flow(layout: Layout, port: int, vlan: int) -> Flow:
    """The marker of a VLAN that is in use on a port."""
    return _marker_flow(layout, Priority.VLAN_IN_USE, port, Subnet(vlan))


def lane_key(table: int, lane: int) -> FlowKey:
    return FlowKey(table, Priority.LANE, Match(eth_dst=addresses.TUNNEL | lane))


def root_flow(layout: Layout, channel: Channel, port: Port, priority_tagged: bool = False) -> Flow:
    """A root's flow, without outputs. On an access port it takes either untagged frames or priority-tagged ones."""
    (vlan, family), address, _ = parts_of(channel.group)
    match = Match(in_port=port.number, eth_type=family.eth_type, ip_src=channel.source, ip_dst=address)
    if layout.is_access(port, vlan):
        return Flow(FlowKey(0, Priority.ROOT, match._replace(vlan_vid=TAGGED * priority_tagged)), access_vlan=vlan)
    return Flow(FlowKey(0, Priority.ROOT, layout.in_vlan(vlan, match)))


def replica_key(table: int, channel: Channel, replica: int) -> FlowKey:
    """The key of a replica's flow.

    The source MAC address alone would do. The other fields tell the next run, and people, whose replica it is.
    """
    (vlan, family), address, _ = parts_of(channel.group)
    match = Match(
        eth_src=addresses.REPLICA | replica,
        eth_type=family.eth_type,
        ip_src=channel.source,
        ip_dst=address,
        vlan_vid=TAGGED | vlan if vlan else None,
    )
    return FlowKey(table, Priority.REPLICA, match)


def channel_of(key: FlowKey, access_vlan: int = 0) -> Channel | None:
    """The channel that a root's or a replica's flow carries. `access_vlan` is that of the frames without a VLAN."""
    match = key.match
    if isinstance(match, Match) and match.ip_src and match.ip_dst and match.ip_dst_mask is None:
        return Channel(match.ip_src, name_in(match.vlan or access_vlan, match.ip_dst))
    return None


def subnet_of(key: FlowKey) -> Subnet:
    """The subnet of a flow that matches one VLAN."""
    assert isinstance(key.match, Match)
    return Subnet(key.match.vlan, V6 if key.match.eth_type == V6.eth_type else V4)


def root_port(key: FlowKey) -> int | None:
    """The ingress port of a root's flow, or None for any other flow."""
    return key.match.in_port if key.priority == Priority.ROOT and isinstance(key.match, Match) else None
