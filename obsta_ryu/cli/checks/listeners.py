"""Whether the controller's TCP ports are free, and who has those that are not."""

import errno
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.cli.checks.findings import Finding, State
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes, sockets


class _Listener(NamedTuple):
    name: str
    pid: int
    is_controller: bool


def check_listeners(addresses: Sequence[Endpoint]) -> list[Finding]:
    """Another program on a port is a fault, unless a controller runs all the same, with a flag for another port."""
    findings, free, listeners = [], [], {}
    for address in addresses:
        try:
            sockets.listen(address).close()
            free.append(str(address.port))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                listeners[address.port] = _listener(address)
            else:  # the settings may be those of a controller on another machine
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
                findings.append(Finding(State.ADVICE, f"no controller could listen on {address} here: {cause}"))
    running = any(each and each.is_controller for each in listeners.values())
    for port, listener in listeners.items():
        if listener is None:
            findings.append(Finding(State.ADVICE, f"{port} is in use; `sudo ss -ltnp` shows by which program"))
        elif listener.is_controller:
            findings.append(Finding(State.OK, f"{port} is in use by the controller (process {listener.pid})"))
        else:
            text = f"{port} is in use by {listener.name} (process {listener.pid}): stop it, or choose another port"
            findings.append(Finding(State.ADVICE if running else State.FAULT, text))
    if free:
        findings.append(Finding(State.OK, f"{' and '.join(free)} {'are' if len(free) > 1 else 'is'} free"))
    return findings


def _listener(address: Endpoint) -> _Listener | None:
    """The process that listens on a port, if we may see it."""
    try:
        if not (found := re.search(r'"(.*?)",pid=(\d+)', processes.run(["ss", "-ltnp", f"sport = :{address.port}"]))):
            return None
        words = Path(f"/proc/{found[2]}/cmdline").read_text(errors="replace").split("\0")
    except (ObstaError, OSError):
        return None
    ours = "obsta_ryu.app" in words or ("controller" in words and any("obsta" in word for word in words))
    return _Listener(found[1], int(found[2]), ours)
