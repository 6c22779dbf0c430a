"""`obsta experiment testbed`: the paper's Table II on Open vSwitch."""

import argparse
import functools
import tempfile
from pathlib import Path

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.machine.files import output_folder
from obsta_ryu.routing import ALGORITHMS
from obsta_ryu.terminal import options
from obsta_ryu.terminal.output import print_table

PAPER = {  # for OBSTA, ST and SPT
    "rerouting messages": "4 / 82 / 0",
    "rerouting bytes": "592 / 12136 / 0",
    "rerouting ms to last barrier": "154 / 3157 / 0",
    "MB on links": "3591 / 3375 / 4563",
}


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "testbed",
        "stream a video on Open vSwitch with each algorithm, and compare as in the paper's Table II",
        "sudo obsta experiment testbed --quick",
    )
    options.add_topology(parser, default="random:20,40")
    options.add_source(parser)
    parser.add_argument(
        "--algorithm",
        action="append",
        choices=ALGORITHMS,
        help="an algorithm to measure; may be repeated (default: all)",
    )
    parser.add_argument(
        "--quick", action="store_true", default=argparse.SUPPRESS, help="stream only 8 s of video for each algorithm"
    )
    parser.add_argument(
        "--seconds", type=options.within(float, 2, 600), help="how long to stream for each algorithm (default: 191)"
    )
    parser.add_argument(
        "--mbits", type=options.within(float, 1, 100), default=34.3, help="the video's rate in Mbit/s (default: 34.3)"
    )
    parser.add_argument(
        "--video", metavar="FILE", help="a video whose first 5 s are sent in a loop (default: a test pattern)"
    )
    parser.add_argument(
        "--output", metavar="FOLDER", help="where to save testbed.csv (default: a new folder obsta-testbed)"
    )
    options.add_datapath(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.switches import pick_nodes, without_hosts
    from obsta_ryu.emulation import testbed
    from obsta_ryu.emulation.namespaces import isolated
    from obsta_ryu.emulation.scenario import Setup
    from obsta_ryu.experiment.summary import write_csv
    from obsta_ryu.machine import requirements

    graph = options.read_topology(arguments)
    seconds = arguments.seconds or (8 if arguments.quick else 191)
    (source,) = pick_nodes(graph, 0, arguments.source)
    scenario = testbed.make_scenario(without_hosts(graph), source, seconds, arguments.seed)
    title = f"{graph.name}, {seconds:g} s, {len(scenario.changes)} changes"
    requirements.require("ffmpeg")
    with output_folder(arguments.output, "obsta-testbed") as folder:
        with tempfile.TemporaryDirectory() as scratch:
            clip = testbed.Clip(Path(scratch, "clip.ts"), arguments.video, round(arguments.mbits * 1e6))
        results = {}
        for name in dict.fromkeys(arguments.algorithm or ALGORITHMS):
            setup = Setup(graph, {"algorithm": name}, arguments.datapath)
            results[name] = isolated(functools.partial(testbed.measure, setup, scenario, clip))
            header = [title, *results, "paper: OBSTA / ST / SPT"]
            rows = [[row, *(round(r[row]) for r in results.values()), PAPER.get(row, "")] for row in results[name]]
            write_csv(folder / "testbed.csv", header, rows)
    print_table(header, rows)
    print("\nThe paper's figures come from hardware switches, on a network and a trace that it does not give.")
    return 0
