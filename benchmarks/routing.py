"""The algorithms' costs and speed on reference workloads, with all contenders in one run.

python -m benchmarks.routing WORKLOADS STEINER [--only PART]...

WORKLOADS is a folder with suite.csv, and STEINER one with PACE instances and optima.csv.
"""

import argparse
import csv
import random
import resource
import subprocess
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean, median

import networkx as nx
import rustworkx
from joblib import Parallel, delayed

from obsta_ryu.datasets import default_source, generate_trace, load_topology, load_trace
from obsta_ryu.datasets.trace_generators import PATTERNS
from obsta_ryu.routing import ALGORITHMS, Parameters
from obsta_ryu.simulation import simulate
from obsta_ryu.terminal import print_table

OURS = ("obsta", "obsta+")
NETWORKS = (
    "Bellcanada",
    "Cernet",
    "Dfn",
    "Geant2012",
    "Iris",
    "Palmetto",
    "Surfnet",
    "TataNld",
    "Uninett2010",
    "Uunet",
)
SEEDS = range(6)
PARTS = ("costs", "generated", "steiner", "speed", "size")


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def instance(folder, case):
    graph = load_topology(folder / case["topology"])
    return (graph, case["source"], load_trace(folder / case["trace"], graph, case["source"], slots=int(case["slots"])))


def costs(arguments):
    cases = rows_of(arguments.workloads / "suite.csv")
    totals = [{name: simulate(*instance(arguments.workloads, c), name).totals for name in ALGORITHMS} for c in cases]
    rows = [
        [c["trace"], *(each.total for each in t.values()), c["lower_bound"]] for c, t in zip(cases, totals, strict=True)
    ]
    print_table(["total", *ALGORITHMS, "bound"], rows)
    bounded = [(float(c["lower_bound"]), t) for c, t in zip(cases, totals, strict=True) if c["lower_bound"]]
    rows = []
    for name in ALGORITHMS:
        ratios = [t[name].total / bound for bound, t in bounded]
        shares = [
            sum(getattr(t[name], part) for _, t in bounded) / sum(getattr(t["st"], part) for _, t in bounded)
            for part in ("reroute", "branch")
        ]
        rows.append([name, *(f"{value:.4f}" for value in (fmean(ratios), max(ratios), *shares))])
    print_table(["cases with a bound", "total/bound", "worst", "rerouting/st's", "branch nodes/st's"], rows)


def generated_case(network, pattern, seed):
    """Each algorithm's total, over that of `obsta+` when rerouting is free."""
    choose, graph = random.Random(f"{network} {pattern} {seed}"), load_topology(network, weights="paper", seed=seed)
    source = choose.choice(sorted(nx.node_connected_component(graph, default_source(graph))))
    given = graph, source, generate_trace(graph, source, pattern, seed=choose.randrange(10**9))
    parameters = Parameters(alpha=choose.choice([0.05, 0.1, 0.3]), beta=choose.choice([0.3, 0.6, 1]))
    free = simulate(*given, "obsta+", replace(parameters, beta=0)).totals.total
    return {name: simulate(*given, name, parameters).totals.total / free for name in ALGORITHMS}


def generated(arguments):
    rows = []
    for pattern in PATTERNS:
        found = Parallel(n_jobs=-1)(delayed(generated_case)(n, pattern, seed) for n, seed in product(NETWORKS, SEEDS))
        wins = sum(each["obsta+"] <= min(each.values()) for each in found)
        means = (f"{fmean(each[name] for each in found):.4f}" for name in ALGORITHMS)
        rows.append([pattern, *means, f"{wins} of {len(found)}"])
    print_table(["total/free rerouting", *ALGORITHMS, "obsta+ cheapest"], rows)


def steiner(arguments):
    ratios = {name: [] for name in ALGORITHMS}
    for case in rows_of(arguments.steiner / "optima.csv"):
        graph = load_topology(arguments.steiner / case["file"])
        source, *others = graph.graph["terminals"]
        for name, found in ratios.items():
            found.append(
                simulate(graph, source, [set(others)], name, Parameters(0, 0)).totals.tree / float(case["optimum"])
            )
    print_table(["tree/optimum", "mean", "worst"], [[n, f"{fmean(r):.4f}", f"{max(r):.4f}"] for n, r in ratios.items()])


def peer_seconds(graph, source, trace):
    peer = rustworkx.PyGraph()
    number = dict(zip(graph, peer.add_nodes_from(list(graph)), strict=True))
    peer.add_edges_from([(number[a], number[b], weight) for a, b, weight in graph.edges(data="weight")])
    terminals = [[number[node] for node in {source, *members}] for members in trace]
    started = time.perf_counter()
    for each in terminals:
        rustworkx.steiner_tree(peer, each, float)
    return (time.perf_counter() - started) / len(trace)


def speed(arguments):
    case = rows_of(arguments.workloads / "suite.csv")[-1]
    given = instance(arguments.workloads, case)
    rounds = [
        {"rustworkx": peer_seconds(*given)} | {n: simulate(*given, n).seconds_per_slot for n in ALGORITHMS}
        for _ in range(3)
    ]
    times = {name: median(each[name] for each in rounds) for name in rounds[0]}
    rows = [[name, seconds * 1000, seconds / times["rustworkx"]] for name, seconds in times.items()]
    print_table([case["trace"], "ms per slot", "over rustworkx"], rows)
    files = arguments.workloads / case["topology"], "--trace", arguments.workloads / case["trace"]
    print(f"peak memory: {peak_megabytes(*files, '--source', case['source']):.0f} MB")


def peak_megabytes(*arguments):
    """Of `obsta simulate`, or of an earlier and larger child."""
    command = [sys.executable, "-m", "obsta_ryu", "simulate", *arguments, *(f"--algorithm={name}" for name in OURS)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000


def size(arguments):
    times = []
    for nodes in (5000, 50_000):
        graph = load_topology(f"ba:{nodes}")
        trace = generate_trace(graph, source := default_source(graph), size=200)
        times.append({n: median(simulate(graph, source, trace, n).seconds_per_slot for _ in range(3)) for n in OURS})
    rows = [[name, times[0][name] * 1000, times[1][name] * 1000, times[1][name] / times[0][name]] for name in OURS]
    print_table(["200 destinations", "ms at 5,000 nodes", "ms at 50,000", "ratio"], rows)
    print(f"peak memory: {peak_megabytes('ba:50000'):.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("steiner", type=Path)
    parser.add_argument("--only", action="append", choices=PARTS)
    arguments = parser.parse_args()
    for part in arguments.only or PARTS:
        globals()[part](arguments)
        print()


if __name__ == "__main__":
    main()
