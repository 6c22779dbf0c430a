"""All switches, and what the trees on them share: lanes, ids, and entries in their grace period."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import IdPool
from obsta_ryu.forwarding.failover_groups import FailoverGroups
from obsta_ryu.forwarding.lanes import Lanes
from obsta_ryu.forwarding.pipeline import Layout, fixed_flows, replica_key
from obsta_ryu.forwarding.plan import Plan
from obsta_ryu.forwarding.port_map import PortMap
from obsta_ryu.forwarding.replicas import ROOT, InstalledTree, Replica, Retired, host_outputs, tunnel_output
from obsta_ryu.forwarding.route import Tunnel
from obsta_ryu.forwarding.rules import IN_PORT, Flow, Outgoing, Port
from obsta_ryu.forwarding.segment import bond_flows, unicast_flows
from obsta_ryu.forwarding.shared_rules import FailoverGroup, Lane
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.forwarding.tags import stacked_flows


def _installed_way(
    tree: InstalledTree, plan: Plan, near: int, tunnel: Tunnel
) -> tuple[Lane | None, FailoverGroup | None]:
    """The lane and fast-failover group of a tunnel that the tree has. It keeps them, since a bypass may be in use."""
    replica = tree.replicas.get(near)
    if plan.renews or replica is None or tunnel not in replica.tunnels:
        return None, None
    place = replica.tunnels.index(tunnel)
    return replica.lanes[place], replica.failover_groups[place]


class Fabric:
    def __init__(
        self, layout: Layout, group_ids: range, meter_ids: range, grace_period: float, first_id: int, failover: bool
    ) -> None:
        """Give `first_id` a random value, so that two runs of the controller are unlikely to share ids."""
        self.layout = layout
        self.table = table = layout.table
        self.fixed_flows = fixed_flows(layout) + stacked_flows(layout) + unicast_flows(layout)
        self.now = 0.0
        self.switches: dict[int, Switch] = {}
        self.closed: set[int] = set()  # the switches that take no new flow now
        self.failover_groups = FailoverGroups(self.switches) if failover else None
        lane_ids = IdPool(range(addresses.FIRST_LANE, addresses.ID_MASK + 1), first_id)
        self.lanes = Lanes(self.switches, table, lane_ids, self.failover_groups)
        self.bypass_lanes = Lanes(self.switches, table, lane_ids)
        self.replica_ids = IdPool(range(ROOT + 1, addresses.ID_MASK + 1), first_id)
        self._group_ids = group_ids
        self._meter_ids = meter_ids
        self._grace_period = grace_period
        self._has_output: set[Switch] = set()
        self._retiring: deque[tuple[float, Callable[[], None]]] = deque()

    def add_switch(self, dpid: int) -> Switch:
        bonds = {port.number: members for port, members in self.layout.bonds.items() if port.switch == dpid}
        access = {port.number: vlan for port, vlan in self.layout.access.items() if port.switch == dpid}
        switch = Switch(dpid, self._group_ids, self._meter_ids, PortMap(bonds, access), self._has_output, self.closed)
        self.switches[dpid] = switch
        for flow in self.fixed_flows_of(dpid):
            switch.put(flow, "setup")
        return switch

    def fixed_flows_of(self, dpid: int) -> list[Flow]:
        """Returns the flows that a switch holds whatever happens: those of all switches, and those of its bonds."""
        bonds = [bond for bond in self.layout.bonds if bond.switch == dpid]
        return self.fixed_flows + [flow for bond in bonds for flow in bond_flows(self.layout, bond)]

    def is_ready(self, dpid: int) -> bool:
        return dpid in self.switches and self.switches[dpid].ready

    def take_output(self) -> dict[int, list[Outgoing]]:
        """Returns the messages to send, by switch, and forget them."""
        output = {switch.dpid: switch.take_output() for switch in tuple(self._has_output)}
        self._has_output.clear()
        return output

    def when_confirmed(self, switches: Iterable[Switch], callback: Callable[[], None], cause: str) -> None:
        """Call back once all these switches have confirmed every change so far."""
        waiting = set(switches)

        def confirmed(switch: Switch) -> None:
            waiting.remove(switch)
            if not waiting:
                callback()

        for switch in waiting:
            switch.when_confirmed(partial(confirmed, switch), cause)
        if not waiting:
            callback()

    def obstacles(self, tree: InstalledTree, plan: Plan) -> set[int]:
        """The switches that a plan needs to write to or to hear from, and that cannot be reached now."""
        closed = self.closed
        found: set[int] = set()
        for dpid, tunnels in plan.changed.items() if closed else ():
            if dpid in closed and not (self.switches[dpid].ready and plan.keeps(tree, dpid)):
                found.add(dpid)  # a full table still lets an entry be replaced
            for tunnel in tunnels:
                if crossed := closed.intersection([hop.switch for hop in tunnel.transit]):
                    lane = _installed_way(tree, plan, dpid, tunnel)[0] or self.lanes.find(tunnel, self.now)
                    found.update([each for each in crossed if not (lane and self.switches[each].holds(lane.key))])
        # A receiver that returns, and that a switch in doubt may still serve, would get the packets of both versions.
        for dpid, doubt in () if plan.renews else tree.in_doubt.items():
            if plan.keeps(tree, dpid) and any(plan.route.serves(p) and not tree.route.serves(p) for p in doubt.ports):
                found.add(dpid)
        return found

    def allot(self, tree: InstalledTree, plan: Plan, cause: str) -> dict[int, Replica]:
        """Returns the new version of each replica that a plan changes, with its ids, lanes and groups acquired."""
        replicas: dict[int, Replica] = {}
        root, lagging = plan.route.ingress.switch, tree.lagging()
        for dpid, tunnels in plan.changed.items():
            kept = tree.replicas[dpid] if plan.keeps(tree, dpid) else None
            lanes, failover_groups = [], []
            outputs = list(tree.inherited.outputs) if tree.inherited and dpid == root and not plan.renews else []
            for tunnel in tunnels:
                lane, failover = _installed_way(tree, plan, dpid, tunnel)
                lanes.append(self.lanes.acquire(tunnel, self.now, cause, lane))
                if failover and failover.id not in self.switches[dpid].refused:
                    failover.users += 1
                elif self.failover_groups:
                    failover = self.failover_groups.acquire(Port(dpid, tunnel.port), tunnel.far, cause)
                else:
                    failover = None
                failover_groups.append(failover)
                way = failover or (IN_PORT if plan.detoured and tunnel.port == plan.entrance(dpid) else tunnel.port)
                outputs.append(tunnel_output(way, lanes[-1], replicas.get(tunnel.far) or tree.replicas[tunnel.far]))
            if numbers := plan.route.receivers.get(dpid):
                outputs += host_outputs(self.layout, dpid, numbers, tree.channel.group)
            branches = bool(outputs) if dpid == root else len(tunnels) > 1
            # A lagging flow may point to any earlier group. With a new group, the flow's edit alone is the switchover.
            group = self._group_for(self.switches[dpid], None if lagging else kept) if branches else None
            if kept:
                number, key = kept.id, kept.key
            elif dpid == root:
                number, key = ROOT, tree.root_key
            else:
                number = self.replica_ids.take()
                key = replica_key(self.table, tree.channel, number)
            replicas[dpid] = Replica(number, key, group, tuple(outputs), tunnels, tuple(lanes), tuple(failover_groups))
        return replicas

    @staticmethod
    def _group_for(switch: Switch, kept: Replica | None) -> int | None:
        """A branch node's group id. With None, it copies packets by a plain action list."""
        if not switch.takes_groups:
            return None
        if kept and kept.group is not None:
            return kept.group
        return None if switch.group_ids.exhausted else switch.group_ids.take()

    def retire(self, retired: list[Retired], cause: str) -> None:
        """Discard versions of replicas after the grace period, in which packets on their way to them pass."""
        if retired:
            self.after_grace_period(partial(self.discard, retired, cause))

    def after_grace_period(self, callback: Callable[[], None]) -> None:
        self._retiring.append((self.now + self._grace_period, callback))

    def discard(self, retired: list[Retired], cause: str) -> None:
        """Remove the entries that only these versions use. The root's flow is left to the tree's owner."""
        for switch, replica, successor in retired:
            if replica.id != ROOT and (successor is None or successor.id != replica.id):
                switch.remove(replica.key, cause)
                self.replica_ids.release(replica.id)
            if replica.group is not None and (successor is None or successor.group != replica.group):
                switch.remove(replica.group, cause)
        for _, replica, _ in retired:  # only now: until its removal, a group may have had an earlier version's outputs
            for tunnel, lane in zip(replica.tunnels, replica.lanes, strict=True):
                self.lanes.release(tunnel, lane, self.now, cause)
            for failover_group in filter(None, replica.failover_groups):
                assert self.failover_groups
                self.failover_groups.release(failover_group, cause)

    @property
    def next_deadline(self) -> float:
        return self._retiring[0][0] if self._retiring else math.inf

    def end_grace_periods(self) -> None:
        """Run the callbacks whose grace period has ended."""
        while self._retiring and self._retiring[0][0] <= self.now:
            self._retiring.popleft()[1]()
