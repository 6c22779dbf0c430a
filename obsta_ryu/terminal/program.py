"""How a command or a script reports: its log and its errors on standard error, a line each, and an exit status."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Callable
from typing import NoReturn

from obsta_ryu.errors import InputError, ObstaError


class Parser(argparse.ArgumentParser):
    """An argument parser that reports bad usage in one line."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _StandardError(logging.StreamHandler):  # type: ignore[type-arg]
    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr  # a progress bar replaces it, to keep other lines clear of its own
        super().emit(record)


def run_program(work: Callable[[], int]) -> int:
    """Run a program's work with the log set up, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    logging.basicConfig(format="obsta: %(message)s", handlers=[_StandardError()])
    logging.getLogger("obsta").setLevel(logging.INFO)
    try:
        status = work()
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
