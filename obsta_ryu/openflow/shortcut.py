"""A fast path that takes the frequent messages past the framework.

The framework reads each message with two system calls, parses it into objects and queues it alone. For a join or leave,
that takes longer than the routing. Whatever another app listens for still goes through it, and all stays in order.
"""

import contextlib
import importlib
import logging
import socket
from collections.abc import Callable
from typing import Any

from obsta_ryu.openflow import framework, internals, wire
from obsta_ryu.openflow.framework import handler, hub, ofp_event

READ_SIZE = 1 << 14  # bytes, and so about the most that one switch gets in ahead of the others
SWEEP_TIME = 1.0  # seconds between checks for connections that the framework has given up

# The messages that we decode ourselves, by their type and, for a reply in parts, its subject
EVENTS = {
    (wire.BARRIER_REPLY, None): ofp_event.EventOFPBarrierReply,
    (wire.FLOW_REMOVED, None): ofp_event.EventOFPFlowRemoved,
    (wire.PACKET_IN, None): ofp_event.EventOFPPacketIn,
    (wire.MULTIPART_REPLY, wire.MP_FLOW): ofp_event.EventOFPFlowStatsReply,
    (wire.MULTIPART_REPLY, wire.MP_GROUP_DESC): ofp_event.EventOFPGroupDescStatsReply,
    (wire.MULTIPART_REPLY, wire.MP_METER): ofp_event.EventOFPMeterStatsReply,
    (wire.MULTIPART_REPLY, wire.MP_METER_CONFIG): ofp_event.EventOFPMeterConfigStatsReply,
    (wire.MULTIPART_REPLY, wire.MP_PORT_STATS): ofp_event.EventOFPPortStatsReply,
}

Received = list[tuple[Any, bytes]]  # messages, each with its datapath
Deliver = Callable[[Received], None]

log = logging.getLogger("obsta")


class Shortcut:
    """Stands in for a datapath's socket. Its `recv` returns only the messages that the framework needs."""

    def __init__(self, datapath: Any, deliver: Deliver, reader: "SharedReader | None") -> None:
        self.datapath = datapath
        self._socket = datapath.socket
        self._deliver = deliver
        plain = hasattr(self._socket, "fd") and not hasattr(self._socket, "cipher")  # a green socket without TLS
        self._reader = reader if plain else None
        self._unread = b""
        self._sending = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    @property
    def plain_socket(self) -> Any:
        """The non-blocking socket inside the green one."""
        return self._socket.fd

    def sendall(self, data: bytes) -> None:
        """Send for the framework's sending thread, and keep `send_at_once` from overtaking it."""
        self._sending = True
        self._socket.sendall(data)
        self._sending = False

    def send_at_once(self, data: bytes) -> int:
        """Send without waking the sending thread, unless that has something to send first. Returns the bytes sent."""
        if self._reader and not self._sending and self.datapath.send_q.empty():
            with contextlib.suppress(OSError):
                return int(self.plain_socket.send(data))
        return 0

    def recv(self, _: int) -> bytes:
        while True:
            ours: Received = []
            length = self.sort(b"", ours)
            if ours:
                self._deliver(ours)
            if length:
                theirs, self._unread = self._unread[:length], self._unread[length:]
                return theirs
            if self._reader:
                if not self._reader.take_over(self):
                    return b""
            elif data := self._socket.recv(READ_SIZE):
                self._unread += data
            else:
                return b""

    def sort(self, data: bytes, ours: Received) -> int:
        """Move whole messages to `ours`, up to the first for the framework. Returns the length of that one, or 0."""
        data, start, observers = self._unread + data, 0, self.datapath.ofp_brick.observers
        while len(data) - start >= wire.HEADER.size:
            version, kind, length, _ = wire.HEADER.unpack_from(data, start)
            length = max(length, wire.HEADER.size)
            if start + length > len(data):
                break
            subject = int.from_bytes(data[start + 8 : start + 10], "big") if kind == wire.MULTIPART_REPLY else None
            if version != wire.VERSION or len(observers.get(EVENTS.get((kind, subject)), ())) != 1:
                self._unread = data[start:]
                return int(length)
            ours.append((self.datapath, data[start : start + length]))
            start += length
        self._unread = data[start:]
        return 0


class SharedReader:
    """Reads for many of Ryu's green threads, since to wake one costs more than its message does.

    Whatever goes wrong with one connection ends that one, and its switch then calls again.
    """

    def __init__(self, deliver: Deliver, poller: Any) -> None:
        self._deliver = deliver
        self._poller = poller
        self._sleepers: dict[int, tuple[Shortcut, Any]] = {}  # by file descriptor, with the queue that wakes each
        hub.spawn(self._read)
        hub.spawn(self._sweep)

    def take_over(self, shortcut: Shortcut) -> bool:
        """Read for a connection until a message for the framework comes. Returns False if it has ended instead."""
        number, alarm = shortcut.fileno(), hub.Queue()
        if number in self._sleepers:  # its socket has been closed, and the number is in use again
            self._release(number).put(False)
        self._poller.register(number, 1)  # EPOLLIN
        self._sleepers[number] = shortcut, alarm
        return bool(alarm.get())

    def _read(self) -> None:
        wait = importlib.import_module("eventlet.hubs").trampoline
        while True:
            wait(self._poller.fileno(), read=True)
            ours: Received = []
            woken = []
            for number, _ in self._poller.poll(0):
                if (alive := self._read_one(number, ours)) is not None and number in self._sleepers:
                    woken.append((self._release(number), alive))
            if ours:
                self._hand_over(ours)
            for alarm, alive in woken:
                alarm.put(alive)

    def _read_one(self, number: int, ours: Received) -> bool | None:
        """Add a connection's messages to `ours`. Returns what to wake its thread with, or None to let it sleep."""
        try:
            shortcut = self._sleepers[number][0]
            if data := shortcut.plain_socket.recv(READ_SIZE):
                return True if shortcut.sort(data, ours) else None
        except BlockingIOError:
            return None
        except OSError:
            pass
        except Exception:
            log.exception("a switch's messages could not be read, so its connection is closed")
        return False

    def _hand_over(self, ours: Received) -> None:
        """Deliver all at once, or failing that each switch's alone."""
        try:
            self._deliver(ours)
        except Exception:
            if len(datapaths := dict.fromkeys(datapath for datapath, _ in ours)) > 1:
                for datapath in datapaths:
                    self._hand_over([each for each in ours if each[0] is datapath])
                return
            log.exception("a switch's messages could not be delivered, so its connection is closed")
            with contextlib.suppress(OSError):
                ours[0][0].socket.shutdown(socket.SHUT_RDWR)

    def _sweep(self) -> None:
        while True:
            hub.sleep(SWEEP_TIME)
            for number, (shortcut, _) in list(self._sleepers.items()):
                if shortcut.datapath.state == handler.DEAD_DISPATCHER:
                    self._release(number).put(False)

    def _release(self, number: int) -> Any:
        with contextlib.suppress(OSError):  # a socket that has been closed is gone already
            self._poller.unregister(number)
        return self._sleepers.pop(number)[1]


def install(deliver: Deliver) -> None:
    """Put a `Shortcut` in each connection, if the framework is as we know it.

    `deliver` is called in another thread than the app's. The app must listen for all of `EVENTS` as well.
    """
    if not internals.present("Datapath._recv_loop", "Datapath.socket", "Datapath.send_q", "ofp_brick.observers"):
        return
    poller = getattr(framework.unpatched("select"), "epoll", None)
    reader = SharedReader(deliver, poller()) if poller and framework.PACKAGE == "ryu" else None
    datapath_class = framework.load("controller.controller").Datapath
    receive = datapath_class._recv_loop

    def receive_by_shortcut(datapath: Any) -> None:
        datapath.socket = Shortcut(datapath, deliver, reader)
        receive(datapath)

    datapath_class._recv_loop = receive_by_shortcut
