"""Flags that the commands which emulate a network share."""

import argparse
from typing import TYPE_CHECKING

from obsta_ryu.base.endpoint import DEFAULT_API, Endpoint
from obsta_ryu.cli import options
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.errors import InputError
from obsta_ryu.routing import ALGORITHMS

if TYPE_CHECKING:
    from obsta_ryu.emulation.scenario import Setup


def add_emulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--algorithm", choices=ALGORITHMS, help="default: the controller's own")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="any setting of the controller"
    )
    parser.add_argument("--controller", metavar="HOST:PORT", help="use a controller that you have started")
    parser.add_argument(
        "--api", default=DEFAULT_API, metavar="HOST:PORT", help="its API, or off (default: %(default)s)"
    )
    add_datapath(parser)


def add_datapath(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--datapath", choices=("user", "kernel"), default="user", help="kernel needs the openvswitch module"
    )


def read_setup(arguments: argparse.Namespace, *tools: str) -> "Setup":
    """Checks all that can be checked before anything is started."""
    from obsta_ryu.emulation.scenario import Setup
    from obsta_ryu.machine import requirements

    settings = {name.strip().replace("-", "_"): text for name, _, text in (s.partition("=") for s in arguments.set)}
    settings |= {"algorithm": arguments.algorithm} if arguments.algorithm else {}
    if reserved := settings.keys() & {"api", "api_token", "topology"}:
        raise InputError(f"--set: the emulation chooses {min(reserved)} itself")
    parse_settings(settings | {"topology": "the emulated one"})
    api = None if arguments.api == "off" else Endpoint.parse(arguments.api, "--api")
    controller = Endpoint.parse(arguments.controller, "--controller") if arguments.controller else None
    if controller and (settings or not api):
        raise InputError("--controller needs that controller's --api, and takes no settings")
    if api and not (api.local or controller):
        raise InputError("--api must be a loopback address")
    graph = options.read_topology(arguments)
    requirements.require(*tools)
    return Setup(graph, settings, arguments.datapath, api, controller)
