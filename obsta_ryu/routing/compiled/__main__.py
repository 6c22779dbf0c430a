"""`python -m obsta_ryu.routing.compiled` fills Numba's cache.

With `--background` it runs at the lowest priority, and ends early if its standard input is closed.
"""

import contextlib
import os
import sys
import threading
from pathlib import Path

LOWEST_PRIORITY = 19


def _lower_priority() -> None:
    os.nice(LOWEST_PRIORITY)
    # Where Linux shares the processor among sessions first, niceness counts only within one.
    with contextlib.suppress(OSError):
        os.setsid()
        Path("/proc/self/autogroup").write_text(str(LOWEST_PRIORITY))


def _end_with_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    if sys.argv[1:] == ["--background"]:
        _lower_priority()
        threading.Thread(target=_end_with_input, daemon=True).start()

    from obsta_ryu.routing.compiled.workspace import warm_up

    warm_up()
