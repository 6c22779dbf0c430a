"""OpenFlow's roles, with which the switches refuse every controller but the one that was elected last."""

import math
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from obsta_ryu.control.cluster_status import Term
from obsta_ryu.openflow import wire
from obsta_ryu.openflow.connection import Connection
from obsta_ryu.openflow.framework import ofproto

LOOK_TIME = 0.5  # seconds
ANSWER_LOOKS = 6  # a connection that leaves a request unanswered for so many is closed
ASK_LOOKS = 10  # between a standby's questions to a switch, by which it notices dead connections
DOUBT_TIME = 10.0  # seconds, within which Open vSwitch would have called a newer leader too

_ROLE = struct.Struct("!I4xQ")  # the role and the generation id
_NO_GENERATION = (1 << 64) - 1
_ONF_ROLE_STATUS = 0x4F4E4600, 1911  # how Open vSwitch tells a master that it is one no longer
_STALE = ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE
_IS_SLAVE = ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE
_ASK, _MASTER, _SLAVE = ofproto.OFPCR_ROLE_NOCHANGE, ofproto.OFPCR_ROLE_MASTER, ofproto.OFPCR_ROLE_SLAVE


class Listener(Protocol):
    def granted(self, connection: Connection, fenced: bool) -> None:
        """The core may use this connection."""

    def deposed(self, connection: Connection) -> None:
        """Its switch has another master. Call `stand_by`."""


@dataclass(slots=True)
class _Request:
    """The latest on a connection."""

    opened_at: float
    role: int = _ASK
    xid: int | None = None  # until it is answered
    looks: int = 0


class Roles:
    def __init__(self, listener: Listener, send: Callable[[Connection, bytes], None]) -> None:
        self.term: Term | None = None
        self.spent = 0  # the highest generation id that we may not claim with
        self._listener = listener
        self._send = send
        self._requests: dict[Connection, _Request] = {}
        self._next_look = -math.inf

    def add(self, connection: Connection) -> None:
        self._requests[connection] = _Request(time.monotonic())
        self._request(connection, _ASK)

    def remove(self, connection: Connection) -> None:
        del self._requests[connection]

    def lead(self, term: Term) -> None:
        before, self.term = self.term, term
        for connection in self._requests if before is None or before.generation != term.generation else ():
            self._request(connection, _MASTER, term.generation)

    def stand_by(self) -> None:
        if self.term:
            self.spent, self.term = max(self.spent, self.term.generation), None
        for connection in self._requests:
            connection.served = False
            connection.backlog.clear()
            self._request(connection, _ASK)

    def check(self, connection: Connection) -> None:
        if self._requests[connection].xid is None:
            self._request(connection, _ASK)

    def advance(self, now: float) -> None:
        """Looks are counted in place of seconds, so that no pause of ours is blamed on a switch."""
        if now < self._next_look:
            return
        self._next_look = now + LOOK_TIME
        for connection, request in self._requests.items():
            request.looks += 1
            if connection.served:
                continue
            if request.xid is not None and request.looks > ANSWER_LOOKS:
                connection.close()
                self._send(connection, b"")
            elif self.term or request.looks >= ASK_LOOKS:
                self.check(connection)

    def _request(self, connection: Connection, role: int, generation: int = 0) -> None:
        datapath, request = connection.datapath, self._requests[connection]
        datapath.xid = xid = (datapath.xid + 1) % (1 << 32)
        request.role, request.xid, request.looks = role, xid, 0
        header = wire.HEADER.pack(wire.VERSION, ofproto.OFPT_ROLE_REQUEST, wire.HEADER.size + _ROLE.size, xid)
        self._send(connection, header + _ROLE.pack(role, generation % (1 << 64)))

    def received(self, connection: Connection, message: Any) -> None:
        """An error, a role reply or an experimenter's message."""
        request = self._requests[connection]
        error = (message.type, getattr(message, "code", None)) if message.msg_type == ofproto.OFPT_ERROR else None
        if message.msg_type == ofproto.OFPT_EXPERIMENTER:
            if (message.experimenter, message.exp_type) == _ONF_ROLE_STATUS and connection.served:
                self._listener.deposed(connection)
        elif message.xid != request.xid:
            if error == _IS_SLAVE and connection.served:
                self._listener.deposed(connection)
        elif error == _STALE and request.role == _MASTER:
            self._listener.deposed(connection)
        elif error == _STALE:
            self._request(connection, _ASK)
        elif error:
            request.xid = None
            if self.term and not connection.served:
                self._listener.granted(connection, fenced=False)
        elif message.msg_type == ofproto.OFPT_ROLE_REPLY:
            request.xid = None
            self._answered(connection, request, message.role, message.generation_id)

    def _answered(self, connection: Connection, request: _Request, role: int, generation: int) -> None:
        term, known = self.term, 0 if generation == _NO_GENERATION else generation
        if term is None or known != term.generation:
            self.spent = max(self.spent, known)
        if term and known > term.generation:
            self._listener.deposed(connection)
        elif term and request.role == _MASTER:
            if not connection.served:
                self._listener.granted(connection, fenced=role == _MASTER)
        elif term and (known == term.generation or self._is_sure(term, request)):
            self._request(connection, _MASTER, term.generation)
        elif role != _SLAVE and request.role == _ASK:  # a lower id would be refused, and a higher depose the leader
            self._request(connection, _SLAVE, known)

    def _is_sure(self, term: Term, request: _Request) -> bool:
        """A switch that has restarted would accept any leader. We may have been replaced, if nobody says otherwise."""
        now = time.monotonic()
        confirmed = now < term.assured_until or any(connection.served for connection in self._requests)
        return confirmed or now >= request.opened_at + DOUBT_TIME
