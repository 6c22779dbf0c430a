"""Starting programs, and waiting for what they do."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from obsta_ryu.errors import ObstaError

Result = TypeVar("Result")


def module_command(module: str, *arguments: str) -> list[str]:
    """A command that runs a module of this copy of the package. `python -m` would prefer one in the current folder."""
    root = str(Path(__file__).parents[2])
    code = f"import runpy, sys; sys.path[0] = {root!r}; runpy.run_module({module!r}, run_name='__main__')"
    return [sys.executable, "-c", code, *arguments]


def spawn(command: Sequence[object], **options: Any) -> "subprocess.Popen[Any]":
    """Start a process that the terminal's Ctrl-C does not reach, and that dies with the calling thread."""
    options.setdefault("stdin", subprocess.DEVNULL)
    words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
    return subprocess.Popen(words, start_new_session=True, **options)


def favour(process: "subprocess.Popen[Any]", niceness: int = -10) -> None:
    """Let a process from `spawn` run before other work, as far as we may."""
    with contextlib.suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, process.pid, niceness)
    # Linux may share the cores among sessions first, and then that niceness counts only within the process's own.
    with contextlib.suppress(OSError):
        Path(f"/proc/{process.pid}/autogroup").write_text(str(niceness))


def end(process: "subprocess.Popen[Any]") -> None:
    process.kill()
    process.wait()


def run(command: Sequence[object], **options: Any) -> str:
    """Run a command, and return its output. If it fails, the error quotes its last line of errors."""
    pipe = subprocess.PIPE
    with spawn(command, stdout=pipe, stderr=pipe, text=True, errors="replace", **options) as process:
        try:
            output, complaint = process.communicate()
        finally:
            process.kill()
    if process.returncode:
        cause = signal.strsignal(-process.returncode) if process.returncode < 0 else last_line(complaint)
        raise ObstaError(f"{command[0]} failed: {cause}")
    return str(output)


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2] or "no message"


def wait_until(
    condition: Callable[[], Result | None], what: str, timeout: float = 60, interval: float = 0.05
) -> Result:
    """Wait for the first true value of `condition()`, and return it. `what` completes "waiting for"."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise ObstaError(f"gave up waiting for {what} after {timeout:g} s")
        time.sleep(interval)
    return result
