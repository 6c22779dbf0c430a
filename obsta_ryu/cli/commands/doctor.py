"""`obsta doctor`: what this machine lacks."""

import argparse
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from obsta_ryu.cli.checks.findings import Finding, State
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import requirements
from obsta_ryu.terminal.output import print_table

if TYPE_CHECKING:
    from obsta_ryu.cli.checks.setup import Setup

INSTALLED_CONFIG = "/etc/obsta/obsta.conf"


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "doctor",
        "check this machine and its bridges for the controller and emulations, and say how to get what they lack",
        "sudo obsta doctor\nsudo obsta doctor --config-file obsta.conf",
    )
    parser.add_argument(
        "--config-file",
        metavar="FILE",
        action="append",
        help=f"the controller's settings, to check the ports against; repeatable (default: {INSTALLED_CONFIG})",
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


def _attempt(check: Callable[[], str]) -> list[Finding]:
    try:
        return [Finding(State.OK, check())]
    except ObstaError as error:
        return [Finding(State.FAULT, str(error))]


def _settings(files: Sequence[str] | None) -> tuple["Setup", Finding]:
    """Read the settings. A bad file is an error if the user has named it, and otherwise a finding."""
    try:
        from obsta_ryu.cli.checks.setup import Setup
    except ImportError as error:
        raise ObstaError(f"a dependency does not load ({error}): install this package again") from None
    if files:
        return Setup.read(files), Finding(State.OK, ", ".join(files))
    try:
        os.close(os.open(INSTALLED_CONFIG, os.O_RDONLY))
        return Setup.read([INSTALLED_CONFIG]), Finding(State.OK, INSTALLED_CONFIG)
    except FileNotFoundError:
        finding = Finding(State.OK, f"there is no {INSTALLED_CONFIG}; name any other file with --config-file")
    except OSError as error:
        finding = Finding(State.ADVICE, f"cannot read {INSTALLED_CONFIG} ({error.strerror}): run this with sudo")
    except ObstaError as error:
        finding = Finding(State.FAULT, str(error))
    return Setup.read([]), finding


def _bridges(setup: "Setup") -> Iterator[Finding]:
    """Check each bridge. What is amiss is only advice if the bridge may not be ours, or the settings are unknown."""
    from obsta_ryu.cli.checks.bridges import check_bridge
    from obsta_ryu.cli.checks.ovsdb import read_bridges

    if not shutil.which("ovs-vsctl"):
        yield Finding(State.OK, "Open vSwitch is not installed here")
        return
    try:
        bridges = read_bridges()
    except ObstaError as error:
        if "denied" in str(error):
            yield Finding(State.ADVICE, "not checked: run this with sudo")
        elif "connection failed" in str(error):
            yield Finding(State.OK, "Open vSwitch does not run here")
        else:
            yield Finding(State.ADVICE, f"not checked: {error}")
        return
    sound = 0
    for bridge in bridges:
        findings = list(check_bridge(bridge))
        for finding in setup.host_ports.check(bridge):
            findings.append(finding if setup.files else finding._replace(state=State.ADVICE))
        if not bridge.controllers:
            findings = [Finding(State.ADVICE, f"before it gets a controller: {each.text}") for each in findings]
        sound += not findings
        yield from findings
    if not bridges:
        yield Finding(State.OK, "there are none here")
    elif sound:
        count = f"all {sound}" if sound == len(bridges) else f"{sound} of {len(bridges)}"
        yield Finding(State.OK, f"{count} have fail-mode=secure, OpenFlow 1.3 and no in-band control")


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.cli.checks.listeners import check_listeners

    setup, settings = _settings(arguments.config_file)
    parts = {
        "controller": _attempt(_framework),
        "routing": _attempt(_kernels),
        "settings": [settings],
        "ports": check_listeners(setup.addresses),
        "bridges": list(_bridges(setup)),
        "emulation tools": _attempt(_tools),
        "emulation": _attempt(_switch),
    }
    rows = [(part, each.state.value, each.text) for part, findings in parts.items() for each in findings]
    print_table(["part", "state", "detail"], rows)
    if lines := setup.host_ports.corrected():
        where = f"in {setup.files[-1]}, in place of those that it has" if setup.files else "unless it has them already"
        print(f"\nThe controller needs these settings under [obsta], {where}:\n")
        print(*lines, sep="\n")
        print("\nLeave out any port that leads to another of its switches: a port in access_ports or bonds is no link.")
    return int(any(each.state is State.FAULT for findings in parts.values() for each in findings))
