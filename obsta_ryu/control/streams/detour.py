"""Serve a group while some switches cannot be written to.

Such a switch has lost its control connection, or has a full table. It still forwards, so its part of the tree
may stay. The algorithm's own tree is deployed again as soon as the switch allows it.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice, pairwise
from typing import Any

import networkx as nx

from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding.route import Route, find_tunnels

ATTEMPTS = 8  # attachment points tried for one receiver

Receivers = Mapping[int, tuple[int, ...]]


def detour(
    installed: Route, wanted: Receivers, topology: Topology, closed: set[int], feasible: Callable[[Route], bool]
) -> Route:
    """A feasible route near the installed one that serves as many of the wanted receivers as it can."""
    around = _around(installed, wanted, topology, closed)
    if around is not None and feasible(around):
        return around
    route = installed
    for switch, ports in installed.receivers.items():
        severed = not all(map(topology.carries, installed.path_to(switch)))
        if severed or ports != wanted.get(switch):
            route = next(filter(feasible, _changes(route, switch, None if severed else wanted.get(switch))), route)
    for switch in sorted(wanted.keys() - route.receivers.keys()):
        attachments = islice(_attachments(route, switch, wanted[switch], topology, closed), ATTEMPTS)
        route = next(filter(feasible, attachments), route)
    return route


def _around(installed: Route, wanted: Receivers, topology: Topology, closed: set[int]) -> Route | None:
    """Keep the paths that avoid the closed switches, and attach every other receiver anew."""

    def sound(switch: int) -> bool:
        return all(
            hop.into.switch not in closed and topology.hops.get((hop.out.switch, hop.into.switch)) == hop
            for hop in installed.path_to(switch)
        )

    route: Route | None
    route = installed.with_receivers({s: wanted[s] for s in wanted if s in installed.receivers and sound(s)})
    for switch in sorted(wanted.keys() - route.receivers.keys()):
        route = next(_attachments(route, switch, wanted[switch], topology, closed), None)
        if route is None:
            break
    return route


def _changes(route: Route, switch: int, ports: tuple[int, ...] | None) -> Iterator[Route]:
    """Ways to give a switch these host ports, or none, best first."""
    if ports is None:
        pruned = route.with_receivers({s: numbers for s, numbers in route.receivers.items() if s != switch})
        yield pruned
        # Without a replica that is no longer needed, two tunnels would merge into one that needs new rules.
        idle = {replica: () for replica in find_tunnels(route) if replica in pruned.uplinks}
        yield pruned.with_receivers({**idle, **pruned.receivers})
    yield Route(route.ingress, route.uplinks, {**route.receivers, switch: ports or ()})


def _attachments(
    route: Route, switch: int, ports: tuple[int, ...], topology: Topology, closed: set[int]
) -> Iterator[Route]:
    """The route with one more receiver, attached at each reachable node in turn, nearest first."""
    on_tree = {route.ingress.switch, *route.uplinks}

    def weight(near: int, far: int, link: dict[str, Any]) -> float | None:
        return None if near in on_tree or far in closed else link["weight"]

    if switch in closed:
        return
    distances, paths = nx.single_source_dijkstra(topology.graph, switch, weight=weight)
    for node in sorted(on_tree & distances.keys(), key=lambda node: (distances[node], node)):
        if all(map(topology.carries, route.path_to(node))):
            branch = {child: topology.hops[parent, child] for child, parent in pairwise(paths[node])}
            yield Route(route.ingress, {**route.uplinks, **branch}, {**route.receivers, switch: ports})
