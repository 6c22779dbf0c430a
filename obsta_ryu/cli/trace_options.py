"""Flags of the commands that read a trace from a file."""

import argparse
from typing import TYPE_CHECKING, Any

from obsta_ryu.errors import InputError

if TYPE_CHECKING:
    from obsta_ryu.datasets.trace_files import TraceFile

FLAGS = ("placement", "day", "columns", "stream")


def _columns(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(role.strip() and name.strip() for role, _, name in pairs):
        raise argparse.ArgumentTypeError(f"must be like viewer=user,start=began,duration=minutes, not {text!r}")
    return {role.strip().lower(): name for role, _, name in pairs}


def add_trace_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for --trace")
    group.add_argument(
        "--placement",
        choices=("names", "random", "order"),
        help="how a trace's viewers or demands are put on nodes: names uses the nodes that they name, and places the"
        " rest at random; random places all by the seed; order takes the network's first nodes"
        " (default: by name if they are the network's nodes, or else at random)",
    )
    group.add_argument("--day", metavar="YYYY-MM-DD", help="read only this day's demand matrices")
    group.add_argument(
        "--columns",
        type=_columns,
        metavar="ROLE=NAME,...",
        help="what a log of sessions calls its columns; the roles are node or viewer, start, and end or duration",
    )
    group.add_argument("--stream", metavar="NAME", help="read only this stream or group, from a trace that has several")


def read_trace_file(arguments: argparse.Namespace, **cut: Any) -> "TraceFile | None":
    from obsta_ryu.datasets.trace_files import TraceFile

    if arguments.trace is not None:
        return TraceFile(arguments.trace, day=arguments.day, columns=arguments.columns, stream=arguments.stream, **cut)
    for flag in FLAGS:
        if getattr(arguments, flag):
            raise InputError(f"--{flag} needs a --trace")
    return None
