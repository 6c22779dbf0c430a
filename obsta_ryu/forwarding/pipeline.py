"""Every kind of flow that the app installs, and how they rank.

Table 0 sorts arriving frames. A second table, which only frames from links can reach, holds the lanes and
the replicas. There is no table-miss entry: what we do not match is left to other apps.
"""

from enum import Enum, IntEnum
from typing import NamedTuple

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import IGMP, IPV4, LLDP
from obsta_ryu.forwarding.rules import CONTROLLER, IN_PORT, Flow, FlowKey, Match, Output


class Priority(IntEnum):
    # Table 0
    ADMIT_TUNNEL = 60090
    DROP_TUNNEL = 60080
    BLOCK_SIGNALS = 60070
    SIGNALS = 60060  # above ROOT, since an IGMPv2 report is addressed to its group
    ROOT = 60050
    BLOCK_DATA = 60040
    LINK_LOCAL = 60030
    NEW_SOURCE = 60020
    # The tunnel table
    REPLICA = 60010
    LANE = 60000


class Channel(NamedTuple):
    """What one source sends to one group (RFC 4607)."""

    source: str
    group: str

    def __str__(self) -> str:
        return f"({self.source}, {self.group})"


class Trap(Enum):
    """The kinds of frame that are sent to the controller."""

    PROBE = (Priority.BLOCK_SIGNALS, Match(eth_src=addresses.OWN, eth_type=LLDP))
    IGMP = (Priority.BLOCK_SIGNALS, Match(eth_type=IPV4, ip_proto=IGMP))
    DATA = (Priority.BLOCK_DATA, Match(eth_type=IPV4, ipv4_dst="224.0.0.0", ipv4_dst_bits=4))

    def __init__(self, block_priority: int, match: Match) -> None:
        self.block_priority = block_priority
        self.match = match


TUNNELLED = Match(eth_dst=addresses.TUNNEL, eth_dst_bits=48 - addresses.ID_BITS)
_LINK_LOCAL = Match(eth_type=IPV4, ipv4_dst="224.0.0.0", ipv4_dst_bits=24)
_TO_CONTROLLER = (Output(CONTROLLER),)
# Every app sees every packet-in. A learning switch filters a frame that is addressed to its own sender, and
# would otherwise flood reports and first packets to hosts that never asked for them.
_TO_US_ALONE = (Output(CONTROLLER, addresses.MUTED, addresses.MUTED),)
SAMPLE = Output(CONTROLLER, addresses.SAMPLED, addresses.SAMPLED)


def fixed_flows(table: int) -> list[Flow]:
    """What every switch holds, whatever the groups."""
    bounce = (Output(IN_PORT, eth_dst=addresses.ECHO_REPLY),)
    return [
        Flow(FlowKey(0, Priority.DROP_TUNNEL, TUNNELLED)),
        Flow(FlowKey(0, Priority.SIGNALS, Trap.PROBE.match), _TO_CONTROLLER),
        Flow(FlowKey(0, Priority.SIGNALS, Trap.IGMP.match), _TO_US_ALONE),
        # Never routed by us. Other apps get it unchanged, as from a table miss.
        Flow(FlowKey(0, Priority.LINK_LOCAL, _LINK_LOCAL), _TO_CONTROLLER),
        Flow(FlowKey(0, Priority.NEW_SOURCE, Trap.DATA.match), _TO_US_ALONE),
        Flow(FlowKey(table, Priority.LANE, Match(eth_dst=addresses.ECHO)), bounce),
        Flow(FlowKey(table, Priority.LANE, Match(eth_dst=addresses.ECHO_REPLY)), _TO_CONTROLLER),
    ]


def admit_flow(table: int, port: int) -> Flow:
    """Let tunnelled frames in from a link."""
    return Flow(FlowKey(0, Priority.ADMIT_TUNNEL, TUNNELLED._replace(in_port=port)), goto=table)


def block_flow(trap: Trap, port: int) -> Flow:
    """Keep one kind of frame from one port away from the controller."""
    return Flow(FlowKey(0, trap.block_priority, trap.match._replace(in_port=port)))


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
