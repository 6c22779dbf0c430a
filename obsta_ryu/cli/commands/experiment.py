"""`obsta experiment`: the paper's evaluation."""

import argparse
import functools
import logging
import os
import platform
from pathlib import Path
from typing import TYPE_CHECKING

from obsta_ryu import __version__
from obsta_ryu.cli import testbed
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.cli.trace_options import FLAGS, add_trace_options, read_trace_file
from obsta_ryu.errors import InputError
from obsta_ryu.routing import ALGORITHMS
from obsta_ryu.terminal import options
from obsta_ryu.terminal.output import print_table

if TYPE_CHECKING:
    from obsta_ryu.experiment.studies import Real

STUDIES = ("real", "size", "beta", "slot-length", "time", "load")
PAPER_NETWORKS = ("TataNld", "UsSignal")

log = logging.getLogger("obsta")


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "experiment", "repeat the paper's evaluation, and write a report", "obsta experiment --quick"
    )
    count = options.within(int, 1, 100_000)
    parser.add_argument("--quick", action="store_true", help="use 3 samples, shorter traces and smaller groups")
    parser.add_argument("--samples", type=count, metavar="N", help="how many random samples to run (default: 100)")
    parser.add_argument(
        "--study", action="append", choices=STUDIES, help="a study to run; may be repeated (default: all)"
    )
    parser.add_argument(
        "--topology", action="append", help="a network to use in place of TataNld and UsSignal; may be repeated"
    )
    parser.add_argument("--trace", metavar="FILE", help="a trace for the real networks, in place of generated ones")
    parser.add_argument(
        "--pattern",
        choices=options.PATTERNS,
        default="grow",
        help="how a generated trace's group changes (default: grow)",
    )
    add_trace_options(parser)
    options.add_parameters(parser)
    parser.add_argument(
        "--seed", type=options.within(int, 0), default=0, metavar="N", help="the seed of the first sample"
    )
    parser.add_argument(
        "--output",
        metavar="FOLDER",
        default="obsta-experiment",
        help="where to save the results and the report; a run with the same folder resumes",
    )
    parser.add_argument(
        "--jobs", type=count, default=-1, metavar="N", help="how many processes to run (default: one per core)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster that has this scheduler")
    parser.set_defaults(run=run)
    testbed.register(parser.add_subparsers(title="on switches", metavar="[testbed]"))


def _real_networks(arguments: argparse.Namespace, method: dict[str, object]) -> "list[Real]":
    from obsta_ryu.datasets import load_topology
    from obsta_ryu.experiment.studies import Real

    reals: dict[str, Real] = {}
    file = read_trace_file(arguments)
    for topology in arguments.topology or PAPER_NETWORKS:
        try:
            graph = load_topology(topology)
        except InputError as error:
            if arguments.topology:
                raise
            log.warning("%s is left out: %s", topology, error)
            method[topology] = "left out, since it could not be loaded"
            continue
        if graph.name in reals:
            raise InputError(f"two topologies are named {graph.name}")
        if not graph.edges:
            raise InputError(f"{topology} has no links, so there is nothing to simulate")
        place = functools.partial(file.on, graph, placement=arguments.placement) if file else None
        reals[graph.name] = Real(graph, None, place)
        method[graph.name] = f"{len(graph)} nodes, {graph.number_of_edges()} links"
    return list(reals.values())


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.experiment import claims, report, studies
    from obsta_ryu.experiment.summary import Summary
    from obsta_ryu.experiment.sweep import sweep

    parameters, folder, chosen = options.read_parameters(arguments), Path(arguments.output), arguments.study or STUDIES
    scale, count = (studies.QUICK, 3) if arguments.quick else (studies.FULL, 100)
    seeds = range(arguments.seed, arguments.seed + (arguments.samples or count))
    method: dict[str, object] = {
        "samples": f"{len(seeds)}, with their own weights and sources; {min(len(seeds), studies.TIMED_SAMPLES)} timed",
        "weights": "(delay / 100 ms) / (1 − loss), with delay from 10 to 100 ms and loss from 1% to 10%",
        "traces": f"{scale.slots} slots of the pattern {arguments.pattern}; churn for slot length and running time",
        "groups": f"up to a quarter of a real network, and {scale.group} nodes of a Barabási–Albert one",
        "parameters": parameters,
        "program": f"obsta-ryu {__version__}, Python {platform.python_version()}, {os.cpu_count()} cores",
    }
    if arguments.trace:
        flags = [f"{flag} {value}" for flag in FLAGS if (value := getattr(arguments, flag))]
        drawn = [] if arguments.placement == "order" else ["what is placed at random is placed anew in each sample"]
        method["trace on the real networks"] = "; ".join([Path(arguments.trace).name, *flags, *drawn])
    if "load" in chosen:
        method["many streams"] = (
            f"{scale.streams[0]} to {scale.streams[-1]} streams on links of {studies.CAPACITY:g} Mbit/s, for"
            f" {scale.shared_slots} slots, in {min(len(seeds), studies.LOADED_SAMPLES)} samples"
        )
    reals = _real_networks(arguments, method) if {"real", "load"} & set(chosen) else []
    samples = list(studies.plan(chosen, reals, scale, seeds, parameters, arguments.pattern))
    summary = Summary(samples, sweep(samples, folder, arguments.scheduler, arguments.jobs))
    summary.write(folder)
    report.write_report(summary, folder, method)
    rows = [(c.subject, c.paper, *c.measured, "holds" if c.holds else "differs") for c in claims.claims(summary)]
    if rows:
        print_table(["ratio", "the paper", *claims.OURS, "for obsta"], rows)
    if loads := summary.select("load", algorithm="obsta", metric="offered_mbps"):
        print("\n" * bool(rows) + "The share of the offered load that is served:")
        table = []
        for load in loads:
            served = [summary.total("load", name, "served", network=load.network, x=load.x) for name in ALGORITHMS]
            table.append([load.network, load.x, load.mean, *(f"{share:.1%}" for share in served)])
        print_table(["network", "streams", "offered Mbit/s", *ALGORITHMS], table)
    print(f"\nThe report is {folder / 'report.html'}")
    return 0
