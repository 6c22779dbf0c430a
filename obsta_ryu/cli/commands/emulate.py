"""`obsta emulate`: a network, a controller and Mininet's prompt."""

import argparse

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.machine import requirements
from obsta_ryu.terminal import options


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "emulate",
        "start an emulated network with a controller, and open Mininet's prompt",
        "sudo obsta emulate UsSignal",
    )
    options.add_topology(parser)
    options.add_emulation(parser)
    options.add_wiring(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.emulation import Emulation, Prompt
    from obsta_ryu.emulation.namespaces import isolated

    emulation = Emulation.from_flags(arguments, options.read_topology(arguments))
    requirements.require("ffmpeg")

    def prompt() -> int:
        with emulation:
            Prompt(emulation)
        return 0

    return isolated(prompt, interactive=True)
