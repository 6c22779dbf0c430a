"""Adopt an earlier run's entries in place, and tell which of the others are still needed."""

from collections.abc import Callable, Iterable, Iterator, Set
from functools import partial

from obsta_ryu.control.streams.found_trees import FoundTree, FoundTrees, FoundTunnel
from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import IdPool
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.lanes import Lanes
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.replicas import ROOT, InstalledTree, Replica, host_outputs, tunnel_output
from obsta_ryu.forwarding.route import Hop, Route
from obsta_ryu.forwarding.rules import Flow, Group, Key, Output
from obsta_ryu.forwarding.shared_rules import Bypass, FailoverGroup, Lane
from obsta_ryu.forwarding.snapshot import FoundReplica, SwitchSnapshot, id_in
from obsta_ryu.forwarding.switch import Switch

CAUSE = "setup"


class Adoption:
    """Turns the entries in the switches' snapshots into this run's replicas, lanes and fast-failover groups.

    It holds every id, lane and group that it has found until `finish`, since unseen rules may still refer to them.
    """

    def __init__(self, topology: Topology, fabric: Fabric) -> None:
        self._fabric = fabric
        self.snapshots: dict[int, SwitchSnapshot] = {}
        self.trees = FoundTrees(self.snapshots, topology, fabric)
        self._reserved: set[tuple[IdPool, int]] = set()  # the ids that have been found and not adopted
        self._releases: list[Callable[[], None]] = []
        self._failover_groups: list[FailoverGroup] = []

    def add(self, switch: Switch, found: SwitchSnapshot) -> None:
        fabric = self._fabric
        self.snapshots[switch.dpid] = found
        outputs = [output for replica in found.all_replicas() for output in replica.outputs]
        outputs += [output for group in found.groups.values() for output in group.outputs]
        tunnels = [output for output in outputs if output.eth_src != addresses.OWN]
        self._reserve(fabric.lanes.ids, [*found.lanes, *[id_in(output.eth_dst) for output in tunnels]])
        self._reserve(fabric.replica_ids, [*found.replicas, *[id_in(output.eth_src) for output in tunnels]])
        self._reserve(switch.group_ids, [each.failover_group for each in outputs if each.failover_group is not None])

    def _reserve(self, pool: IdPool, ids: Iterable[int]) -> None:
        self._reserved.update([(pool, each) for each in ids if pool.reserve(each)])

    # Adopting

    def adopt(self, tree: InstalledTree, root: FoundReplica) -> None:
        """Fill a new tree with what its root leads to. Only an entry that differs from our form of it is sent."""
        ingress = tree.route.ingress
        if root.flow.group is not None and root.flow.group not in self.snapshots[ingress.switch].groups:
            return  # its group is outside our range of ids
        found = self.trees.follow(ingress, root)
        if found.whole:
            tree.route = found.route
            for dpid in reversed(found.nodes):
                self._install(tree, dpid, self._replica(tree, found, dpid))
            return
        tree.route = Route(ingress, {}, {ingress.switch: root.host_ports} if root.host_ports else {})
        tree.inherited = self.trees.branches(root, found.route)
        self._install(tree, ingress.switch, Replica(ROOT, tree.root_key, root.flow.group, root.outputs, (), (), ()))

    def _install(self, tree: InstalledTree, dpid: int, replica: Replica) -> None:
        switch = self._fabric.switches[dpid]
        tree.replicas[dpid] = replica
        self._reserved.discard((self._fabric.replica_ids, replica.id))
        for entry in tree.entries(replica):
            switch.ensure(entry, CAUSE)

    def _replica(self, tree: InstalledTree, found: FoundTree, dpid: int) -> Replica:
        node, lanes, first_groups, outputs = found.nodes[dpid], [], [], []
        for each in node.tunnels:
            tunnel = each.tunnel
            groups = {hop.out.switch: group for hop in each.hops if (group := self._failover_group(each, hop))}
            lanes.append(self._lane(self._fabric.lanes, each, groups))
            first_groups.append(first := groups.get(dpid))
            if first:
                first.users += 1
            outputs.append(tunnel_output(first or tunnel.port, lanes[-1], tree.replicas[tunnel.far]))
            tree.lacks_failover_groups |= self._fabric.failover_groups is not None and len(groups) < len(each.hops)
        outputs += host_outputs(self._fabric.layout, dpid, found.route.receivers.get(dpid, ()), tree.channel.group)
        key = tree.root_key if node.id == ROOT else node.replica.flow.key
        tunnels = tuple([each.tunnel for each in node.tunnels])
        return Replica(
            node.id, key, node.replica.flow.group, tuple(outputs), tunnels, tuple(lanes), tuple(first_groups)
        )

    def _lane(self, lanes: Lanes, found: FoundTunnel, failover_groups: dict[int, FailoverGroup]) -> Lane:
        tunnel, fabric = found.tunnel, self._fabric
        lane = lanes.adopt(found.lane, tunnel, failover_groups, CAUSE)
        if tunnel.transit:
            self._reserved.discard((lanes.ids, lane.id))
            lanes.acquire(tunnel, fabric.now, CAUSE, lane)
            self._releases.append(lambda: lanes.release(tunnel, lane, fabric.now, CAUSE))
        return lane

    def _failover_group(self, found: FoundTunnel, hop: Hop) -> FailoverGroup | None:
        """Adopt a hop's fast-failover group and its bypass. None if it has none, or `fast_failover` is off now."""
        groups, dpid, far = self._fabric.failover_groups, hop.out.switch, found.hops[-1].into.switch
        if groups is None or (group_id := found.failover_groups.get(dpid)) is None:
            return None
        if known := groups.at.get(hop.out, {}).get(group_id):
            return known
        group = FailoverGroup(group_id, hop.out, far, users=1)
        for bucket in self.snapshots[dpid].groups[group_id].outputs[1:2]:
            if bypass := self.trees.follow_tunnel(dpid, bucket, far):
                group.bypass = Bypass(bypass.tunnel, self._lane(self._fabric.bypass_lanes, bypass, {}))
            else:
                group.inherited = bucket
        groups.add(group, CAUSE)
        self._failover_groups.append(group)
        self._releases.append(partial(groups.release, group, CAUSE))
        return group

    # Removing

    def needed_by(self, channels: Set[Channel]) -> set[tuple[int, Key]]:
        """Returns the entries that these channels' inherited rules, or bypasses we could not follow, may lead to."""
        needed: set[tuple[int, Key]] = set()
        lanes = {id_in(group.inherited.eth_dst) for group in self._failover_groups if group.inherited}
        for dpid, snapshot in self.snapshots.items():
            for replica in [each for each in snapshot.all_replicas() if each.channel in channels]:
                lanes.update(self._mark(dpid, replica.flow, needed))
        ahead = list(lanes)
        for lane in ahead:
            for dpid, snapshot in self.snapshots.items():
                if lane in snapshot.lanes:
                    ahead += (more := set(self._mark(dpid, snapshot.lanes[lane], needed)) - lanes)
                    lanes |= more
        return needed

    def _mark(self, dpid: int, entry: Flow | Group, needed: set[tuple[int, Key]]) -> Iterator[int]:
        """Add an entry and those that it refers to, and yield the lanes that they send into."""
        needed.add((dpid, entry.key))
        yield from (id_in(output.eth_dst) for output in entry.outputs if _is_tunnelled(output))
        for key in entry.needs:
            if (dpid, key) not in needed:
                needed.add((dpid, key))
                if isinstance(key, int) and (group := self.snapshots[dpid].groups.get(key)):
                    yield from self._mark(dpid, group, needed)

    def drop_inherited_bypasses(self) -> None:
        for group in self._failover_groups:
            if group.inherited:
                group.inherited = None
                self._fabric.switches[group.out.switch].ensure(group.entry, CAUSE)

    def finish(self) -> None:
        """Release all that was held. Call it once the last entry that was not adopted has been removed."""
        for release in self._releases:
            release()
        for pool, reserved in self._reserved:
            pool.release(reserved)
        for held in (self.snapshots, self._reserved, self._releases, self._failover_groups):
            held.clear()


def _is_tunnelled(output: Output) -> bool:
    return output.eth_dst is not None and output.eth_dst & ~addresses.ID_MASK == addresses.TUNNEL
