"""One switch's connection: the core's messages go out, and the framework's come back as the core's events."""

import contextlib
import socket
import struct
from dataclasses import dataclass, field
from typing import Any

from obsta_ryu.control import events
from obsta_ryu.control.journal import Journal
from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK
from obsta_ryu.forwarding.rules import Disconnect, Outgoing, Port, ReadCounters, ReadTables
from obsta_ryu.openflow import decode
from obsta_ryu.openflow.encode import encode
from obsta_ryu.openflow.framework import ofproto

XIDS = 1 << 32
QUEUED_WRITES = 8  # the framework's queue holds 16, and blocks when it is full


@dataclass(slots=True)
class _Reading:
    """The two multipart replies that answer `ReadTables` or `ReadCounters`."""

    request: ReadTables | ReadCounters
    flows: list[Any] = field(default_factory=list)
    others: list[Any] = field(default_factory=list)
    unfinished: int = 2


class Connection:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.dpid: int = datapath.id
        self.closed = False
        self.backlog = bytearray()
        # Other apps count up from the datapath's own xid, so ours start as far from it as can be.
        self._xid_offset: int = datapath.xid + XIDS // 2
        self._sequence = 0
        self._readings: dict[int, _Reading] = {}

    def connected(self) -> events.Connected:
        ports = list(self.datapath.ports.values())
        return events.Connected(self.dpid, frozenset(port.port_no for port in ports if decode.port_is_up(port)))

    def send(self, batch: list[Outgoing], journal: Journal) -> list[events.Refused]:
        """Queue messages for `write`. Returns a refusal for each one that is too long to encode."""
        refusals = []
        for self._sequence, message, cause in batch:
            if isinstance(message, Disconnect):
                self.close()
                break
            xid = (self._xid_offset + self._sequence) % XIDS
            try:
                encoded = encode(message, xid)
            except struct.error:
                refusals.append(events.Refused(self.dpid, self._sequence, "longer than an OpenFlow message"))
                continue
            if isinstance(message, ReadTables | ReadCounters):
                self._readings[xid] = _Reading(message)
            self.backlog += encoded
            journal.messages[cause] += 1
            journal.message_bytes[cause] += len(encoded)
        return refusals

    def write(self) -> None:
        """Hand the backlog to the framework, unless that could block and hold up the other switches."""
        queue = self.datapath.send_q
        if queue is None:
            self.close()
        elif self.backlog and queue.qsize() < QUEUED_WRITES:
            data = bytes(self.backlog)
            self.backlog.clear()
            self.datapath.send(data)

    def close(self) -> None:
        self.closed = True
        self.backlog.clear()
        with contextlib.suppress(OSError):
            self.datapath.socket.shutdown(socket.SHUT_RDWR)

    def _sequence_of(self, xid: int) -> int:
        """The latest message number with this xid. For another app's xid, it is one long forgotten."""
        return self._sequence - (self._xid_offset + self._sequence - xid) % XIDS

    def event_for(self, message: Any) -> events.Event | None:
        kind = message.msg_type
        if kind == ofproto.OFPT_BARRIER_REPLY:
            return events.BarrierAnswered(self.dpid, self._sequence_of(message.xid))
        if kind == ofproto.OFPT_PACKET_IN:
            return events.PacketIn(Port(self.dpid, message.match["in_port"]), bytes(message.data))
        if kind == ofproto.OFPT_PORT_STATUS:
            up = message.reason != ofproto.OFPPR_DELETE and decode.port_is_up(message.desc)
            return events.PortChanged(Port(self.dpid, message.desc.port_no), up)
        if kind == ofproto.OFPT_FLOW_REMOVED and message.cookie & COOKIE_MASK == COOKIE & COOKIE_MASK:
            idle = message.reason == ofproto.OFPRR_IDLE_TIMEOUT
            return events.FlowRemoved(self.dpid, decode.flow_key(message), idle)
        if message.xid in self._readings:
            return self._read(message)
        if kind == ofproto.OFPT_ERROR:
            code = ofproto.ofp_error_code_to_str(message.type, message.code)
            return events.Refused(self.dpid, self._sequence_of(message.xid), code)
        return None

    def _read(self, message: Any) -> events.Event | None:
        """An error in place of a reply, as from a switch without groups, counts as an empty one."""
        reading = self._readings[message.xid]
        if message.msg_type == ofproto.OFPT_MULTIPART_REPLY:
            (reading.flows if message.type == ofproto.OFPMP_FLOW else reading.others).extend(message.body)
            if message.flags & ofproto.OFPMPF_REPLY_MORE:
                return None
        reading.unfinished -= 1
        if reading.unfinished:
            return None
        del self._readings[message.xid]
        if isinstance(reading.request, ReadCounters):
            return events.CountersRead(self.dpid, decode.port_counters(reading.flows, reading.others))
        return events.TablesRead(self.dpid, decode.tables(reading.flows, reading.others))
