"""The algorithms' costs and speed, with all contenders in one run.

python -m benchmarks.routing [WORKLOADS [STEINER]] [--only PART]... [--quick]

It generates its cases, and computes a lower bound for each. Figures are medians, with the least and the most.
Reference data adds two parts: `costs` for a folder WORKLOADS with suite.csv, whose last case `speed` then uses,
and `steiner` for a folder STEINER with PACE instances and optima.csv.
"""

import argparse
import csv
import random
import re
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import networkx as nx
import rustworkx
from joblib import Parallel, delayed

from benchmarks.spread import spread
from obsta_ryu.datasets import default_source, generate_trace, load_topology, load_trace
from obsta_ryu.datasets.trace import PAPER_SLOTS
from obsta_ryu.datasets.trace_generators import PATTERNS
from obsta_ryu.routing import ALGORITHMS, Parameters
from obsta_ryu.simulation import simulate
from obsta_ryu.simulation.bound import lower_bounds
from obsta_ryu.terminal.output import print_table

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
PARTS = ("generated", "costs", "steiner", "speed", "size")
NEEDS = {"costs": "workloads", "steiner": "steiner"}


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def instance(folder, case):
    graph = load_topology(folder / case["topology"])
    return (graph, case["source"], load_trace(folder / case["trace"], graph, case["source"], slots=int(case["slots"])))


def print_ratios(cases):
    """Print each algorithm's costs over the lower bounds. Rerouting and branch nodes are summed over the cases."""
    rows = []
    for name in ALGORITHMS:
        shares = [
            sum(getattr(totals[name], part) for _, totals in cases)
            / sum(getattr(totals["st"], part) for _, totals in cases)
            for part in ("reroute", "branch")
        ]
        wins = sum(totals[name].total <= min(each.total for each in totals.values()) for _, totals in cases)
        ratios = spread((totals[name].total / bound for bound, totals in cases), 3)
        rows.append([name, ratios, *(f"{share:.3f}" for share in shares), wins])
    print_table([f"{len(cases)} cases", "total/bound", "rerouting/st's", "branch nodes/st's", "cheapest in"], rows)


def generated_case(network, pattern, seed, slots):
    choose, graph = random.Random(f"{network} {pattern} {seed}"), load_topology(network, weights="paper", seed=seed)
    source = choose.choice(sorted(nx.node_connected_component(graph, default_source(graph))))
    given = graph, source, generate_trace(graph, source, pattern, slots=slots, seed=choose.randrange(10**9))
    parameters = Parameters(alpha=choose.choice([0.05, 0.1, 0.3]), beta=choose.choice([0.3, 0.6, 1]))
    totals = {name: simulate(*given, name, parameters).totals for name in ALGORITHMS}
    return sum(lower_bounds(*given, parameters.alpha)), totals


def generated(arguments):
    networks, seeds, slots = (NETWORKS[:1], 1, 20) if arguments.quick else (NETWORKS, 2, PAPER_SLOTS)
    names = list(product(networks, PATTERNS, range(seeds)))
    cases = Parallel(n_jobs=1 if arguments.quick else -1)(delayed(generated_case)(*name, slots) for name in names)
    print_ratios(cases)
    rows = []
    for pattern in PATTERNS:
        own = [case for name, case in zip(names, cases, strict=True) if name[1] == pattern]
        rows.append([pattern, *(spread((t[name].total / bound for bound, t in own), 3) for name in ALGORITHMS)])
    print()
    print_table(["total/bound", *ALGORITHMS], rows)


def costs(arguments):
    cases = rows_of(arguments.workloads / "suite.csv")
    totals = [{name: simulate(*instance(arguments.workloads, c), name).totals for name in ALGORITHMS} for c in cases]
    rows = [
        [c["trace"], *(each.total for each in t.values()), c["lower_bound"]] for c, t in zip(cases, totals, strict=True)
    ]
    print_table(["total", *ALGORITHMS, "bound"], rows)
    print()
    print_ratios([(float(c["lower_bound"]), t) for c, t in zip(cases, totals, strict=True) if c["lower_bound"]])


def steiner(arguments):
    ratios = {name: [] for name in ALGORITHMS}
    for case in rows_of(arguments.steiner / "optima.csv"):
        graph = load_topology(arguments.steiner / case["file"])
        source, *others = graph.graph["terminals"]
        for name, found in ratios.items():
            found.append(
                simulate(graph, source, [set(others)], name, Parameters(0, 0)).totals.tree / float(case["optimum"])
            )
    print_table(["Steiner instances", "tree/optimum"], [[name, spread(found, 3)] for name, found in ratios.items()])


def peer_seconds(graph, source, trace):
    peer = rustworkx.PyGraph()
    number = dict(zip(graph, peer.add_nodes_from(list(graph)), strict=True))
    peer.add_edges_from([(number[a], number[b], weight) for a, b, weight in graph.edges(data="weight")])
    terminals = [[number[node] for node in {source, *members}] for members in trace]
    started = time.perf_counter()
    for each in terminals:
        rustworkx.steiner_tree(peer, each, float)
    return (time.perf_counter() - started) / len(trace)


def large_case(nodes):
    graph = load_topology(f"ba:{nodes}")
    source = default_source(graph)
    return graph, source, generate_trace(graph, source)


def speed(arguments):
    if arguments.workloads:
        given = instance(arguments.workloads, rows_of(arguments.workloads / "suite.csv")[-1])
    else:
        given = large_case(arguments.nodes)
    rounds = [
        {"rustworkx": peer_seconds(*given)} | {n: simulate(*given, n).seconds_per_slot for n in ALGORITHMS}
        for _ in range(arguments.rounds)
    ]
    rows = [
        [name, spread((r[name] * 1000 for r in rounds), 1), spread((r[name] / r["rustworkx"] for r in rounds), 2)]
        for name in rounds[0]
    ]
    print_table([f"{len(given[0])} nodes", "ms per slot", "over rustworkx"], rows)


def peak_megabytes(topology):
    """The peak memory of `obsta simulate`, from /proc: `getrusage` would count this process, which forks it."""
    arguments = ["simulate", topology, *(f"--algorithm={name}" for name in OURS)]
    code = f"from obsta_ryu.cli.main import main; assert not main({arguments}); print(open('/proc/self/status').read())"
    output = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    return int(re.search(r"VmHWM:\s*(\d+)", output)[1]) * 1024 / 1e6


def size(arguments):
    sizes = arguments.nodes, 10 * arguments.nodes
    cases, rows = list(map(large_case, sizes)), []
    for name in OURS:
        rounds = [[simulate(*case, name).seconds_per_slot for case in cases] for _ in range(arguments.rounds)]
        times = [spread((each[place] * 1000 for each in rounds), 1) for place in (0, 1)]
        rows.append([name, *times, spread((large / small for small, large in rounds), 1)])
    print_table(["ms per slot", *(f"{nodes} nodes" for nodes in sizes), "ratio"], rows)
    for nodes in sizes:
        print(f"peak memory on {nodes} nodes: {peak_megabytes(f'ba:{nodes}'):.0f} MB")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", type=Path, nargs="?")
    parser.add_argument("steiner", type=Path, nargs="?")
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--quick", action="store_true", help="a few small cases, and one round")
    arguments = parser.parse_args(argv)
    arguments.nodes, arguments.rounds = (20, 1) if arguments.quick else (5000, 5)
    possible = [part for part in PARTS if part not in NEEDS or getattr(arguments, NEEDS[part])]
    for part in set(arguments.only or ()).difference(possible):
        parser.error(f"--only {part} needs the folder {NEEDS[part].upper()}")
    for part in arguments.only or possible:
        globals()[part](arguments)
        print()


if __name__ == "__main__":
    main()
