"""The switches as a whole, and what the trees on them share: lanes, ids and entries waiting to be removed."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import IdPool
from obsta_ryu.forwarding.lanes import Lanes
from obsta_ryu.forwarding.pipeline import fixed_flows
from obsta_ryu.forwarding.plan import Plan
from obsta_ryu.forwarding.replicas import ROOT, InstalledTree, Replica, host_output, tunnel_output
from obsta_ryu.forwarding.rules import Outgoing
from obsta_ryu.forwarding.segment import unicast_flows
from obsta_ryu.forwarding.switch import Switch


class Retired(NamedTuple):
    """A version of a replica that is no longer used, and the version that took its switch, if any."""

    switch: Switch
    replica: Replica
    successor: Replica | None


class Fabric:
    def __init__(
        self, table: int, group_ids: range, meter_ids: range, drain_time: float, first_id: int, unicast: bool
    ) -> None:
        """Give `first_id` a random value, so that two runs of the controller are unlikely to share ids."""
        self.table = table
        self.fixed_flows = fixed_flows(table) + (unicast_flows(table) if unicast else [])
        self.now = 0.0
        self.switches: dict[int, Switch] = {}
        self.lanes = Lanes(self.switches, table, first_id)
        self.replica_ids = IdPool(range(ROOT + 1, addresses.ID_MASK + 1), first_id)
        self._group_ids = group_ids
        self._meter_ids = meter_ids
        self._drain_time = drain_time
        self._has_output: set[Switch] = set()
        self._draining: deque[tuple[float, InstalledTree, list[Retired], str]] = deque()

    def add_switch(self, dpid: int) -> Switch:
        switch = self.switches[dpid] = Switch(dpid, self._group_ids, self._meter_ids, self._has_output)
        for flow in self.fixed_flows:
            switch.put(flow, "setup")
        return switch

    def take_output(self) -> dict[int, list[Outgoing]]:
        output = {switch.dpid: switch.take_output() for switch in tuple(self._has_output)}
        self._has_output.clear()
        return output

    def closed(self) -> set[int]:
        """The switches that take no new flow now."""
        return {dpid for dpid, switch in self.switches.items() if not switch.open}

    def obstacles(self, plan: Plan) -> set[int]:
        """The switches that a plan needs to write to, and that cannot be written to now."""
        switches, found = self.switches, set()
        for dpid in plan.changed:
            if not (switches[dpid].ready if dpid in plan.kept else switches[dpid].open):
                found.add(dpid)  # a full table still lets an entry be replaced
            for tunnel in plan.tunnels[dpid]:
                if not all(switches[hop.switch].open for hop in tunnel.transit):
                    hops = self.lanes.unconfirmed_hops(tunnel, self.now)
                    found.update(hop.switch for hop in hops if not switches[hop.switch].open)
        return found

    def allot(self, tree: InstalledTree, plan: Plan, cause: str) -> dict[int, Replica]:
        """Give ids and lanes to the replicas that a plan changes. Returns all the replicas of its route."""
        replicas = {dpid: tree.replicas[dpid] for dpid in plan.kept}
        root = plan.route.ingress.switch
        for dpid in plan.changed:
            tunnels, kept = plan.tunnels[dpid], replicas.get(dpid)
            lanes = tuple([self.lanes.acquire(tunnel, self.now, cause) for tunnel in tunnels])
            outputs = [tunnel_output(t, lane, replicas[t.far]) for t, lane in zip(tunnels, lanes, strict=True)]
            outputs += [host_output(port, tree.channel.group) for port in plan.route.receivers.get(dpid, ())]
            branches = bool(outputs) if dpid == root else len(tunnels) > 1
            group = self._group_for(self.switches[dpid], kept) if branches else None
            replica_id = kept.id if kept else ROOT if dpid == root else self.replica_ids.take()
            replicas[dpid] = Replica(replica_id, group, tuple(outputs), tunnels, lanes)
        return {dpid: replicas[dpid] for dpid in plan.tunnels}

    @staticmethod
    def _group_for(switch: Switch, kept: Replica | None) -> int | None:
        """Without a group, a branch node copies packets by a plain action list."""
        if not switch.takes_groups:
            return None
        if kept and kept.group is not None:
            return kept.group
        return None if switch.group_ids.exhausted else switch.group_ids.take()

    def retire(self, tree: InstalledTree, retired: list[Retired], cause: str) -> None:
        """Discard versions once the packets that are on their way to them have passed."""
        if retired:
            self._draining.append((self.now + self._drain_time, tree, retired, cause))

    def discard(self, tree: InstalledTree, retired: Iterable[Retired], cause: str) -> None:
        """Remove what only these versions use. The root's flow is left to the tree's owner."""
        for switch, replica, successor in retired:
            if replica.id != ROOT and (successor is None or successor.id != replica.id):
                switch.remove(list(tree.entries(replica, self.table))[-1], cause)
                self.replica_ids.release(replica.id)
            if replica.group is not None and (successor is None or successor.group != replica.group):
                switch.remove(replica.group, cause)
            for tunnel, lane in zip(replica.tunnels, replica.lanes, strict=True):
                self.lanes.release(tunnel, lane, self.now, cause)

    @property
    def next_deadline(self) -> float:
        return self._draining[0][0] if self._draining else math.inf

    def collect(self) -> None:
        while self.next_deadline <= self.now:
            self.discard(*self._draining.popleft()[1:])
