"""Tables and progress for people at a terminal."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

LOG_INTERVAL = 10  # seconds between lines of progress, when standard error is no terminal


def printable(text: str) -> str:
    """The text with ? for each control character, so that a name cannot steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, with numbers aligned to the right."""
    body = list(rows)
    cells = [[printable(_cell(v)) for v in row] for row in [header, *body]]
    for column in range(len(header)):
        width = max(len(row[column]) for row in cells)
        numeric = any(isinstance(row[column], int | float) for row in body)
        for row in cells:
            row[column] = row[column].rjust(width) if numeric else row[column].ljust(width)
    for row in cells:
        print("  ".join(row).rstrip())


def _cell(value: object) -> str:
    return f"{value:.2f}" if isinstance(value, float) else str(value)


def progress(items: Iterable[Item], total: int, title: str) -> Iterator[Item]:
    """Yield the items, and show on standard error how far they are."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, title, total, console=Console(stderr=True), transient=True)
        return
    reported = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() > reported + LOG_INTERVAL:
            reported = time.monotonic()
            print(f"{title}: {done} of {total}", file=sys.stderr)
