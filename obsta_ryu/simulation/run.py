"""One algorithm on one trace."""

import math
import time
from collections.abc import Collection, Hashable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.errors import InputError
from obsta_ryu.routing import Costs, Network, Parameters, Slot, make_router
from obsta_ryu.routing.algorithms import prepare
from obsta_ryu.sharing import Planner, Reservation


class Run(NamedTuple):
    slots: list[Slot]
    totals: Costs
    seconds_per_slot: float  # all the algorithm's work, with the filling of its caches


def simulate(
    graph: nx.Graph,
    source: Hashable,
    trace: Collection[Set[Any]],
    algorithm: str = "obsta",
    parameters: Parameters | None = None,
    *,
    max_stretch: float = math.inf,
) -> Run:
    """Run an algorithm over a trace, which has a set of destinations for each slot."""
    prepare(algorithm)
    started = time.perf_counter()
    network = Network(graph)
    router, slots = make_router(algorithm, network, source, parameters, slots=len(trace)), []
    planner = Planner(network, algorithm, parameters, max_stretch, len(trace))
    reservation = planner.add(Reservation(source, router=router))
    for destinations in trace:
        if max_stretch == math.inf:
            slots.append(router.step(frozenset(destinations)))
        else:
            members = {node: node for node in sorted(destinations, key=network.number_of)}
            slots.append(planner.step(reservation, members))
            planner.confirm(reservation, reservation.tree)
        for node in slots[-1].unreachable:
            raise InputError(f"slot {len(slots)}: {node!r} cannot be reached from the source, {source!r}")
    return Run(slots, router.totals, (time.perf_counter() - started) / max(len(slots), 1))


def stretch_of(network: Network, source: Hashable, parents: Mapping[Any, Any], members: Iterable[Any]) -> float:
    """The largest ratio of a member's path in a tree to its shortest path, by weight. 1 if there is no path."""
    index, most = network.index, 1.0
    distance = network.shortest_paths(index[source]).distance
    for member in members:
        node, length = member, 0.0
        while node in parents:
            node, length = parents[node], length + network.links[index[node]][index[parents[node]]]
        if shortest := distance[index[member]]:
            most = max(most, length / shortest)
    return most
