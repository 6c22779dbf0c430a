"""Dispatch to a subcommand."""

import importlib
import pkgutil
from collections.abc import Sequence

from obsta_ryu import __version__
from obsta_ryu.cli import commands
from obsta_ryu.terminal.program import Parser, run_program


def build_parser() -> Parser:
    parser = Parser(prog="obsta", description="Online multicast traffic engineering for OpenFlow networks.")
    parser.add_argument("--version", action="version", version=f"obsta-ryu {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    def dispatch() -> int:
        arguments = build_parser().parse_args(argv)
        status: int = arguments.run(arguments)
        return status

    return run_program(dispatch)
