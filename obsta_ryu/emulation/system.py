"""What an emulation needs of the machine: root, tools, child processes and patience."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from obsta_ryu.errors import ObstaError

Result = TypeVar("Result")

PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "mnexec": "mininet",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "ifconfig": "net-tools",
    "setpriv": "util-linux",
}


def require(*more_tools: str) -> None:
    """Fail with advice unless an emulation can run. Each further tool comes from a package of its name."""
    if os.geteuid() != 0:
        raise ObstaError("emulation needs root: run this command with sudo")
    require_tools(*more_tools)


def require_tools(*more_tools: str) -> None:
    packages = PACKAGES | {tool: tool for tool in more_tools}
    missing = [tool for tool in packages if not shutil.which(tool)]
    if missing:
        wanted = " ".join(sorted({packages[tool] for tool in missing}))
        raise ObstaError(f"{', '.join(missing)} not found on PATH: run `sudo apt-get install {wanted}`")


def has_kernel_datapath() -> bool:
    """Whether Open vSwitch's module is loaded, or could be."""
    with contextlib.suppress(ObstaError):
        return os.path.exists("/sys/module/openvswitch") or bool(run(["modinfo", "-n", "openvswitch"]))
    return False


def spawn(command: Sequence[object], **options: Any) -> "subprocess.Popen[Any]":
    """Start a process that the terminal's Ctrl-C does not reach, and that dies with the calling thread."""
    options.setdefault("stdin", subprocess.DEVNULL)
    words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
    return subprocess.Popen(words, start_new_session=True, **options)


def end(process: "subprocess.Popen[Any]") -> None:
    process.kill()
    process.wait()


def run(command: Sequence[object], **options: Any) -> str:
    """A command's output. If it fails, the error quotes its last words."""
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
    """The first true value of `condition()`. `what` completes "waiting for"."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise ObstaError(f"gave up waiting for {what} after {timeout:g} s")
        time.sleep(interval)
    return result
