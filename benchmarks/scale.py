"""Load the real controller process with many groups, from stand-in switches on loopback.

python -m benchmarks.scale TataNld [--runs N] [--quick] [--plot FILE.png] [--only PART]...

With several runs, each figure that differs between them is their median, with the least and the most.
"""

import argparse
import json
from statistics import quantiles

import networkx as nx

from benchmarks.bench import SIZE, bench
from benchmarks.spread import spread
from obsta_ryu.control.settings import Settings
from obsta_ryu.startup.configuration import load_inventory
from obsta_ryu.terminal.options import within

PARTS = ("load", "growth", "endurance", "tables", "failover")


def load(arguments):
    results = {}
    for algorithm in dict.fromkeys((arguments.algorithm, "spt")):
        with bench(arguments.topology, algorithm) as it:
            it.grow(arguments.groups)
            rate, _ = it.saturate(20 * arguments.groups)
            results[algorithm] = {"changes_per_second": rate}
            if algorithm == arguments.algorithm:
                it.settle()
                percentiles = quantiles(it.latencies(rate / 2, 20 * arguments.patience), n=100)
                it.generator.run_for(30 * arguments.patience)  # newcomers become stable, and are reviewed
                results[algorithm] |= {
                    "half_load_median_ms": percentiles[49] * 1000,
                    "half_load_p99_ms": percentiles[98] * 1000,
                    "rest_share_of_core": it.share_of_core(20 * arguments.patience),
                    "megabytes": it.megabytes(),
                }
    rates = [results[algorithm]["changes_per_second"] for algorithm in (arguments.algorithm, "spt")]
    return results | {"rate_over_spt": rates[0] / rates[1]}


def growth(arguments):
    with bench(arguments.topology, arguments.algorithm) as it:
        rows = [{"groups": 0, "megabytes": it.megabytes()}]
        for count in (arguments.groups, 10 * arguments.groups):
            it.grow(count)
            it.generator.run_for(25 * arguments.patience)
            rate, seconds = it.saturate(10 * arguments.groups)
            speed = {"changes_per_second": rate, "cpu_ms_per_change": seconds * 1000}
            rows.append({"groups": count, **speed, "megabytes": it.megabytes()})
    return rows


def endurance(arguments):
    """Memory and rules after many changes. The first step ages fresh trees, and nothing should grow after it."""
    rows, step = [], (50 if arguments.patience == 1 else 5) * arguments.groups
    with bench(arguments.topology, arguments.algorithm) as it:
        fixed = it.generator.rules()["flows"]
        it.grow(arguments.groups)
        for done in range(0, 3 * step + 1, step):
            if done:
                it.saturate(step)
                it.settle()
            rules = it.generator.rules()
            rows.append({"changes": done, "megabytes": it.megabytes(), **rules, "flows": rules["flows"] - fixed})
    return rows


def tables(arguments):
    """Entries beyond those that a network without groups has, against one flow per switch of each SPT."""
    graph, rows = load_inventory(arguments.topology).graph, []
    paths = dict(nx.all_pairs_dijkstra_path(graph))
    with bench(arguments.topology, arguments.algorithm) as it:
        generator = it.generator
        fixed = generator.rules()["flows"]
        for count in (n for n in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if n <= arguments.groups):
            it.grow(count)
            rules = generator.rules()
            hop_by_hop = sum(
                len({node for leaf in generator.receivers[group] for node in paths[source.dpid].get(leaf.dpid, ())})
                for group, source in generator.sources.items()
            )
            rows.append(
                {
                    "groups": count,
                    "tree_flows": rules["tree_flows"],
                    "tunnel_flows": rules["flows"] - fixed - rules["tree_flows"],
                    "group_entries": rules["groups"],
                    "hop_by_hop_flows": hop_by_hop,
                }
            )
    if arguments.plot:
        plot(rows, arguments.algorithm, arguments.plot)
    return rows


def failover(arguments):
    """What `fast_failover` adds to the switches, and what it takes of the rate."""
    with bench(arguments.topology, arguments.algorithm, "--fast-failover=true") as it:
        rows = []
        for count in (arguments.groups // 10, arguments.groups):
            it.grow(count)
            it.wait_quiet()
            rows.append({"groups": count, **it.generator.failover_rules()})
        return {
            "entries": rows,
            "changes_per_second": it.saturate(10 * arguments.groups)[0],
            "megabytes": it.megabytes(),
        }


def plot(rows, algorithm, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, columns, style in (
        ("hop-by-hop shortest-path trees: flows", ["hop_by_hop_flows"], "o-k"),
        (f"{algorithm}: flows and group entries", ["tree_flows", "tunnel_flows", "group_entries"], "s-C0"),
        (f"{algorithm}: flows", ["tree_flows", "tunnel_flows"], "^-C2"),
        ("of which shared tunnel rules", ["tunnel_flows"], ":C2"),
    ):
        per_group = [sum(row[column] for column in columns) / row["groups"] for row in rows]
        axes.plot([row["groups"] for row in rows], per_group, style, label=label)
    axes.set(xscale="log", ylim=0, xlabel=f"groups of {SIZE} receivers", ylabel="table entries per group")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)


def merged(runs):
    """One result, of the same shape as each run's."""
    first = runs[0]
    if isinstance(first, dict):
        return {key: merged([run[key] for run in runs]) for key in first}
    if isinstance(first, list):
        return [merged(items) for items in zip(*runs, strict=True)]
    return round(first, 3) if len(set(runs)) == 1 else spread(runs, 3 * isinstance(first, float))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("topology", help="a connected network")
    parser.add_argument("--algorithm", default=Settings().algorithm)
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--runs", type=within(int, 1), default=1, metavar="N")
    parser.add_argument("--plot", help="save the plot of table entries here")
    parser.add_argument("--quick", action="store_true", help="10 groups in place of 1,000, and short waits")
    arguments = parser.parse_args(argv)
    arguments.groups, arguments.patience = (10, 0.02) if arguments.quick else (1000, 1)
    parts = arguments.only or PARTS
    runs = [{part: globals()[part](arguments) for part in parts} for _ in range(arguments.runs)]
    print(json.dumps(merged(runs), indent=1))


if __name__ == "__main__":
    main()
