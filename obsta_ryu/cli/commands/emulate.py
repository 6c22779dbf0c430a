"""`obsta emulate`: a network, a controller and Mininet's prompt."""

import argparse

from obsta_ryu.cli import options
from obsta_ryu.cli.emulation_options import add_emulation, read_setup
from obsta_ryu.cli.parser import Commands, add_command


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "emulate", "open Mininet's prompt on an emulated network", "sudo obsta emulate UsSignal"
    )
    options.add_topology(parser)
    add_emulation(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from mininet.log import setLogLevel

    from obsta_ryu.emulation.namespaces import isolated
    from obsta_ryu.emulation.prompt import Prompt
    from obsta_ryu.emulation.scenario import running

    setup = read_setup(arguments, "ffmpeg")

    def session() -> int:
        with running(setup) as controller:
            setLogLevel("output")
            Prompt(controller)
        return 0

    return isolated(session, interactive=True)
