"""Find a fallback tree: a route near the installed one, for a stream whose algorithm's tree cannot be deployed.

A *closed* switch has lost its control connection, or has a full table. It still forwards, so its part of the tree may
stay.
"""

from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import networkx as nx

from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding.route import Route, find_tunnels

ATTEMPTS = 8  # attachment points tried for one receiver


@dataclass(frozen=True, slots=True)
class Detour:
    installed: Route
    wanted: Mapping[int, tuple[int, ...]]  # host ports, by switch
    topology: Topology
    closed: Set[int]
    feasible: Callable[[Route], bool]

    def around(self) -> Route | None:
        """Keep the paths that avoid the closed switches, and attach every other receiver anew, if that is feasible."""
        installed, wanted = self.installed, self.wanted

        def sound(switch: int) -> bool:
            path = installed.path_to(switch)
            return all(hop.into.switch not in self.closed and self.topology.offers(hop) for hop in path)

        route = installed.with_receivers({s: wanted[s] for s in wanted if s in installed.receivers and sound(s)})
        for switch in sorted(wanted.keys() - route.receivers.keys()):
            if (attached := next(self._attachments(route, switch), None)) is None:
                return None
            route = attached
        return route if self.feasible(route) else None

    def step_by_step(self, reached: Set[int]) -> Route:
        """Change the installed route one switch at a time, and skip each change that is not feasible.

        Only a switch that the stream has not `reached` gets another path. A closed one cannot, so it stays on the tree
        for its link's return, unless its dead branch is in the way of others.
        """
        cut_off = {switch for switch in self.installed.receivers.keys() - reached if not self._is_whole(switch)}
        route = self._changed(cut_off - self.closed)
        if cut_off & self.closed and self.wanted.keys() - route.receivers.keys() - self.closed:
            return self._changed(cut_off)
        return route

    def _is_whole(self, switch: int) -> bool:
        return self.topology.carries_all(self.installed.path_to(switch))

    def _changed(self, cut_off: Set[int]) -> Route:
        route = self.installed
        for switch, ports in self.installed.receivers.items():
            if (wanted := None if switch in cut_off else self.wanted.get(switch)) != ports:
                route = next(filter(self.feasible, _changes(route, switch, wanted)), route)
        for switch in sorted(self.wanted.keys() - route.receivers.keys()):
            route = next(filter(self.feasible, islice(self._attachments(route, switch), ATTEMPTS)), route)
        return route

    def _attachments(self, route: Route, switch: int) -> Iterator[Route]:
        """Yield the route with one more receiver, attached at each reachable node in turn, nearest first."""
        on_tree, topology = {route.ingress.switch, *route.uplinks}, self.topology

        def weight(near: int, far: int, link: dict[str, Any]) -> float | None:
            return None if near in on_tree or far in self.closed else link["weight"]

        if switch in self.closed:
            return
        distances, paths = nx.single_source_dijkstra(topology.graph, switch, weight=weight)
        for node in sorted(on_tree & distances.keys(), key=lambda node: (distances[node], node)):
            if topology.carries_all(route.path_to(node)):
                branch = {child: topology.hops[parent, child] for child, parent in pairwise(paths[node])}
                receivers = {**route.receivers, switch: self.wanted[switch]}
                yield Route(route.ingress, {**route.uplinks, **branch}, receivers)


def _changes(route: Route, switch: int, ports: tuple[int, ...] | None) -> Iterator[Route]:
    """Yield the routes that give a switch these host ports, or none, best first."""
    if ports is None:
        pruned = route.with_receivers({s: numbers for s, numbers in route.receivers.items() if s != switch})
        yield pruned
        # Without a replica that is no longer needed, two tunnels would merge into one that needs new rules.
        idle = {replica: () for replica in find_tunnels(route) if replica in pruned.uplinks}
        yield pruned.with_receivers({**idle, **pruned.receivers})
    yield Route(route.ingress, route.uplinks, {**route.receivers, switch: ports or ()})
