"""A tree as the switches hold it: one replica on the root and on each branch node, bud and leaf."""

from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.lanes import Lane
from obsta_ryu.forwarding.pipeline import SAMPLE, Channel, replica_key, root_key
from obsta_ryu.forwarding.route import Route, Tunnel
from obsta_ryu.forwarding.rules import Entry, Flow, FlowKey, Group, Key, MeterKey, Output

ROOT = 0  # the root's replica is matched by its port, and needs no id


class Replica(NamedTuple):
    """One version of a switch's part in a tree. It holds its tunnels' lanes."""

    id: int
    group: int | None
    outputs: tuple[Output, ...]
    tunnels: tuple[Tunnel, ...]
    lanes: tuple[Lane, ...]


@dataclass(slots=True, eq=False)
class InstalledTree:
    channel: Channel
    route: Route
    idle_timeout: int
    replicas: dict[int, Replica] = field(default_factory=dict)  # by switch, a parent before its children
    sampled: bool = False  # the root also copies the packets to the controller
    meter: MeterKey | None = None  # the root's

    @property
    def root_key(self) -> FlowKey:
        return root_key(self.channel, self.route.ingress.number)

    def tunnels(self) -> dict[int, tuple[Tunnel, ...]]:
        return {switch: replica.tunnels for switch, replica in self.replicas.items()}

    def with_sampling(self, root: Flow) -> Flow:
        """The root's flow, with or without the copy for the controller, as `sampled` says."""
        outputs = tuple(output for output in root.outputs if output != SAMPLE)
        return root._replace(outputs=(SAMPLE, *outputs) if self.sampled else outputs)

    def entries(self, replica: Replica | None, table: int) -> dict[Key, Entry]:
        """A replica's group, if it has one, and its flow."""
        if replica is None:
            return {}
        outputs = replica.outputs if replica.group is None else ()
        if replica.id == ROOT:
            meter = self.meter.id if self.meter else None
            flow = self.with_sampling(Flow(self.root_key, outputs, replica.group, None, self.idle_timeout, meter=meter))
        else:
            flow = Flow(replica_key(table, self.channel, replica.id), outputs, replica.group)
        if replica.group is None:
            return {flow.key: flow}
        return {replica.group: Group(replica.group, replica.outputs), flow.key: flow}


def tunnel_output(tunnel: Tunnel, lane: Lane, far: Replica) -> Output:
    return Output(tunnel.port, addresses.TUNNEL | lane.id, addresses.REPLICA | far.id)


def host_output(port: int, group: str) -> Output:
    return Output(port, addresses.group_mac(group), addresses.OWN)
