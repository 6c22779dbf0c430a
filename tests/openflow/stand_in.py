"""A switch that a test scripts, for what Open vSwitch cannot be made to do. It speaks to a real controller process."""

import contextlib
import socket
import struct
import threading
import time

HELLO, ERROR, ECHO_REQUEST, FEATURES_REQUEST, SET_CONFIG, PACKET_IN = 0, 1, 2, 5, 9, 10
PACKET_OUT, FLOW_MOD, GROUP_MOD, MULTIPART_REQUEST, BARRIER_REQUEST = 13, 14, 15, 18, 20
GROUP_DESC, PORT_DESC = 7, 13


class StandIn:
    """`script(self, kind, xid, body)` sees each message first, and returns true if it has dealt with it."""

    def __init__(self, port, dpid, auxiliary_id=0, script=lambda *_: False):
        self.connection = socket.create_connection(("127.0.0.1", port))
        self.received = []  # (kind, xid, body)
        self.closed = False
        self.script = script
        self._sending = threading.Lock()
        self._features = struct.pack("!QIBB2xII", dpid, 0, 254, auxiliary_id, 0, 0)
        self.send(HELLO, 0)
        threading.Thread(target=self._serve, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(OSError), self.connection:
            self.connection.shutdown(socket.SHUT_RDWR)

    def send(self, kind, xid, body=b"", count=1):
        with self._sending:
            self.connection.sendall((struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body) * count)

    def trickle(self, data, size):
        with self._sending:
            for start in range(0, len(data), size):
                self.connection.sendall(data[start : start + size])
                time.sleep(0.001)

    def refuse(self, error, kind, xid, body):
        self.send(ERROR, xid, error + struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body[:56])
        return True

    def packet_in(self, port, frame, count=1):
        body = struct.pack("!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 1, 0, 0, 1, 12, 0x80000004, port) + frame
        self.send(PACKET_IN, 0, body, count)

    def _serve(self):
        with contextlib.suppress(OSError, struct.error), self.connection.makefile("rb") as stream:
            while True:
                _, kind, length, xid = struct.unpack("!BBHI", stream.read(8))
                self.received.append((kind, xid, stream.read(length - 8)))
                if not self.script(self, *self.received[-1]):
                    self._answer(*self.received[-1])
        self.closed = True

    def _answer(self, kind, xid, body):
        if kind in (BARRIER_REQUEST, ECHO_REQUEST):
            self.send(kind + 1, xid, body)
        elif kind == FEATURES_REQUEST:
            self.send(kind + 1, xid, self._features)
        elif kind == MULTIPART_REQUEST:
            own = self.connection.getsockname()[1]  # makes the ports' addresses differ from another switch's
            ports = b"".join(struct.pack("!I4x4xH50x", number, own) for number in (1, 2))
            self.send(kind + 1, xid, body[:8] + ports * (body[1] == PORT_DESC))
