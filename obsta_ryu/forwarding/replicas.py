"""A tree as the switches hold it: one replica on the root and on each branch node, bud and leaf."""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from obsta_ryu.base.groups import group_mac, parts_of
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import SAMPLE, Channel, Layout
from obsta_ryu.forwarding.route import Route, Tunnel
from obsta_ryu.forwarding.rules import PROTECTED, Flow, FlowKey, Group, MeterKey, Output, Port
from obsta_ryu.forwarding.segment import in_order
from obsta_ryu.forwarding.shared_rules import FailoverGroup, Lane
from obsta_ryu.forwarding.switch import Switch

ROOT = 0  # the root's replica is matched by its port, and needs no id


class Replica(NamedTuple):
    """One version of a switch's part in a tree, with each tunnel's lane and first hop's fast-failover group."""

    id: int
    key: FlowKey
    group: int | None
    outputs: tuple[Output, ...]
    tunnels: tuple[Tunnel, ...]
    lanes: tuple[Lane, ...]
    failover_groups: tuple[FailoverGroup | None, ...]


class InheritedBranches(NamedTuple):
    """The tunnels from a root that an earlier run has left, where what lies beyond them could not be adopted.

    The root goes on sending into them, until a whole new tree can take their place.
    """

    outputs: tuple[Output, ...]
    receivers: Set[Port]  # every port that they may serve
    replicas: Mapping[int, int]  # the switch of each replica's id, as far as it is known
    route: Route  # as far as it could be followed


class Retired(NamedTuple):
    """A version of a replica that is no longer used, and the version that replaces it on its switch, if any."""

    switch: Switch
    replica: Replica
    successor: Replica | None


class Doubt(NamedTuple):
    """A switch that was lost before it confirmed an edit, and the receivers that its older version may serve."""

    switch: Switch
    ports: set[Port]


@dataclass(slots=True, eq=False)
class InstalledTree:
    """One stream's route and replicas, as they were last committed."""

    channel: Channel
    root_key: FlowKey
    route: Route
    idle_timeout: int
    access_vlan: int = 0  # if the source is on an access port of the stream's VLAN
    replicas: dict[int, Replica] = field(default_factory=dict)  # by switch
    # The replicas whose tunnel goes round a failed link of the route, and the port by which it reaches each
    detoured: Mapping[int, int] = field(default_factory=dict)
    sampled: bool = False  # the root also copies the packets to the controller
    meter: MeterKey | None = None  # on the root's flow
    inherited: InheritedBranches | None = None  # the root feeds these besides its route
    lacks_failover_groups: bool = False  # it was adopted from a run without `fast_failover`
    in_doubt: dict[int, Doubt] = field(default_factory=dict)  # by switch
    superseded: list[Retired] = field(default_factory=list)  # kept while a switch in doubt may still send to them

    def lagging(self) -> set[int]:
        """The switches in doubt that have returned with an older version of their replica, and still have it."""
        return {
            dpid
            for dpid, doubt in self.in_doubt.items()
            if dpid in self.replicas
            and any(doubt.switch.wanted.get(entry.key) != entry for entry in self.entries(self.replicas[dpid]))
        }

    def receiver_ports(self) -> set[Port]:
        return self.route.receiver_ports().union(self.inherited.receivers if self.inherited else ())

    def routes(self) -> list[Route]:
        """The known part of its inherited branches, if it has any, and then its own route."""
        return [self.inherited.route, self.route] if self.inherited else [self.route]

    def tunnels(self) -> dict[int, tuple[Tunnel, ...]]:
        """The tunnels of each replica, parents before children."""
        order = [self.route.ingress.switch] if self.replicas else []
        for switch in order:
            order += [tunnel.far for tunnel in self.replicas[switch].tunnels]
        return {switch: self.replicas[switch].tunnels for switch in order}

    def failover_groups(self) -> Iterator[FailoverGroup]:
        """The fast-failover groups on all its tunnels' hops."""
        for replica in self.replicas.values():
            yield from filter(None, replica.failover_groups)
            for tunnel, lane in zip(replica.tunnels, replica.lanes, strict=True):
                yield from filter(None, [lane.failover_groups.get(port.switch) for port in tunnel.transit])

    def branch_nodes(self) -> set[int]:
        forks = {switch for switch, replica in self.replicas.items() if len(replica.tunnels) > 1}
        return forks | {self.route.ingress.switch} if self.route.receivers else forks

    def with_sampling(self, root: Flow) -> Flow:
        """The root's flow, with or without the copy for the controller, as `sampled` says."""
        if self.sampled == (SAMPLE in root.outputs):
            return root
        outputs = tuple(output for output in root.outputs if output != SAMPLE)
        return root._replace(outputs=(SAMPLE, *outputs) if self.sampled else outputs)

    def entries(self, replica: Replica) -> list[Group | Flow]:
        """A replica's group, if it has one, and its flow."""
        flow = self.flow(replica)
        return [flow] if replica.group is None else [Group(replica.group, replica.outputs), flow]

    def flow(self, replica: Replica) -> Flow:
        outputs = replica.outputs if replica.group is None else ()
        if replica.id != ROOT:
            return Flow(replica.key, outputs, replica.group)
        meter = self.meter.id if self.meter else None
        root = Flow(
            replica.key, outputs, replica.group, None, self.idle_timeout, meter=meter, access_vlan=self.access_vlan
        )
        return self.with_sampling(root)


def tunnel_output(way: int | FailoverGroup, lane: Lane, far: Replica) -> Output:
    """The output into a tunnel. `way` is a port, or the fast-failover group that protects it."""
    port, failover_group = (way, None) if isinstance(way, int) else (PROTECTED, way.id)
    return Output(port, addresses.TUNNEL | lane.id, addresses.REPLICA | far.id, failover_group)


def host_outputs(layout: Layout, dpid: int, numbers: Iterable[int], group: str) -> Iterable[Output]:
    """The outputs to a switch's receivers."""
    if not layout.access:
        return [_host_output(number, group, False) for number in numbers]
    vlan = parts_of(group).subnet.vlan
    return in_order(_host_output(number, group, layout.is_access(Port(dpid, number), vlan)) for number in numbers)


@lru_cache(maxsize=1 << 14)
def _host_output(port: int, group: str, untagged: bool) -> Output:
    return Output(port, group_mac(group), addresses.OWN, untagged=untagged)
