"""Dispatch to a subcommand, and turn errors into one line and an exit status."""

import importlib
import io
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence

from obsta_ryu import __version__
from obsta_ryu.cli import commands
from obsta_ryu.cli.parser import Parser
from obsta_ryu.errors import ObstaError


def build_parser() -> Parser:
    parser = Parser(prog="obsta", description="Online multicast traffic engineering for OpenFlow networks.")
    parser.add_argument("--version", action="version", version=f"obsta-ryu {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    logging.basicConfig(format="obsta: %(message)s")
    logging.getLogger("obsta").setLevel(logging.INFO)
    try:
        arguments = build_parser().parse_args(argv)
        status: int = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except ObstaError as error:
        print(f"obsta: {error}", file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would flush again
        return 1
    except KeyboardInterrupt:
        print("obsta: interrupted", file=sys.stderr)
        return 130
