"""The controller beside that of an earlier commit, and beside a Ryu app that only exchanges the same messages.

python -m benchmarks.speed TataNld [--beside COMMIT] [--runs N] [--quick]

The two controllers take short turns, so that both meet the same changes in the machine's speed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean, harmonic_mean, median

from benchmarks.bench import SIZE, bench, connected
from benchmarks.repair import cut_busiest_link
from benchmarks.spread import spread
from obsta_ryu.control.settings import Settings
from obsta_ryu.startup.configuration import load_inventory
from obsta_ryu.terminal.options import within
from obsta_ryu.terminal.output import print_table

CLONE = Path(__file__).parents[1]
RATE = "changes a second"
TURNS = 8


def controllers(arguments, topology, graph, folders):
    """Measure controllers in turns. Returns the first one's messages for each change, and each one's figures."""
    with ExitStack() as stack:
        benches, turn = [], 2 * arguments.groups
        for folder in folders:
            benches.append(it := stack.enter_context(bench(topology, Settings().algorithm, folder=folder)))
            it.grow(arguments.groups)
            it.generator.exchanged.clear()
            it.pause()
        turns = {it: [] for it in benches}
        for it in benches * TURNS:
            with it.resumed():
                turns[it].append(it.saturate(turn))
        messages = [{kind: n / turn / TURNS for kind, n in it.generator.exchanged.items()} for it in benches]
        return messages[0], [
            {
                RATE: harmonic_mean([rate for rate, _ in turns[it]]),
                "ms of processor time for each": fmean([seconds for _, seconds in turns[it]]) * 1000,
                "messages for each, both ways": sum(each.values()),
                **rest_and_repair(arguments, it, graph),
            }
            for it, each in zip(benches, messages, strict=True)
        ]


def rest_and_repair(arguments, it, graph):
    with it.resumed():
        it.settle()
        it.generator.run_for(20 * arguments.patience)  # newcomers become stable, and are reviewed
        rest, megabytes = it.share_of_core(10 * arguments.patience), it.megabytes()
        times, finished = cut_busiest_link(it.generator, graph)
    return {
        "% of a core at rest": 100 * rest,
        "MB of memory": megabytes,
        "trees that the cut breaks": len(times),
        "ms until half are whole": median(times) * 1000,
        "ms until the last is whole": max(times) * 1000,
        "ms until the last new rule": finished * 1000,
    }


def bare_app(arguments, graph, messages):
    def command(port):
        listen = ["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={port}"]
        return ["-m", "ryu.cmd.manager", *listen, "benchmarks.bare_app"]

    environment = os.environ | {"MESSAGES_PER_CHANGE": json.dumps(messages)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with connected(graph, command, cwd=CLONE, env=environment, **quiet) as it:
        generator, changes = it.generator, 20 * arguments.groups
        generator.run_for(1)
        for _ in range(arguments.groups):
            it.groups.append(generator.add_group(SIZE))
        generator.run_for(1 + 2 * arguments.patience)
        before = generator.exchanged.total()
        rate, seconds = it.saturate(changes)
    return {
        RATE: rate,
        "ms of processor time for each": seconds * 1000,
        "messages for each, both ways": (generator.exchanged.total() - before) / changes,
    }


def check_out(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=CLONE, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"this clone has no commit {commit}")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def save(graph, path):
    """Write the network to a file, so that both commits see the same one, whatever each makes of its name."""
    Path(path).write_text(
        "source,target,weight\n" + "".join(f"s{a},s{b},{w!r}\n" for a, b, w in graph.edges(data="weight"))
    )
    return path


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("topology", help="a connected network")
    parser.add_argument("--beside", metavar="COMMIT")
    parser.add_argument("--runs", type=within(int, 1), default=1, metavar="N")
    parser.add_argument("--quick", action="store_true", help="20 groups in place of 1,000, and short waits")
    arguments = parser.parse_args(argv)
    arguments.groups, arguments.patience = (20, 0.02) if arguments.quick else (1000, 1)
    graph, runs = load_inventory(arguments.topology).graph, []
    with tempfile.TemporaryDirectory() as folder:
        topology = save(graph, f"{folder}/network.csv")
        earlier = arguments.beside and check_out(arguments.beside, folder)
        for _ in range(arguments.runs):
            messages, (ours, *others) = controllers(arguments, topology, graph, filter(None, (CLONE, earlier)))
            run = {"this clone": ours}
            for theirs in others:
                run[arguments.beside] = theirs
                run["ratio"] = {name: ours[name] / theirs[name] for name in ours if theirs[name]}
            bare = run["bare app"] = bare_app(arguments, graph, messages)
            run["ratio to it"] = {name: ours[name] / bare[name] for name in bare if bare[name]}
            runs.append(run)

    def cell(column, name):
        values = [run[column][name] for run in runs if name in run[column]]
        return spread(values, 2 if max(values) < 30 else 0) if values else ""

    print_table(["", *runs[0]], [[name, *(cell(column, name) for column in runs[0])] for name in runs[0]["this clone"]])


if __name__ == "__main__":
    main()
