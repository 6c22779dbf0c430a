"""One algorithm on many streams that share a network."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import NamedTuple

import networkx as nx

from obsta_ryu.datasets.streams import Programme
from obsta_ryu.errors import InputError
from obsta_ryu.routing import Costs, Network, Parameters, Slot
from obsta_ryu.routing.algorithms import prepare
from obsta_ryu.sharing import Planner, Reservation
from obsta_ryu.simulation.run import stretch_of


class SharedRun(NamedTuple):
    slots: list[dict[str, Slot]]  # in each slot, by stream; a member that waits is not on the tree
    totals: Costs
    seconds_per_slot: float
    offered: float  # the Mbit/s that the members ask for together, in the mean slot
    served: float  # the share of that which they get
    served_top_priority: float
    peak_load: float  # Mbit/s, on one direction of one link
    stretch: float  # the largest ratio of a member's path to its shortest path


def simulate_streams(
    graph: nx.Graph,
    streams: Mapping[str, Programme],
    algorithm: str = "obsta",
    parameters: Parameters | None = None,
    *,
    capacity: float = math.inf,
    max_stretch: float = math.inf,
) -> SharedRun:
    """Run an algorithm on many streams. `capacity` is in Mbit/s each way, for the links without `capacity_mbps`."""
    prepare(algorithm)
    started, network = time.perf_counter(), Network(graph)
    length = max((len(stream.trace) for stream in streams.values()), default=0)
    planner = Planner(network, algorithm, parameters, max_stretch, length)
    planner.change_network(network, _capacities(graph, capacity))
    reservations = {name: planner.add(_reservation(name, stream, network)) for name, stream in streams.items()}
    slots: list[dict[str, Slot]] = []
    wanted, got = defaultdict[int, float](float), defaultdict[int, float](float)  # by priority
    peak = stretch = measuring_time = 0.0
    for groups in zip_longest(*(stream.trace for stream in streams.values()), fillvalue=()):
        members = [{node: node for node in sorted(group, key=network.number_of)} for group in groups]
        ended = _end_slot(planner, dict(zip(reservations.values(), members, strict=True)))
        slots.append({name: ended[reservation] for name, reservation in reservations.items()})
        measured = time.perf_counter()
        for name, reservation in reservations.items():
            for node in slots[-1][name].unreachable:
                raise InputError(f"slot {len(slots)}: {node!r} cannot be reached from the source of {name}")
            wanted[reservation.priority] += reservation.rate * len(reservation.members)
            got[reservation.priority] += reservation.rate * len(reservation.served())
            stretch = max(stretch, stretch_of(network, reservation.source, reservation.tree, reservation.served()))
        peak = max([peak, *planner.loads.load.values()])
        measuring_time += time.perf_counter() - measured
    totals = Costs()
    for reservation in reservations.values():
        totals = totals.plus(reservation.router.totals) if reservation.router else totals
    seconds = (time.perf_counter() - started - measuring_time) / max(length, 1)
    demand, top = sum(wanted.values()), max((priority for priority in wanted if wanted[priority]), default=0)
    served, served_top = (sum(got.values()) / demand, got[top] / wanted[top]) if demand else (1.0, 1.0)
    return SharedRun(slots, totals, seconds, demand / max(length, 1), served, served_top, round(peak, 6), stretch)


def _capacities(graph: nx.Graph, default: float) -> dict[tuple[object, object], float]:
    capacities = {}
    for one, other, capacity in graph.edges(data="capacity_mbps", default=default):
        if not (isinstance(capacity, int | float) and capacity > 0):
            raise InputError(f"the capacity of the link {(one, other)!r} must be above 0, not {capacity!r}")
        capacities[one, other] = capacities[other, one] = float(capacity)
    return capacities


def _reservation(name: str, stream: Programme, network: Network) -> Reservation:
    network.number_of(stream.source)
    if not 0 < stream.mbps < math.inf:
        raise InputError(f"the rate of {name} must be above 0, not {stream.mbps}")
    return Reservation(stream.source, stream.mbps, True, stream.priority, stream.keep_order)


def _end_slot(planner: Planner, members: Mapping[Reservation, Mapping[object, object]]) -> dict[Reservation, Slot]:
    """Run one slot: all leaves first, then each stream by priority. A simulated network deploys a tree at once."""
    slots: dict[Reservation, Slot] = {}
    changed: set[Reservation] = set()

    def confirm(reservations: Iterable[Reservation]) -> None:
        for reservation in reservations:
            planner.confirm(reservation, reservation.tree)

    for reservation in members:
        planner.drop_leavers(reservation, members[reservation])
    confirm(members)
    for reservation in sorted(members, key=lambda reservation: -reservation.priority):
        slots[reservation] = planner.step(reservation, members[reservation])
        confirm([reservation])
        while planner.has_work:
            confirm(moved := planner.revisit())
            changed |= moved.keys() & slots.keys()
    return slots | {reservation: planner.revise(reservation, slots[reservation]) for reservation in changed}
