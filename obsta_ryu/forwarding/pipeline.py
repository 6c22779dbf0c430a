"""How all the app's flows rank, and the flows of its trees and probes. `segment.py` has the others.

Table 0 sorts arriving frames, and a second table sends them on. There is no table-miss entry: what we do not match is
left to other apps.
"""

from enum import Enum, IntEnum, auto
from ipaddress import IPv4Network
from typing import NamedTuple

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import IGMP, IPV4, LLDP
from obsta_ryu.forwarding.rules import CONTROLLER, IN_PORT, Flow, FlowKey, Match, Output


class Priority(IntEnum):
    # Table 0
    ADMIT_TUNNEL = 60090
    DROP_TUNNEL = 60080
    BLOCKED_KNOCK = 60075
    BLOCK_SIGNALS = 60070
    KNOCK = 60065
    ROUTER_V3, ROUTER_V2, ROUTER_V1 = 60063, 60062, 60061
    SIGNALS = 60060  # above ROOT, since an IGMPv2 report is addressed to its group
    ROOT = 60050
    BLOCK_DATA = 60040
    NEW_SOURCE = 60025
    # Table 0, below other apps' rules and above their table-miss entry
    PIM = 5
    HOST_DETAIL = 4
    KNOWN_SENDER = 3
    BLOCK_NEW_HOST = 2
    GATE = 1
    # The second table
    REPLICA = 60010
    LANE = 60000
    NO_FURTHER = 50030
    PATH = 50020
    BLOCK_STRAY = 50010
    REST = 50000


class Channel(NamedTuple):
    """What one source sends to one group (RFC 4607)."""

    source: str
    group: str

    def __str__(self) -> str:
        return f"({self.source}, {self.group})"


class Trap(Enum):
    """The kinds of frame that are sent to the controller."""

    PROBE = auto()
    IGMP = auto()
    DATA = auto()
    NEW_HOST = auto()  # its sender is not known on its port
    STRAY = auto()  # the switch has no path to its unicast destination
    COPY = auto()  # we asked to see it, and need not pass it on


TUNNELLED = Match(eth_dst=addresses.TUNNEL, eth_dst_bits=48 - addresses.ID_BITS)
_PROBE = Match(eth_src=addresses.OWN, eth_type=LLDP)
_KNOCK, _ANSWER = _PROBE._replace(eth_dst=addresses.KNOCK), Output(IN_PORT, eth_dst=addresses.KNOCK_ANSWER)
_IGMP = Match(eth_type=IPV4, ip_proto=IGMP)
# A flow cannot hand a frame on to those below it, so only these 20 prefixes leave link-local groups to other apps.
_ROUTED = [
    Match(eth_type=IPV4, ipv4_dst=str(prefix.network_address), ipv4_dst_bits=prefix.prefixlen)
    for prefix in sorted(IPv4Network("224.0.0.0/4").address_exclude(IPv4Network("224.0.0.0/24")))
]
TO_CONTROLLER = (Output(CONTROLLER),)
# Every app sees every packet-in. A learning switch filters a frame that is addressed to its own sender, and
# would otherwise flood reports and first packets to hosts that never asked for them.
TO_US_ALONE = (Output(CONTROLLER, addresses.MUTED, addresses.MUTED),)
SAMPLE = Output(CONTROLLER, addresses.SAMPLED, addresses.SAMPLED)
ROUTER_PRIORITIES = {1: Priority.ROUTER_V1, 2: Priority.ROUTER_V2, 3: Priority.ROUTER_V3}


def fixed_flows(table: int) -> list[Flow]:
    """What every switch holds, whatever the groups."""
    bounce = (Output(IN_PORT, eth_dst=addresses.ECHO_REPLY),)
    return [
        Flow(FlowKey(0, Priority.DROP_TUNNEL, TUNNELLED)),
        Flow(FlowKey(0, Priority.KNOCK, _KNOCK), (*TO_CONTROLLER, _ANSWER)),
        Flow(FlowKey(0, Priority.SIGNALS, _PROBE), TO_CONTROLLER),
        Flow(FlowKey(0, Priority.SIGNALS, _IGMP), TO_US_ALONE),
        *(Flow(FlowKey(0, Priority.NEW_SOURCE, match), TO_US_ALONE) for match in _ROUTED),
        Flow(FlowKey(table, Priority.LANE, Match(eth_dst=addresses.ECHO)), bounce),
        Flow(FlowKey(table, Priority.LANE, Match(eth_dst=addresses.ECHO_REPLY)), TO_CONTROLLER),
    ]


def admit_flow(table: int, port: int) -> Flow:
    """Let tunnelled frames in from a link."""
    return Flow(FlowKey(0, Priority.ADMIT_TUNNEL, TUNNELLED._replace(in_port=port)), goto=table)


def block_flows(table: int, trap: Trap, port: int) -> list[Flow]:
    """Keep one kind of frame from one port away from the controller. Knocks are still answered."""
    where, priority, matches = {
        Trap.PROBE: (0, Priority.BLOCK_SIGNALS, [_PROBE]),
        Trap.IGMP: (0, Priority.BLOCK_SIGNALS, [_IGMP]),
        Trap.DATA: (0, Priority.BLOCK_DATA, _ROUTED),
        Trap.NEW_HOST: (0, Priority.BLOCK_NEW_HOST, [Match()]),
        Trap.STRAY: (table, Priority.BLOCK_STRAY, [Match(to_many=False)]),
    }[trap]
    flows = [Flow(FlowKey(where, priority, match._replace(in_port=port))) for match in matches]
    if trap is Trap.PROBE:
        flows.append(Flow(FlowKey(0, Priority.BLOCKED_KNOCK, _KNOCK._replace(in_port=port)), (_ANSWER,)))
    return flows


def router_flow(port: int, version: int) -> Flow:
    """It changes nothing for packets. It tells the next controller of a router port, and its version of IGMP."""
    return Flow(FlowKey(0, ROUTER_PRIORITIES[version], _IGMP._replace(in_port=port)), TO_US_ALONE)


def lane_key(table: int, lane: int) -> FlowKey:
    return FlowKey(table, Priority.LANE, Match(eth_dst=addresses.TUNNEL | lane))


def root_key(channel: Channel, port: int) -> FlowKey:
    match = Match(in_port=port, eth_type=IPV4, ipv4_src=channel.source, ipv4_dst=channel.group)
    return FlowKey(0, Priority.ROOT, match)


def replica_key(table: int, channel: Channel, replica: int) -> FlowKey:
    match = Match(eth_src=addresses.REPLICA | replica, eth_type=IPV4, ipv4_src=channel.source, ipv4_dst=channel.group)
    return FlowKey(table, Priority.REPLICA, match)


def channel_of(key: FlowKey) -> Channel | None:
    """The channel that a root's or a replica's flow carries."""
    match = key.match
    if isinstance(match, Match) and match.ipv4_src and match.ipv4_dst and match.ipv4_dst_bits == 32:
        return Channel(match.ipv4_src, match.ipv4_dst)
    return None


def port_of(key: FlowKey, priority: Priority) -> int | None:
    """The port that a flow listens on, if the flow is of the kind that has this priority."""
    return key.match.in_port if key.priority == priority and isinstance(key.match, Match) else None
