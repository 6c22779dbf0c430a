"""Many streams on one network: how evenly they spread, and how many are served where capacity is short.

python -m benchmarks.sharing [--seeds N] [NETWORK...]
"""

import argparse
import math
import random
from collections import Counter, defaultdict

import networkx as nx

from benchmarks.spread import spread
from obsta_ryu.datasets import Programme, generate_streams, load_topology
from obsta_ryu.routing.trees import prune
from obsta_ryu.simulation import simulate, simulate_streams
from obsta_ryu.terminal.output import print_table

ALGORITHMS = ("obsta", "obsta+")
TIGHT = 0.6  # of the capacity at which the plain router serves everybody


def plain_router(graph, streams, capacity):
    """The baseline: each joiner takes its cheapest path with enough residual bandwidth. Nobody is moved or preempted.

    Prices grow with load. Returns the share that is served, and the total cost.
    """
    load, trees, wanted, served, total = Counter(), defaultdict(dict), 0, 0, 0
    for groups in zip(*(stream.trace for stream in streams.values()), strict=True):
        for (name, stream), members in zip(streams.items(), groups, strict=True):
            kept = prune(trees[name], members)
            load.subtract(dict.fromkeys(trees[name].items() - kept.items(), stream.mbps))
            trees[name] = kept
        for (name, stream), members in zip(streams.items(), groups, strict=True):
            tree = trees[name]
            for member in sorted(members - {stream.source, *tree}):
                for arc in cheapest_path(graph, load, capacity, stream, tree, member):
                    tree.update([arc])
                    load[arc] += stream.mbps
            wanted += stream.mbps * len(members)
            served += stream.mbps * len(members & {stream.source, *tree})
            forks = sum(count > 1 for node, count in Counter(tree.values()).items() if node != stream.source)
            total += sum(graph.edges[arc]["weight"] for arc in tree.items()) + 0.1 * (forks + bool(tree))
    return served / wanted, total


def cheapest_path(graph, load, capacity, stream, tree, member):
    def price(parent, child, link):
        used = load[child, parent]
        return None if used + stream.mbps > capacity else link["weight"] * (1 + 60 ** (used / capacity))

    try:
        _, path = nx.multi_source_dijkstra(graph, [stream.source, *tree], member, weight=price)
    except nx.NetworkXNoPath:
        return []
    return list(zip(path[1:], path, strict=False))


def short_of_capacity(name, seed, count, slots):
    """Yields (measure, algorithm, value)."""
    graph = load_topology(name, weights="hops" if name.startswith("fattree") else "paper", seed=seed)
    streams, capacity = generate_streams(graph, count, slots=slots, seed=seed), 40
    while (plain := plain_router(graph, streams, capacity))[0] < 1:
        capacity = math.ceil(1.05 * capacity)
    plain_share = plain_router(graph, streams, TIGHT * capacity)[0]
    for algorithm in ALGORITHMS:
        enough, tight, bounded, free = (
            simulate_streams(graph, streams, algorithm, **limit)
            for limit in ({"capacity": capacity}, {"capacity": TIGHT * capacity}, {"max_stretch": 1.3}, {})
        )
        yield "enough capacity: served", algorithm, enough.served
        yield "enough capacity: total cost over the plain router's", algorithm, enough.totals.total / plain[1]
        yield "tight: served of the top priority", algorithm, tight.served_top_priority
        yield "tight: served over the plain router's", algorithm, tight.served / plain_share
        yield "no limit: stretch", algorithm, free.stretch
        yield "max_stretch 1.3: total cost over that with no limit", algorithm, bounded.totals.total / free.totals.total


def fat_tree(seed):
    """100 streams, each to eight edge switches."""
    graph, choose = load_topology("fattree:8", weights="hops"), random.Random(seed)
    edge = [node for node in graph if node.startswith("edge")]
    streams = {n: Programme(nodes[0], 1, [set(nodes[1:])]) for n in range(100) for nodes in [choose.sample(edge, 9)]}
    for algorithm in ALGORITHMS:
        alone = [simulate(graph, each.source, each.trace, algorithm).slots[0] for each in streams.values()]
        busiest = max(Counter(arc for slot in alone for arc in slot.parents.items()).values())
        yield "fat tree: streams on the busiest link, each routed alone", algorithm, busiest
        yield "fat tree: the same, routed together", algorithm, simulate_streams(graph, streams, algorithm).peak_load


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("networks", nargs="*", default=["TataNld", "Geant2012", "fattree:8"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--streams", type=int, default=60)
    parser.add_argument("--slots", type=int, default=40)
    flags, values = parser.parse_args(arguments), defaultdict(lambda: defaultdict(list))
    for seed in range(flags.seeds):
        cases = [short_of_capacity(name, seed, flags.streams, flags.slots) for name in flags.networks]
        for case in (*cases, fat_tree(seed)):
            for measure, algorithm, value in case:
                values[measure][algorithm].append(value)
    print_table(
        ["", *ALGORITHMS], [[measure, *(spread(v, 3) for v in each.values())] for measure, each in values.items()]
    )


if __name__ == "__main__":
    main()
