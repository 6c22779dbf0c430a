"""`obsta doctor`: what this machine lacks."""

import argparse
import os
from collections.abc import Callable

from obsta_ryu.base.endpoint import DEFAULT_API, Endpoint
from obsta_ryu.cli.bridges import check_bridges
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import requirements, sockets
from obsta_ryu.terminal.output import print_table


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "doctor",
        "check that this machine can run the controller and emulations, and say how to get what it lacks",
        "sudo obsta doctor",
    )
    parser.set_defaults(run=run)


def _framework() -> str:
    try:
        from obsta_ryu.openflow import framework
    except (ImportError, AttributeError) as error:
        raise ObstaError(f"Ryu does not load ({error}): install os-ken and set OBSTA_FRAMEWORK=os-ken") from None
    return framework.NAME


def _kernels() -> str:
    from obsta_ryu.routing.engine import ENGINE

    try:
        ENGINE.load()
    except ImportError as error:
        raise ObstaError(f"Numba does not load ({error}): install this package again") from None
    return "compiled"


def _tools() -> str:
    requirements.require_tools("ffmpeg")
    return "installed"


def _switch() -> str:
    import networkx as nx

    from obsta_ryu.emulation.namespaces import isolated

    requirements.require()

    def start() -> str:
        from obsta_ryu.emulation.network import EmulatedNetwork

        with EmulatedNetwork(nx.path_graph(["s1"])):
            kernel = "; the module for --datapath kernel is present" if requirements.has_kernel_datapath() else ""
            return f"a private Open vSwitch starts{kernel}"

    return isolated(start)


def _ports() -> str:
    for address in (Endpoint("127.0.0.1", 6653), Endpoint.parse(DEFAULT_API)):
        try:
            sockets.listen(address).close()
        except OSError as error:
            return f"{address}: {os.strerror(error.errno or 0)}; is a controller running?"
    return "6653 and 8653 are free"


CHECKS: dict[str, Callable[[], str]] = {
    "controller": _framework,
    "routing": _kernels,
    "ports": _ports,
    "bridges": check_bridges,
    "emulation tools": _tools,
    "emulation": _switch,
}


def run(arguments: argparse.Namespace) -> int:
    rows = []
    for name, check in CHECKS.items():
        try:
            rows.append((name, "ok", check()))
        except ObstaError as error:
            rows.append((name, "LACKING", str(error)))
    print_table(["part", "state", "detail"], rows)
    return 0 if all(state == "ok" for _, state, _ in rows) else 1
