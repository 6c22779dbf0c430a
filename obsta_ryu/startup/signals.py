"""Handle signals in a thread, since a handler may interrupt the core or eventlet's hub."""

import logging
import signal
import socket
import threading
from collections.abc import Callable

from obsta_ryu.openflow.framework import unpatched


def on_signal(number: signal.Signals, work: Callable[[], None]) -> None:
    (near, far), write = socket.socketpair(), unpatched("os").write

    def serve() -> None:
        while near.recv(64):
            try:
                work()
            except Exception:
                logging.getLogger("obsta").exception("%s could not be handled", number.name)

    threading.Thread(target=serve, daemon=True).start()
    signal.signal(number, lambda *_: write(far.fileno(), b"!"))
