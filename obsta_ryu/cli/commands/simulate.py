"""`obsta simulate`: the algorithms on a topology and a trace, without switches."""

import argparse
import json
import math
from typing import TYPE_CHECKING

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.cli.streams import edges_of, run_streams
from obsta_ryu.cli.trace_options import add_trace_options, read_trace_file
from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import replacing
from obsta_ryu.routing import ALGORITHMS, Network
from obsta_ryu.terminal import options
from obsta_ryu.terminal.output import print_table, progress

if TYPE_CHECKING:
    import networkx as nx

    from obsta_ryu.datasets import Trace


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "simulate",
        "compare the algorithms on a trace of joins and leaves, without switches",
        "obsta simulate TataNld --source Delhi --pattern flash --plot costs.png\n"
        "obsta simulate TataNld --streams streams.csv --trace trace.csv --capacity 100",
    )
    options.add_topology(parser)
    options.add_source(parser)
    count = options.within(int, 1, 1_000_000)
    origin = parser.add_mutually_exclusive_group()
    origin.add_argument(
        "--trace",
        metavar="FILE",
        help="the joins and leaves: CSV events or sessions, a controller's recording, or SNDlib demand matrices",
    )
    origin.add_argument("--pattern", choices=options.PATTERNS, help="generate a trace of this pattern (default: churn)")
    parser.add_argument(
        "--group-size",
        type=count,
        metavar="N",
        help="a generated trace's peak group size (default: a quarter of the nodes, up to 200; 8 with --streams)",
    )
    parser.add_argument(
        "--slots", type=count, metavar="N", help="how many time slots to run (default: all of a --trace, or else 195)"
    )
    cut = parser.add_mutually_exclusive_group()
    cut.add_argument(
        "--slot-seconds",
        type=options.within(float, 1e-6),
        metavar="S",
        help="cut sessions or a recording into slots of this many seconds",
    )
    cut.add_argument("--slot-events", type=count, metavar="N", help="cut sessions into slots of N joins and leaves")
    add_trace_options(parser)
    parser.add_argument(
        "--algorithm", action="append", choices=ALGORITHMS, help="an algorithm to run; may be repeated (default: all)"
    )
    options.add_parameters(parser)
    parser.add_argument(
        "--streams",
        metavar="FILE",
        help="simulate many streams that share the network, from a CSV file with their rates",
    )
    parser.add_argument(
        "--capacity",
        type=options.within(float, 1e-6),
        metavar="MBPS",
        help="with --streams: the capacity in Mbit/s of links that have none in the topology",
    )
    parser.add_argument(
        "--max-stretch",
        type=options.within(float, 1),
        default=math.inf,
        metavar="X",
        help="limit the weight of each member's path to X times that of its shortest path (default: no limit)",
    )
    parser.add_argument(
        "--bound", action="store_true", help="also compute a lower bound on the total cost of any algorithm"
    )
    parser.add_argument("--plot", metavar="FILE", help="save a plot of the costs, budget and deposit over time")
    parser.add_argument("--trees", metavar="OUT.jsonl", help="save each slot's tree; needs exactly one --algorithm")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.set_defaults(run=run)


def _generated(arguments: argparse.Namespace, graph: "nx.Graph", source: str) -> "Trace":
    from obsta_ryu.datasets import Trace, generate_trace
    from obsta_ryu.datasets.trace import PAPER_SLOTS

    slots = arguments.slots
    if arguments.slot_seconds or arguments.slot_events:
        raise InputError("--slot-seconds and --slot-events need a --trace of sessions")
    if not graph[source]:
        raise InputError(f"{graph.name}: the source, {source}, has no links, so there is nothing to simulate")
    if graph.graph.get("terminals") and not (arguments.pattern or arguments.group_size):
        return Trace({1: {node: True for node in graph.graph["terminals"] if node != source}}, slots or 1)
    pattern, size = arguments.pattern or "churn", arguments.group_size
    return generate_trace(graph, source, pattern, slots=slots or PAPER_SLOTS, size=size, seed=arguments.seed)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.simulation import simulate
    from obsta_ryu.simulation.run import stretch_of

    names, parameters = list(dict.fromkeys(arguments.algorithm or ALGORITHMS)), options.read_parameters(arguments)
    if arguments.trees and len(names) > 1:
        raise InputError("--trees needs exactly one --algorithm")
    if arguments.trace is not None and arguments.group_size:
        raise InputError("--group-size is for a generated trace, not for --trace")
    if arguments.streams is not None:
        return run_streams(arguments, names, parameters)
    cut = {flag: getattr(arguments, flag) for flag in ("slots", "slot_seconds", "slot_events")}
    file = read_trace_file(arguments, **cut)
    if file and file.source and (file.streams > 1 or arguments.capacity) and not arguments.stream:
        arguments.streams = arguments.trace  # a recording says what its streams are
        return run_streams(arguments, names, parameters)
    if arguments.capacity:
        raise InputError("--capacity needs --streams, which has their rates")
    if file and arguments.source is None:
        arguments.source = file.source
    graph = options.read_topology(arguments)
    source, bounds = options.read_source(arguments, graph), None
    trace = (
        file.on(graph, source, arguments.placement, arguments.seed) if file else _generated(arguments, graph, source)
    )
    if arguments.bound:
        from obsta_ryu.simulation.bound import lower_bounds

        bounds = list(progress(lower_bounds(graph, source, trace, parameters.alpha), len(trace), "lower bound"))
    runs, stretch, network = {}, {}, Network(graph)
    for name in progress(names, len(names), "runs"):
        runs[name] = simulate(graph, source, trace, name, parameters, max_stretch=arguments.max_stretch)
        slots = zip(runs[name].slots, trace, strict=True)
        stretch[name] = max(stretch_of(network, source, slot.parents, members) for slot, members in slots)
    if arguments.trees:
        with replacing(arguments.trees) as path, path.open("w") as lines:
            for number, slot in enumerate(runs[names[0]].slots, 1):
                print(json.dumps({"slot": number, "edges": edges_of(slot)}), file=lines)
    if arguments.plot:
        from obsta_ryu.simulation.drawing import draw_costs

        draw_costs(runs, arguments.plot, bounds)
    if arguments.json:
        results = {
            name: {**r.totals._asdict(), "seconds_per_slot": r.seconds_per_slot, "stretch": stretch[name]}
            for name, r in runs.items()
        }
        print(json.dumps(results | ({"bound": {"total": sum(bounds)}} if bounds else {})))
        return 0
    print(f"{graph.name}, source {source}, {len(trace)} slots, weights by {graph.graph['weights']}")
    rows: list[list[object]] = [[name, *r.totals, r.seconds_per_slot * 1000, stretch[name]] for name, r in runs.items()]
    rows += [["lower bound", "", "", "", sum(bounds), "", ""]] if bounds else []
    print_table(["algorithm", "tree", "branch", "reroute", "total", "ms per slot", "stretch"], rows)
    return 0
