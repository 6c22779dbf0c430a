"""Starting this package's modules as programs."""

import sys
from pathlib import Path


def module_command(module: str, *arguments: str) -> list[str]:
    """As `python -m`, which would take a clone in the current folder in place of the copy that is running."""
    root = str(Path(__file__).parents[1])
    code = f"import runpy, sys; sys.path[0] = {root!r}; runpy.run_module({module!r}, run_name='__main__')"
    return [sys.executable, "-c", code, *arguments]
