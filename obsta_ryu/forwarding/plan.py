"""Which replicas of a tree may be edited in place, and which must be built anew.

A packet may meet the old version of one replica and the new version of the next. That is harmless while both
versions of every kept replica serve the same staying receivers: any mix then reaches each of them once.
"""

from collections.abc import Mapping, Set
from typing import NamedTuple

from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.route import Hop, Route, Tunnel, divide, find_tunnels


class Plan(NamedTuple):
    """The changes of replicas that take a tree to a new route."""

    route: Route
    changed: dict[int, tuple[Tunnel, ...]]  # the replicas that are new or edited, children first, and their tunnels
    dropped: Set[int]  # the switches whose replica goes, even if a new one takes its place
    reroutes: bool  # whether a staying receiver's path changes
    detoured: Mapping[int, int] = {}  # as in `InstalledTree`
    renews: bool = False  # every tunnel gets its lane and fast-failover group anew, and inherited branches go

    def keeps(self, tree: InstalledTree, switch: int) -> bool:
        """Whether a switch's replica keeps its id."""
        return switch in tree.replicas and switch not in self.dropped

    def entrance(self, switch: int) -> int:
        """The port by which packets reach a replica."""
        if switch in self.detoured:
            return self.detoured[switch]
        hop = self.route.uplinks.get(switch)
        return (hop.into if hop else self.route.ingress).number


def make_plan(tree: InstalledTree, new: Route) -> Plan:
    """Plan the move to a new route, keeping as many replicas as is safe."""
    differing = tree.route.uplinks.items() ^ new.uplinks.items()
    hops = dict(differing)
    if tree.replicas and len(hops) == len(differing) and not tree.detoured:  # no switch has another parent
        return _graft_and_prune(tree, new, hops)
    return compare_whole(tree, new)


def make_whole_plan(tree: InstalledTree, new: Route) -> Plan:
    """Plan as `make_plan` does, but also replace lagging replicas and an earlier run's rules of another form."""
    if tree.inherited or tree.lagging():
        return make_replacing_plan(tree, new)
    plan = make_plan(tree, new)
    if tree.lacks_failover_groups:
        return plan._replace(changed=dict(reversed(find_tunnels(new).items())), renews=True)
    return plan


def make_replacing_plan(tree: InstalledTree, new: Route) -> Plan:
    """Plan to build every replica anew, so that one edit of the root switches all packets over."""
    changed = dict(reversed(find_tunnels(new).items()))
    return Plan(new, changed, tree.replicas.keys() - {new.ingress.switch}, reroutes=True, renews=True)


def make_catch_up_plan(tree: InstalledTree) -> Plan:
    """Plan to give the lagging replicas their latest version, and to change nothing else."""
    lagging = tree.lagging()
    changed = {switch: tunnels for switch, tunnels in reversed(tree.tunnels().items()) if switch in lagging}
    return Plan(tree.route, changed, frozenset(), reroutes=False, detoured=tree.detoured)


def _graft_and_prune(tree: InstalledTree, new: Route, hops: Mapping[int, Hop]) -> Plan:
    """Plan a change in which `hops` only come or go. It is `compare_whole` on just the replicas next to them."""
    old, replicas = tree.route, tree.replicas
    rewired = {switch for switch, _ in old.receivers.items() ^ new.receivers.items()}
    affected = set()  # the replicas whose tunnels may change
    for switch in rewired.union([hop.out.switch for hop in hops.values()]):
        if switch in replicas:
            affected.add(switch)
        if switch in old.uplinks:
            affected.add(_replica_above(tree, switch))
    ends = {tunnel.far for switch in affected for tunnel in replicas[switch].tunnels}
    crossed = [port.switch for switch in affected for tunnel in replicas[switch].tunnels for port in tunnel.transit]
    part = [new.uplinks[switch] for switch in ends.union(crossed, hops) if switch in new.uplinks]
    tunnels = divide(part, sorted(affected - ends), new.receivers, ends - affected)
    changed = {
        switch: onward
        for switch, onward in reversed(tunnels.items())
        if switch not in replicas or onward != replicas[switch].tunnels or switch in rewired
    }
    return Plan(new, changed, affected - tunnels.keys(), reroutes=False)


def _replica_above(tree: InstalledTree, switch: int) -> int:
    """The nearest switch upstream that has a replica."""
    while (switch := tree.route.uplinks[switch].out.switch) not in tree.replicas:
        pass
    return switch


def compare_whole(tree: InstalledTree, new: Route) -> Plan:
    """Plan any change, by comparing all of the old and the new route."""
    old, replicas, tunnels = tree.route, tree.replicas, find_tunnels(new)
    before, after = old.receivers, new.receivers
    staying = [s for s, ports in after.items() if ports == before.get(s) or set(ports) & set(before.get(s, ()))]
    moved = {switch for switch, _ in old.uplinks.items() ^ new.uplinks.items()}.union(tree.detoured)
    unmoved = _unmoved(new.ingress.switch, tunnels, moved)
    # Edits only on an unchanged path from the root: two replicas that swapped places could loop.
    editable = unmoved & replicas.keys()
    if reroutes := not unmoved.issuperset(staying):  # otherwise each serves the same staying receivers as before
        bits = {switch: 1 << position for position, switch in enumerate(staying)}
        served_before, served = _served(tree.tunnels(), bits), _served(tunnels, bits)
        editable = {switch for switch in editable if served_before.get(switch) == served[switch]}
    kept: set[int] = set()
    untouched: set[int] = set()  # the whole subtree stays as it is
    changed = {}
    for switch, onward in reversed(tunnels.items()):
        children = [tunnel.far for tunnel in onward]
        same_outputs = (
            switch in replicas
            and onward == replicas[switch].tunnels
            and after.get(switch) == before.get(switch)
            and kept.issuperset(children)
        )
        if same_outputs and untouched.issuperset(children):
            # It may move as a whole, but must be reached by the same port: a later edit could otherwise send
            # a packet that is still on the old path out of its ingress port, which a switch drops.
            if switch not in moved:
                kept.add(switch)
                untouched.add(switch)
        elif switch in editable:
            kept.add(switch)
        if not (same_outputs and switch in kept):
            changed[switch] = onward
    return Plan(new, changed, replicas.keys() - kept, reroutes)


def _served(tunnels: dict[int, tuple[Tunnel, ...]], staying: Mapping[int, int]) -> dict[int, int]:
    """For each replica, the staying receivers beneath it, as a bit set."""
    served: dict[int, int] = {}
    for switch, onward in reversed(tunnels.items()):
        bits = staying.get(switch, 0)
        for tunnel in onward:
            bits |= served[tunnel.far]
        served[switch] = bits
    return served


def _unmoved(root: int, tunnels: Mapping[int, tuple[Tunnel, ...]], moved: Set[int]) -> set[int]:
    """The replicas of the new route whose switch has the same path from the root in both."""
    unmoved = {root}
    for switch, onward in tunnels.items():
        if switch in unmoved:
            for tunnel in onward:
                if tunnel.far not in moved and moved.isdisjoint([port.switch for port in tunnel.transit]):
                    unmoved.add(tunnel.far)
    return unmoved
