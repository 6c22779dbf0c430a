"""Decode the rules that an earlier run has left on a switch, once, for all who take them over."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_ryu.base.groups import Subnet
from obsta_ryu.forwarding import addresses, segment
from obsta_ryu.forwarding.pipeline import ROUTER_PRIORITIES, SAMPLE, Channel, Priority, channel_of, subnet_of
from obsta_ryu.forwarding.rules import PROTECTED, TAGGED, Entry, Flow, Group, Key, Match, Output
from obsta_ryu.forwarding.segment import VlanMac

_ROUTER_VERSIONS: dict[int, int] = {priority: version for version, priority in ROUTER_PRIORITIES.items()}
_SHOW_A_VLAN = Priority.VLAN_IN_USE, Priority.ROOT, Priority.KNOWN_SENDER


class FoundReplica(NamedTuple):
    """A root's or a replica's flow, and its outputs or those of its group."""

    channel: Channel
    flow: Flow
    outputs: tuple[Output, ...]

    @property
    def priority_tagged(self) -> bool:
        """Whether it is a root that takes the priority-tagged frames of an access port."""
        return isinstance(self.flow.key.match, Match) and self.flow.key.match.vlan_vid == TAGGED

    @property
    def host_ports(self) -> tuple[int, ...]:
        return tuple(sorted([output.port for output in self.outputs if output.eth_src == addresses.OWN]))

    @property
    def tunnels(self) -> tuple[Output, ...]:
        return tuple([output for output in self.outputs if output.eth_src != addresses.OWN])


@dataclass(slots=True)
class SwitchSnapshot:
    """One switch's rules, by what they are for. Ports are their numbers."""

    link_ports: set[int] = field(default_factory=set)  # they admit tunnels
    # Streams
    roots: list[tuple[int, FoundReplica]] = field(default_factory=list)  # with their ports
    replicas: dict[int, FoundReplica] = field(default_factory=dict)  # by id
    lanes: dict[int, Flow] = field(default_factory=dict)  # by id
    groups: dict[int, Group] = field(default_factory=dict)
    # The segment
    flood: list[Flow] = field(default_factory=list)  # the flows of the ports' states, and those they lead to
    forwarding: dict[int, bool] = field(default_factory=dict)  # whether each port is in that state
    hosts: dict[int, dict[VlanMac, str | None]] = field(default_factory=dict)  # by port, with their IPv4 addresses
    paths: list[tuple[VlanMac, Flow]] = field(default_factory=list)
    loops: list[tuple[int, int, int]] = field(default_factory=list)  # each marker's port, address and VLAN
    routers: list[tuple[int, Subnet, int]] = field(default_factory=list)  # port, subnet and IGMP version
    vlans: list[tuple[int, int]] = field(default_factory=list)  # port and VLAN, the surest sign of its use first

    @classmethod
    def decode(cls, entries: list[Entry], table: int, bond_of: Mapping[int, int]) -> "SwitchSnapshot":
        """Sort a switch's entries by what they are for. `table` and `bond_of` are this run's second table and bonds."""
        found = cls(groups={entry.key: entry for entry in entries if isinstance(entry, Group)})
        flows = [entry for entry in entries if isinstance(entry, Flow)]
        for flow in sorted(flows, key=lambda flow: -flow.key.priority):
            if isinstance(match := flow.key.match, Match):
                if flow.key.table:
                    found._add_onward(flow, match, flow.key.table == table)
                elif match.in_port:
                    found._add_entrance(flow, match, bond_of.get(match.in_port, match.in_port))
        return found

    def _add_entrance(self, flow: Flow, match: Match, port: int) -> None:
        priority = flow.key.priority
        if priority in _SHOW_A_VLAN and flow.vlan:
            self.vlans.append((port, flow.vlan))
        if priority == Priority.ADMIT_TUNNEL:
            self.link_ports.add(port)
        elif priority == Priority.ROOT and (channel := channel_of(flow.key, flow.access_vlan)):
            self.roots.append((port, FoundReplica(channel, flow, outputs_of(flow, self.groups))))
        elif priority == Priority.FLOOD_STATE:
            self.flood.append(flow)
            self.forwarding[port] = self.forwarding.get(port) or segment.is_forwarding(flow)
        elif segment.takes_bpdus(flow.key) and flow.goto is not None:
            self.flood.append(flow)
        elif priority in (Priority.KNOWN_SENDER, Priority.HOST_DETAIL) and match.eth_src:
            hosts, name = self.hosts.setdefault(port, {}), VlanMac(flow.vlan, match.eth_src)
            hosts[name] = match.ip_src or hosts.get(name)
        elif priority == Priority.LOOP_MARKER and match.eth_dst:
            self.loops.append((port, match.eth_dst, match.vlan))
        elif priority in _ROUTER_VERSIONS:
            self.routers.append((port, subnet_of(flow.key), _ROUTER_VERSIONS[priority]))

    def _add_onward(self, flow: Flow, match: Match, in_our_table: bool) -> None:
        priority = flow.key.priority
        if priority == Priority.REPLICA and (channel := channel_of(flow.key)):
            self.replicas[id_in(match.eth_src)] = FoundReplica(channel, flow, outputs_of(flow, self.groups))
        elif priority == Priority.LANE and id_in(match.eth_dst) >= addresses.FIRST_LANE:
            self.lanes[id_in(match.eth_dst)] = flow
        elif segment.is_flood(flow.key):
            self.flood.append(flow)
        elif priority == Priority.PATH and in_our_table and match.eth_dst and len(flow.outputs) == 1:
            self.paths.append((VlanMac(match.vlan, match.eth_dst), flow))

    def all_replicas(self) -> list[FoundReplica]:
        return [*(root for _, root in self.roots), *self.replicas.values()]

    def stream_keys(self) -> Iterator[Key]:
        """Yields the keys of the flows and groups that trees are made of."""
        yield from (replica.flow.key for replica in self.all_replicas())
        yield from (flow.key for flow in self.lanes.values())
        yield from self.groups


def id_in(address: int | None) -> int:
    """Returns the id of the lane or the replica that a MAC address names."""
    return (address or 0) & addresses.ID_MASK


def outputs_of(flow: Flow, groups: Mapping[int, Entry] | Mapping[Key, Entry]) -> tuple[Output, ...]:
    """Returns the outputs of a tree's flow, or of its group. A fast-failover group counts as one output."""
    if flow.group is None:
        return tuple([output for output in flow.outputs if output != SAMPLE])
    if not isinstance(group := groups.get(flow.group), Group):
        return ()
    return (Output(PROTECTED, failover_group=flow.group),) if group.failover else group.outputs
