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
    meaning = "a file, a name such as TataNld, or a generator such as ba:1000"
    if default:
        parser.add_argument("topology", nargs="?", default=default, help=f"{meaning} (default: {default})")
    else:
        parser.add_argument("topology", help=meaning)
    add_weights(parser)


def add_weights(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--weights",
        choices=("file", "distance", "hops", "paper"),
        help="where link weights come from (default: the first of these that the topology allows)",
    )
    parser.add_argument("--seed", type=within(int, 0), default=0, metavar="N", help="for all that is random")


def read_topology(arguments: argparse.Namespace) -> "nx.Graph":
    from obsta_ryu.datasets import load_topology

    return load_topology(arguments.topology, weights=arguments.weights, seed=arguments.seed)


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--source", metavar="NODE", help="an id or a label (default: the best-connected node)")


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
    parser.add_argument("--algorithm", choices=ALGORITHMS, help="default: the controller's own")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="any setting of the controller"
    )
    parser.add_argument("--controller", metavar="HOST:PORT", help="use a controller that you have started")
    parser.add_argument(
        "--api", default=DEFAULT_API, metavar="HOST:PORT", help="its API, or off (default: %(default)s)"
    )
    parser.add_argument("--shape", action="store_true", help="give the links the topology's delay and capacity")
    parser.add_argument("--bfd", type=int, metavar="MS", help="have the switches watch their links by BFD, this often")
    parser.add_argument("--standby", action="store_true", help="start two controllers, and an etcd to elect the leader")
    add_datapath(parser)


def add_datapath(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--datapath", choices=DATAPATHS, default="user", help="kernel needs the openvswitch module")
