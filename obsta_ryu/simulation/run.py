"""One algorithm on one trace."""

import time
from collections.abc import Collection, Hashable, Set
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.errors import InputError
from obsta_ryu.routing import Costs, Network, Parameters, Slot, make_router
from obsta_ryu.routing.algorithms import prepare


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
) -> Run:
    """`trace` has a set of destinations for each slot."""
    prepare(algorithm)
    started = time.perf_counter()
    router = make_router(algorithm, Network(graph), source, parameters, slots=len(trace))
    slots = []
    for destinations in trace:
        slots.append(router.step(frozenset(destinations)))
        for node in slots[-1].unreachable:
            raise InputError(f"slot {len(slots)}: {node!r} cannot be reached from the source, {source!r}")
    return Run(slots, router.totals, (time.perf_counter() - started) / max(len(slots), 1))
