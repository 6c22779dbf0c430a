"""Read an earlier run's trees back from the snapshots of its switches."""

from collections.abc import Mapping
from typing import NamedTuple

from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import lane_key, replica_key
from obsta_ryu.forwarding.replicas import ROOT, InheritedBranches
from obsta_ryu.forwarding.route import Hop, Route, Tunnel, find_tunnels, tunnel_along
from obsta_ryu.forwarding.rules import Output, Port
from obsta_ryu.forwarding.snapshot import FoundReplica, SwitchSnapshot, id_in, outputs_of


class FoundTunnel(NamedTuple):
    hops: list[Hop]
    lane: int
    failover_groups: dict[int, int]  # group ids, by switch

    @property
    def tunnel(self) -> Tunnel:
        return tunnel_along(self.hops)


class FoundNode(NamedTuple):
    """A replica on a tree that has been followed."""

    id: int
    replica: FoundReplica
    tunnels: list[FoundTunnel]  # by their first ports


class FoundTree(NamedTuple):
    """An earlier run's tree, as far as it could be followed from its root over links that are up."""

    route: Route
    nodes: dict[int, FoundNode]  # by switch, a parent before its children
    whole: bool  # every tunnel could be followed, and the tree is as one of our updates would have left it


class FoundTrees:
    """Follows trees and tunnels through the snapshots. It changes nothing."""

    def __init__(self, snapshots: Mapping[int, SwitchSnapshot], topology: Topology, fabric: Fabric) -> None:
        self._snapshots = snapshots
        self._topology = topology
        self._fabric = fabric

    def follow(self, ingress: Port, root: FoundReplica) -> FoundTree:
        nodes, order = {ingress.switch: FoundNode(ROOT, root, [])}, [ingress.switch]
        uplinks: dict[int, Hop] = {}
        whole = True
        for near in order:
            for output in nodes[near].replica.tunnels:
                number = id_in(output.eth_src)
                found = self.follow_tunnel(near, output, self._switch_of(number))
                far = found.hops[-1].into.switch if found else near
                if not (found and self._is_intact(far, number, root)) or any(
                    hop.into.switch in uplinks or hop.into.switch == ingress.switch for hop in found.hops
                ):
                    whole = False
                    continue
                uplinks |= {hop.into.switch: hop for hop in found.hops}
                nodes[near].tunnels.append(found)
                nodes[far] = FoundNode(number, self._snapshots[far].replicas[number], [])
                order.append(far)
            nodes[near].tunnels.sort(key=lambda each: each.hops[0])
        receivers = {
            dpid: node.replica.host_ports
            for dpid, node in nodes.items()
            if node.replica.host_ports or (node.id != ROOT and len(node.tunnels) < 2)
        }
        route = Route(ingress, uplinks, receivers)
        tunnels = {dpid: tuple([each.tunnel for each in node.tunnels]) for dpid, node in nodes.items()}
        return FoundTree(route, nodes, whole and find_tunnels(route) == tunnels)

    def _switch_of(self, replica: int) -> int | None:
        return next((dpid for dpid, snapshot in self._snapshots.items() if replica in snapshot.replicas), None)

    def _is_intact(self, dpid: int, number: int, root: FoundReplica) -> bool:
        snapshot = self._snapshots[dpid]
        flow = snapshot.replicas[number].flow
        return (
            flow.key == replica_key(self._fabric.table, root.channel, number)
            and flow.key in self._fabric.switches[dpid].inherited
            and (flow.group is None or flow.group in snapshot.groups)
        )

    def follow_tunnel(self, near: int, output: Output, far: int | None) -> FoundTunnel | None:
        """Follow a tunnel along its lane. None unless that leads to `far` over links that are up, and by no bypass."""
        found, dpid = FoundTunnel([], id_in(output.eth_dst), {}), near
        while (number := self._primary_port(dpid, output)) and (into := self._topology.far_end(Port(dpid, number))):
            if output.failover_group is not None:
                found.failover_groups[dpid] = output.failover_group
            found.hops.append(Hop(Port(dpid, number), into))
            dpid = into.switch
            if any(hop.out.switch == dpid for hop in found.hops):
                return None
            if dpid == far:
                return found
            if len(onward := self._lane_outputs(dpid, found.lane)) != 1:
                return None
            output = onward[0]
        return None

    def _primary_port(self, dpid: int, output: Output) -> int | None:
        """Returns the port that an output uses while it is live. None if its failover group is missing or pinned."""
        if output.failover_group is None:
            return output.port
        group = self._snapshots[dpid].groups.get(output.failover_group)
        if group and group.failover and group.outputs and group.outputs[0].eth_dst is None:
            return group.outputs[0].port
        return None

    def _lane_outputs(self, dpid: int, lane: int) -> tuple[Output, ...]:
        snapshot, key = self._snapshots.get(dpid), lane_key(self._fabric.table, lane)
        flow = snapshot.lanes.get(lane) if snapshot else None
        if snapshot and flow and flow.key == key and key in self._fabric.switches[dpid].wanted:
            return outputs_of(flow, snapshot.groups)
        return ()

    def branches(self, root: FoundReplica, route: Route) -> InheritedBranches:
        """Find the replicas and receivers beyond a root's tunnels, by id. An unseen replica may lead to any other."""
        ours = {
            number: (dpid, replica)
            for dpid, snapshot in self._snapshots.items()
            for number, replica in snapshot.replicas.items()
            if replica.channel == root.channel and replica.flow.key in self._fabric.switches[dpid].inherited
        }
        named = [id_in(output.eth_src) for output in root.tunnels]
        for number in named:
            onward = [id_in(output.eth_src) for output in ours[number][1].tunnels] if number in ours else ours
            named += [each for each in onward if each not in named]
        known = {number: ours[number] for number in named if number in ours}
        receivers = {Port(dpid, port) for dpid, replica in known.values() for port in replica.host_ports}
        return InheritedBranches(root.tunnels, receivers, {number: each[0] for number, each in known.items()}, route)
