"""Flags that several commands and scripts share."""

import argparse
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from obsta_ryu.base.endpoint import DEFAULT_API
from obsta_ryu.routing import ALGORITHMS, Parameters

if TYPE_CHECKING:
    import networkx as nx


PATTERNS = ("grow", "churn", "flash", "daily", "audience")
DATAPATHS = ("user", "kernel")


def within(kind: Callable[[str], Any], least: float, most: float = math.inf) -> Callable[[str], Any]:
    """An argument type for a number with limits."""

    def convert(text: str) -> Any:
        try:
            if least <= kind(text) <= most and kind(text) != math.inf:
                return kind(text)
        except ValueError:
            pass
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise argparse.ArgumentTypeError(f"must be a {'whole ' * (kind is int)}number {limits}, not {text!r}")

    return convert


def add_topology(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    meaning = "the network: a file, a name such as TataNld, or a generator such as ba:1000"
    if default:
        parser.add_argument("topology", nargs="?", default=default, help=f"{meaning} (default: {default})")
    else:
        parser.add_argument("topology", help=meaning)
    add_weights(parser)


def add_weights(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--weights",
        choices=("file", "distance", "hops", "paper"),
        help="where link weights come from: the file, the links' lengths, 1 for each link, or the paper's random delay"
        " and loss (default: the first of file, distance and hops that the topology allows; paper for a generator)",
    )
    parser.add_argument("--seed", type=within(int, 0), default=0, metavar="N", help="the seed of every random choice")


def read_topology(arguments: argparse.Namespace) -> "nx.Graph":
    from obsta_ryu.datasets import load_topology

    return load_topology(arguments.topology, weights=arguments.weights, seed=arguments.seed)


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--source", metavar="NODE", help="the node that sends, by its id or label (default: the best-connected node)"
    )


def read_source(arguments: argparse.Namespace, graph: "nx.Graph") -> str:
    from obsta_ryu.datasets import default_source, find_node

    return default_source(graph) if arguments.source is None else find_node(graph, arguments.source)


_PARAMETERS = [each for each in dataclasses.fields(Parameters) if each.name != "horizon"]


def add_parameters(parser: argparse.ArgumentParser) -> None:
    for each in _PARAMETERS:
        flag, help = f"--{each.name.replace('_', '-')}", f"{each.metadata['help']} (default: {each.default})"
        parser.add_argument(flag, type=float, default=each.default, metavar="X", help=help)


def read_parameters(arguments: argparse.Namespace) -> Parameters:
    return Parameters(**{each.name: getattr(arguments, each.name) for each in _PARAMETERS})


def add_emulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--algorithm", choices=ALGORITHMS, help="the routing algorithm (default: the controller's default)"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="give the controller a setting; may be repeated",
    )
    parser.add_argument(
        "--controller", metavar="HOST:PORT", help="connect the switches to a controller that you have started"
    )
    parser.add_argument(
        "--api",
        default=DEFAULT_API,
        metavar="HOST:PORT",
        help="the address of the controller's API, or off (default: %(default)s)",
    )
    parser.add_argument("--shape", action="store_true", help="give the links the topology's delay and capacity")
    parser.add_argument(
        "--bfd",
        type=int,
        metavar="MS",
        help="have the switches run BFD on their links, at this interval in milliseconds",
    )
    parser.add_argument("--standby", action="store_true", help="start two controllers, and an etcd to elect the leader")
    add_datapath(parser)


def add_wiring(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--access-port",
        action="append",
        default=[],
        dest="access_hosts",
        metavar="HOST=VLAN",
        help="put a host on an access port of a VLAN; may be repeated",
    )
    parser.add_argument(
        "--bond",
        action="append",
        default=[],
        dest="bonded_hosts",
        metavar="HOST",
        help="connect a host by a bond of two cables, with LACP; may be repeated",
    )


def add_datapath(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--datapath",
        choices=DATAPATHS,
        default="user",
        help="Open vSwitch's datapath; kernel needs the openvswitch kernel module",
    )
