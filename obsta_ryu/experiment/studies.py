"""Which samples each study takes, and how one is measured."""

import hashlib
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.datasets import Trace, default_source, generate_streams, generate_trace, load_topology
from obsta_ryu.datasets.trace import PAPER_SLOTS
from obsta_ryu.datasets.weights import assign_weights
from obsta_ryu.routing import ALGORITHMS, Parameters
from obsta_ryu.simulation import simulate, simulate_streams

# Part of every stored sample's key. Set it to the release in which a sample's result changes, and in no other.
RESULTS_VERSION = "0.1.0"
BETAS = (0.2, 0.4, 0.6, 0.8, 1.0)
EVENTS_PER_SLOT = (10, 20, 30, 40)
TIMED_SAMPLES = 3
LOADED_SAMPLES = 5  # each is of many streams, and takes as long as hundreds of the others
CAPACITY = 100.0  # Mbit/s, of every link in that study


class Scale(NamedTuple):
    slots: int
    sizes: tuple[int, ...]  # of the synthetic networks
    group: int  # the peak number of destinations on them
    timed_groups: tuple[int, ...]
    streams: tuple[int, ...] = (10, 20, 30, 45, 60)  # that share a real network
    shared_slots: int = 20


FULL = Scale(PAPER_SLOTS, (1000, 2000, 3000, 4000, 5000), 100, (50, 100, 200))
QUICK = Scale(60, (1000, 3000, 5000), 40, (20, 50), (10, 20, 40), 5)


class Real(NamedTuple):
    """A real network, with a trace of the user's or None for generated ones."""

    graph: nx.Graph
    trace: Trace | None
    place: Callable[..., Trace] | None = None  # makes each sample's trace, given its `source` and `seed`

    def drawn(self, seed: int) -> "Real":
        """This network with one seed's placement of the trace. A sample's key covers it, so placements never mix."""
        return Real(self.graph, self.place(source=_source(self.graph, seed), seed=seed)) if self.place else self


def _source(graph: nx.Graph, seed: int) -> str:
    reachable = nx.node_connected_component(graph, default_source(graph))
    return str(random.Random(seed).choice([node for node in graph if node in reachable]))


@dataclass(frozen=True)
class Sample:
    """One draw of weights, source and trace, on which every algorithm runs."""

    study: str
    network: str
    x: float  # what the study varies
    seed: int
    parameters: Parameters
    pattern: str
    slots: int
    group: int | None = None
    real: Real | None = None

    def key(self) -> str:
        """A hash that is equal for two samples only if they give the same result."""
        real = self.real and (list(self.real.graph), list(self.real.graph.edges), self.real.trace)
        described = repr((RESULTS_VERSION, list(ALGORITHMS), replace(self, real=None), real))
        return hashlib.sha256(described.encode()).hexdigest()[:24]


def plan(
    studies: Sequence[str], reals: Sequence[Real], scale: Scale, seeds: range, parameters: Parameters, pattern: str
) -> Iterator[Sample]:
    """The samples to measure. They come seed by seed, so that a sweep that is cut short covers every study."""
    largest = f"ba:{scale.sizes[-1]}"
    for seed in seeds:
        base = Sample("", "", 0, seed, parameters, pattern, scale.slots, scale.group)
        samples = [
            replace(base, study="real", network=real.graph.name, group=None, real=real.drawn(seed)) for real in reals
        ]
        samples += [replace(base, study="size", network=f"ba:{size}", x=size) for size in scale.sizes]
        samples += [
            replace(base, study="beta", network=largest, x=beta, parameters=replace(parameters, beta=beta))
            for beta in BETAS
        ]
        samples += [
            replace(base, study="slot-length", network=f"ba:{scale.sizes[0]}", x=events, pattern="churn")
            for events in EVENTS_PER_SLOT
        ]
        if seed in seeds[:TIMED_SAMPLES]:
            samples += [
                replace(base, study="time", network=f"ba:{size}", x=group, group=group, pattern="churn")
                for group, size in product(scale.timed_groups, scale.sizes)
            ]
        if seed in seeds[:LOADED_SAMPLES]:
            shared = replace(base, study="load", pattern="churn", slots=scale.shared_slots, group=None)
            samples += [
                replace(shared, network=real.graph.name, x=count, real=Real(real.graph, None))
                for real, count in product(reals, scale.streams)
            ]
        yield from (sample for sample in samples if sample.study in studies)


def measure(sample: Sample) -> dict[str, dict[str, Any]]:
    """For each algorithm: its mean costs per slot, or in the timed study its seconds per slot."""
    if sample.real:
        graph, trace = sample.real.graph.copy(), sample.real.trace
        assign_weights(graph, "paper", sample.seed)
    else:
        graph, trace = load_topology(sample.network, seed=sample.seed), None
    if sample.study == "load":
        return _measure_load(sample, graph)
    source = _source(graph, sample.seed)
    if trace is None:
        trace = generate_trace(graph, source, sample.pattern, slots=sample.slots, size=sample.group, seed=sample.seed)
    if sample.study == "slot-length":
        trace = Trace.of_events(trace.events(), int(sample.x))
    results: dict[str, dict[str, Any]] = {}
    for name in ALGORITHMS:
        run = simulate(graph, source, trace, name, sample.parameters)
        results[name] = {part: total / len(trace) for part, total in run.totals._asdict().items()}
        if sample.study == "time":
            results[name] = {"seconds": run.seconds_per_slot}
        elif sample.real:
            results[name]["slots"] = [[round(cost, 6) for cost in slot.costs] for slot in run.slots]
    return results


def _measure_load(sample: Sample, graph: nx.Graph) -> dict[str, dict[str, Any]]:
    """For each algorithm: the members' Mbit/s in the mean slot, the shares that are served, and the total cost."""
    nx.set_edge_attributes(graph, CAPACITY, "capacity_mbps")
    streams = generate_streams(graph, int(sample.x), slots=sample.slots, seed=sample.seed)
    runs = {name: simulate_streams(graph, streams, name, sample.parameters) for name in ALGORITHMS}
    return {
        name: {
            "offered_mbps": run.offered,
            "served_mbps": run.offered * run.served,
            "served": run.served,
            "served_top_priority": run.served_top_priority,
            "total": run.totals.total / sample.slots,
        }
        for name, run in runs.items()
    }
