"""`obsta demo`: stream a video over an emulated network."""

import argparse
from pathlib import Path

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import output_folder
from obsta_ryu.terminal import options


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "demo",
        "stream a video over an emulated network, and check every frame",
        "sudo obsta demo UsSignal --video film.mp4",
    )
    options.add_topology(parser, default="TataNld")
    options.add_source(parser)
    parser.add_argument("--group", help="the multicast group, such as ff15::1 or vlan10:239.1.1.1 (default: 239.1.1.1)")
    parser.add_argument(
        "--video", metavar="FILE", help="the video, in any format that ffmpeg reads (default: a test pattern)"
    )
    parser.add_argument(
        "--seconds",
        type=options.within(float, 1, 600),
        help="the most seconds of video to send (default: 12, or 60 with --video)",
    )
    parser.add_argument(
        "--receivers",
        type=options.within(int, 1, 200),
        default=15,
        metavar="N",
        help="how many hosts receive it (default: 15)",
    )
    parser.add_argument(
        "--output", metavar="FOLDER", help="where to save the videos and the picture (default: a new folder obsta-demo)"
    )
    parser.add_argument("--rtp", action="store_true", help="send RTP, whose receivers restore the order of packets")
    options.add_emulation(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.switches import pick_nodes
    from obsta_ryu.emulation.demo import check_demo_group, choose_viewers, run_demo
    from obsta_ryu.emulation.namespaces import isolated
    from obsta_ryu.emulation.scenario import read_setup

    if arguments.video is not None and not Path(arguments.video).is_file():
        raise InputError(f"{arguments.video}: no such file")
    setup = read_setup(arguments, "ffmpeg")
    group = check_demo_group(setup, arguments.group)
    (source,) = pick_nodes(setup.graph, 0, arguments.source)
    viewers = choose_viewers(setup.graph, source, arguments.receivers, arguments.seed)
    seconds = arguments.seconds or (60 if arguments.video else 12)
    with output_folder(arguments.output, "obsta-demo") as output:
        return isolated(
            lambda: run_demo(setup, source, viewers, arguments.video, seconds, output, arguments.rtp, group)
        )
