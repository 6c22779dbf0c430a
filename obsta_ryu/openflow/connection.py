"""One switch's connection: the core's messages go out, and the framework's come back as the core's events."""

import contextlib
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from obsta_ryu.control import events
from obsta_ryu.control.journal import Journal
from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK
from obsta_ryu.forwarding.rules import Disconnect, Outgoing, Port, Read, ReadCounters, ReadUsage
from obsta_ryu.openflow import decode
from obsta_ryu.openflow.encode import XIDS_PER_MESSAGE, count_requests, encode
from obsta_ryu.openflow.framework import ofproto

XIDS = 1 << 32
OPEN_READINGS = 1000  # past this, the oldest request is taken never to be answered
QUEUED_WRITES = 8  # the framework's queue holds 16, and blocks when it is full


@dataclass(slots=True)
class _Reading:
    """The multipart replies that answer one request of the core."""

    request: Read
    bodies: defaultdict[int, list[Any]] = field(default_factory=lambda: defaultdict(list))  # by their type
    whole: bool = True
    finished: set[int] = field(default_factory=set)  # xids


class Connection:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.dpid: int = datapath.id
        self.closed = False
        self.backlog = bytearray()
        # Other apps count up from the datapath's own xid, so ours start as far from it as can be.
        self._xid_offset: int = (datapath.xid + XIDS // 2) // XIDS_PER_MESSAGE * XIDS_PER_MESSAGE
        self._sequence = 0
        self._readings: dict[int, _Reading] = {}  # by the number of the message

    def connected(self) -> events.Connected:
        ports = dict(self.datapath.ports)
        up = frozenset(number for number, port in ports.items() if decode.port_is_up(port))
        speeds = {number: decode.port_speed(ports[number]) for number in up}
        return events.Connected(self.dpid, up, decode.mininet_name(ports), speeds)

    def send(self, batch: list[Outgoing], journal: Journal) -> list[events.Refused]:
        """Queue messages for `write`. Returns a refusal for each one that is too long to encode."""
        refusals = []
        for self._sequence, message, cause in batch:
            if isinstance(message, Disconnect):
                self.close()
                break
            try:
                encoded = encode(message, self._latest_xid)
            except struct.error:
                refusals.append(events.Refused(self.dpid, self._sequence, "longer than an OpenFlow message"))
                continue
            if isinstance(message, Read):
                self._readings[self._sequence] = _Reading(message)
                if len(self._readings) > OPEN_READINGS:
                    del self._readings[next(iter(self._readings))]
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

    @property
    def _latest_xid(self) -> int:
        return (self._xid_offset + XIDS_PER_MESSAGE * self._sequence) % XIDS

    def _sequence_of(self, xid: int) -> int:
        """The latest message number with this xid. For another app's xid, it is negative."""
        age = (self._latest_xid + XIDS_PER_MESSAGE - 1 - xid) % XIDS
        return self._sequence - age // XIDS_PER_MESSAGE if age < XIDS // 4 else -1

    def events_for(self, message: Any) -> Iterator[events.Event]:
        kind = message.msg_type
        if kind == ofproto.OFPT_PACKET_IN:
            yield events.PacketIn(Port(self.dpid, message.match["in_port"]), bytes(message.data), message.cookie)
        elif kind == ofproto.OFPT_PORT_STATUS:
            up = message.reason != ofproto.OFPPR_DELETE and decode.port_is_up(message.desc)
            yield events.PortChanged(Port(self.dpid, message.desc.port_no), up, decode.port_speed(message.desc))
        elif kind == ofproto.OFPT_FLOW_REMOVED:
            if message.cookie & COOKIE_MASK == COOKIE & COOKIE_MASK:
                idle = message.reason == ofproto.OFPRR_IDLE_TIMEOUT
                yield events.FlowRemoved(self.dpid, decode.flow_key(message), idle)
        elif (sequence := self._sequence_of(message.xid)) < 0:
            return
        elif kind == ofproto.OFPT_BARRIER_REPLY:
            yield events.BarrierAnswered(self.dpid, sequence)
        else:
            if kind == ofproto.OFPT_ERROR and not decode.is_about_meters(message):
                yield events.Refused(self.dpid, sequence, *decode.error(message))
            if sequence in self._readings:
                yield from self._read(sequence, message)

    def _read(self, sequence: int, message: Any) -> Iterator[events.Event]:
        """An error in place of a reply, as from a switch without groups, counts as an empty one."""
        reading = self._readings[sequence]
        if message.msg_type == ofproto.OFPT_ERROR:
            reading.whole &= decode.is_about_meters(message)
        else:
            reading.bodies[message.type].extend(message.body)
            if message.flags & ofproto.OFPMPF_REPLY_MORE:
                return
        reading.finished.add(message.xid)
        if len(reading.finished) < count_requests(reading.request):
            return
        del self._readings[sequence]
        bodies, flows = reading.bodies, reading.bodies[ofproto.OFPMP_FLOW]
        if isinstance(reading.request, ReadCounters):
            yield events.CountersRead(self.dpid, decode.port_counters(flows, bodies[ofproto.OFPMP_PORT_STATS]))
        elif isinstance(reading.request, ReadUsage):
            yield events.UsageRead(self.dpid, decode.usage(flows, bodies[ofproto.OFPMP_METER]))
        else:
            groups, meters = bodies[ofproto.OFPMP_GROUP_DESC], bodies[ofproto.OFPMP_METER_CONFIG]
            yield events.TablesRead(self.dpid, decode.tables(flows, groups, reading.whole, meters))
