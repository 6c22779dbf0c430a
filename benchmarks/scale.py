"""Load the real controller process with many groups, from stand-in switches on loopback.

python -m benchmarks.scale TataNld [--runs N] [--quick] [--plot FILE.png] [--only PART]...

With several runs, each figure that differs between them is their median, with the least and the most.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import quantiles

import networkx as nx

from benchmarks.load_generator import LoadGenerator
from benchmarks.spread import spread
from obsta_ryu.control.settings import Settings
from obsta_ryu.startup.configuration import load_atlas
from obsta_ryu.terminal.options import within

SIZE = 10  # receivers per group
WINDOW = 100  # changes under way at once, when finding the most that the controller sustains
PARTS = ("load", "growth", "endurance", "tables")


class Bench:
    def __init__(self, generator, pid):
        self.generator = generator
        self.process = Path(f"/proc/{pid}")
        self.groups = []

    def cpu_seconds(self):
        fields = (self.process / "stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def megabytes(self):
        return int((self.process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6

    def settle(self):
        """Until every change is committed, and the replaced rules have gone."""
        generator = self.generator
        generator.run_until(lambda: not generator.pending, "changes were not committed")
        generator.run_for(Settings().drain_time + 0.3)

    def grow(self, count):
        generator = self.generator
        while len(self.groups) < count:
            added = [generator.add_group(SIZE) for _ in range(min(50, count - len(self.groups)))]
            generator.run_for(0.05)
            for group in added:
                generator.start_source(group)
            generator.run_until(lambda: not generator.pending, "trees were not built")
            self.groups += added
        self.settle()

    def _change(self):
        while (group := self.generator.random.choice(self.groups)) in self.generator.pending:
            pass
        return self.generator.change(group, SIZE)

    def saturate(self, count):
        """Changes a second, and the controller's processor time for each, with a window kept full."""
        generator, started, used = self.generator, time.monotonic(), self.cpu_seconds()
        window = min(WINDOW, len(self.groups) // 2)
        for _ in range(count):
            generator.run_until(lambda: len(generator.pending) < window, "changes were not committed")
            self._change()
        generator.run_until(lambda: not generator.pending, "changes were not committed")
        return count / (time.monotonic() - started), (self.cpu_seconds() - used) / count

    def latencies(self, rate, seconds):
        """From report to last barrier, with changes arriving at random times whatever the controller does."""
        generator, changes, due = self.generator, [], time.monotonic()
        for _ in range(int(rate * seconds)):
            due += generator.random.expovariate(rate)
            while (wait := due - time.monotonic()) > 0 or len(generator.pending) == len(self.groups):
                generator.poll(max(wait, 0))
            changes.append(self._change())
            changes[-1].reported = due
        self.settle()
        return [change.last_barrier - change.reported for change in changes]

    def share_of_core(self, seconds):
        used = self.cpu_seconds()
        self.generator.run_for(seconds)
        return (self.cpu_seconds() - used) / seconds


@contextmanager
def bench(topology, algorithm):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = ["--listen-host=127.0.0.1", f"--listen-port={port}", "--api=off"]
    flags.append("--query-response-interval=0.1")  # no leave is immediate until the first query has been answered
    command = [sys.executable, "-m", "obsta_ryu", "controller", *flags, "--topology", topology]
    controller = subprocess.Popen([*command, "--algorithm", algorithm], stderr=subprocess.DEVNULL)
    try:
        graph, deadline = load_atlas(topology).graph, time.monotonic() + 60
        while True:
            try:
                generator = LoadGenerator(graph, port)
                break
            except ConnectionRefusedError:
                if controller.poll() is not None or time.monotonic() > deadline:
                    raise
                time.sleep(0.1)
        generator.run_until(lambda: generator.link_ends() == 2 * graph.number_of_edges(), "links were not discovered")
        flows = 0
        while flows != (flows := generator.rules()["flows"]):  # until the flood is in place too
            generator.run_for(1)
        yield Bench(generator, controller.pid)
        generator.close()
    finally:
        controller.kill()
        controller.wait()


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
            rows.append(
                {
                    "groups": count,
                    "changes_per_second": rate,
                    "cpu_ms_per_change": seconds * 1000,
                    "megabytes": it.megabytes(),
                }
            )
    return rows


def endurance(arguments):
    """The first step turns fresh trees into ones that have grown by joins. Nothing should grow after it."""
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
    graph, rows = load_atlas(arguments.topology).graph, []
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
