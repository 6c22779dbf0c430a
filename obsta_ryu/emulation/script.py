"""What makes a scenario a program: the flags of `obsta emulate`, and namespaces that clean up after it."""

import argparse
import sys
from collections.abc import Callable
from typing import NoReturn

from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.machine import requirements
from obsta_ryu.terminal import options
from obsta_ryu.terminal.program import Parser, run_program


def script_parser(description: str | None = None) -> argparse.ArgumentParser:
    """A parser with `--weights` and `--seed` for `load_topology`, and the flags that `Emulation.from_flags` reads."""
    # A script's own flag replaces one of ours that has its name.
    parser = Parser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter, conflict_handler="resolve"
    )
    options.add_weights(parser)
    options.add_emulation(parser)
    options.add_wiring(parser)
    return parser


def run_script(
    main: Callable[[argparse.Namespace], int | None], parser: argparse.ArgumentParser, *, interactive: bool = False
) -> NoReturn:
    """Call `main` with the parsed flags, and exit with the status that it returns.

    Whatever it starts ends with it, even after `kill -9`. With `interactive`, Ctrl-C is left to its prompt.
    """

    def work() -> int:
        flags = parser.parse_args()
        requirements.require()
        return isolated(lambda: main(flags), interactive=interactive) or 0

    sys.exit(run_program(work))
