"""`obsta simulate --streams`: many streams that share a network's capacity."""

import argparse
import json
import math

from obsta_ryu.cli.trace_options import FLAGS
from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import replacing
from obsta_ryu.routing import Parameters, Slot
from obsta_ryu.terminal import options
from obsta_ryu.terminal.output import print_table, progress


def edges_of(slot: Slot) -> list[list[str]]:
    return sorted([parent, child] for child, parent in slot.parents.items())


def run_streams(arguments: argparse.Namespace, names: list[str], parameters: Parameters) -> int:
    from obsta_ryu.datasets.streams import load_streams, with_generated_traces
    from obsta_ryu.datasets.trace import PAPER_SLOTS
    from obsta_ryu.simulation import simulate_streams

    for flag in ("source", "slot_events", "bound", "plot", *FLAGS):
        if getattr(arguments, flag):
            name = flag.replace("_", "-")
            raise InputError(f"--{name} is for a single stream, not for --streams or a recording of several")
    graph = options.read_topology(arguments)
    cut = {"slots": arguments.slots, "slot_seconds": arguments.slot_seconds}
    streams = load_streams(arguments.streams, graph, arguments.trace, **cut)
    if arguments.trace is None:
        if arguments.slot_seconds:
            raise InputError("--slot-seconds needs a --trace")
        pattern, slots = arguments.pattern or "churn", arguments.slots or PAPER_SLOTS
        streams = with_generated_traces(streams, graph, pattern, slots, arguments.group_size, arguments.seed)
    limits = {"capacity": arguments.capacity or math.inf, "max_stretch": arguments.max_stretch}
    runs = {
        name: simulate_streams(graph, streams, name, parameters, **limits)
        for name in progress(names, len(names), "runs")
    }
    first = runs[names[0]]
    if arguments.trees:
        with replacing(arguments.trees) as path, path.open("w") as file:
            for number, trees in enumerate(first.slots, 1):
                for name, slot in trees.items():
                    print(json.dumps({"slot": number, "stream": name, "edges": edges_of(slot)}), file=file)
    if arguments.json:
        figures = first._fields[2:]
        results = {name: r.totals._asdict() | {each: getattr(r, each) for each in figures} for name, r in runs.items()}
        print(json.dumps(results))
        return 0
    print(
        f"{graph.name}, {len(streams)} streams, {len(first.slots)} slots, weights by {graph.graph['weights']},"
        f" {first.offered:.0f} Mbit/s asked for"
    )
    columns = ["tree", "branch", "reroute", "total", "served", "top priority", "peak Mbit/s", "stretch", "ms per slot"]
    rows = []
    for name, run in runs.items():
        served = _share(run.served), _share(run.served_top_priority)
        rows.append([name, *run.totals, *served, run.peak_load, run.stretch, run.seconds_per_slot * 1000])
    print_table(["algorithm", *columns], rows)
    return 0


def _share(share: float) -> str:
    """A share as a percentage, rounded down so that 100% means all."""
    return f"{math.floor(share * 1e4 + 1e-6) / 100:.2f}%"
