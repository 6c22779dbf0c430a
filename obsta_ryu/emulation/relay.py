"""Carry connections across the border of a network namespace."""

import contextlib
import socket
import threading
from collections.abc import Callable

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.machine import sockets


class Relay:
    """Relays each connection from a listening socket to an address in the creating thread's namespace."""

    def __init__(self, listener: socket.socket, target: Callable[[], Endpoint]) -> None:
        self._listener = listener
        self._target = target
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=(self._listener.accept()[0],), daemon=True).start()

    def _carry(self, near: socket.socket) -> None:
        with contextlib.suppress(OSError), near, sockets.connect(self._target()) as far:
            for end in (near, far):
                if end.family != socket.AF_UNIX:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            outward = threading.Thread(target=_copy, args=(near, far), daemon=True)
            outward.start()
            _copy(far, near)
            outward.join()

    def close(self) -> None:
        with contextlib.suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
