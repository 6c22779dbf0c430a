"""Work that a signal asks for. It is done in a thread, since a handler may interrupt the core or eventlet's hub."""

import os
import signal
import socket
import threading
from collections.abc import Callable
from typing import Any

from obsta_ryu.openflow.framework import unpatched


def on_signal(number: int, work: Callable[[], None], last: bool = False) -> None:
    """If it is the `last` work, the signal then has the effect that it had before."""
    before, (near, far), write = signal.getsignal(number), socket.socketpair(), unpatched("os").write
    if last and before == signal.SIG_IGN:
        return

    def handle(*_: Any) -> None:
        if last:
            signal.signal(number, before)
        write(far.fileno(), b"!")

    def serve() -> None:
        while near.recv(64):
            work()
            if last:
                os.kill(os.getpid(), number)

    threading.Thread(target=serve, daemon=True).start()
    signal.signal(number, handle)
