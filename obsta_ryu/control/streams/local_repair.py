"""Lead a tree's broken tunnels round the failed links, to the same replicas as before.

That takes one edit for each such tunnel, and a lane that all trees with the same far replica share. The result need
not be a tree of the network: a tunnel may leave a switch by the port that the stream came in by.
"""

from typing import NamedTuple

from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding.plan import Plan
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.route import Hop, Tunnel, tunnel_along


class LocalRepair(NamedTuple):
    plan: Plan
    taken: list[Hop]  # the hops of the new tunnels
    left: list[Tunnel]  # the broken tunnels


def local_repair(tree: InstalledTree, topology: Topology) -> LocalRepair | None:
    """Plan a tree's local repair. None if no tunnel is broken, one has no way to its replica, or a replica lags."""
    if tree.lagging():
        return None
    changed: dict[int, tuple[Tunnel, ...]] = {}
    detoured, taken, left = dict(tree.detoured), [], []
    for near, replica in tree.replicas.items():
        for broken in replica.tunnels:
            if not topology.link_ends.issuperset(broken.ports(near)):
                if (hops := topology.shortest_way(near, broken.far)) is None:
                    return None
                tunnels = changed.get(near, replica.tunnels)
                changed[near] = tuple([tunnel_along(hops) if each is broken else each for each in tunnels])
                detoured[broken.far] = hops[-1].into.number
                taken += hops
                left.append(broken)
    # An output to the port that a packet came in by has to be written as IN_PORT. Such a replica is built anew,
    # since its old tunnel may come back to life before the new one is in use.
    rebuilt = set()
    for far in [broken.far for broken in left]:
        tunnels = changed.get(far, tree.replicas[far].tunnels)
        entrances = detoured[far], tree.detoured.get(far), tree.route.uplinks[far].into.number
        if any(tunnel.port in entrances for tunnel in tunnels):
            changed[far] = tunnels
            rebuilt.add(far)
    if not left:
        return None
    children_first = {switch: changed[switch] for switch in reversed(tree.tunnels()) if switch in changed}
    return LocalRepair(Plan(tree.route, children_first, rebuilt, True, detoured), taken, left)
