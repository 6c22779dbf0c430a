"""One switch's connection: the core's messages go out, and the switch's come back as the core's events."""

import contextlib
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any

from obsta_ryu.control import events
from obsta_ryu.control.journal import Journal
from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK
from obsta_ryu.forwarding.rules import Disconnect, FlowKey, Outgoing, Port, Read, ReadCounters, ReadTraffic, ReadUsage
from obsta_ryu.openflow import decode, tables, wire
from obsta_ryu.openflow.encode import XIDS_PER_MESSAGE, count_requests, encode
from obsta_ryu.openflow.framework import ofproto

XIDS = 1 << 32
OPEN_READINGS = 1000  # past this, the oldest request is taken never to be answered
QUEUED_WRITES = 8  # the framework's queue holds 16, and blocks when it is full

_UNSEEN_QUEUE: SimpleQueue[bytes] = SimpleQueue()  # used if the framework has no `send_q`: see `internals`
_PACKET_IN = struct.Struct("!16xQ2xH")  # cookie, and the length of the match, whose fields follow
_FLOW_REMOVED = struct.Struct("!8xQHBB28x")  # cookie, priority, reason and table
_MULTIPART = struct.Struct("!8xHH4x")  # subject and flags
_IN_PORT = struct.pack("!HBB", wire.XMC_OPENFLOW_BASIC, wire.IN_PORT << 1, 4)
_SUBJECTS = wire.MP_FLOW, wire.MP_PORT_STATS, wire.MP_GROUP_DESC, wire.MP_METER_CONFIG, wire.MP_METER


@dataclass(slots=True)
class _Reading:
    """The multipart replies that answer one request of the core."""

    request: Read
    bodies: defaultdict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))  # by their type
    whole: bool = True
    finished: set[int] = field(default_factory=set)  # xids


class Connection:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.dpid: int = datapath.id
        self.closed = False
        self.served = False  # the core uses it
        self.backlog = bytearray()
        # Other apps count up from the datapath's own xid, so ours start as far from it as can be.
        self._xid_offset: int = (datapath.xid + XIDS // 2) // XIDS_PER_MESSAGE * XIDS_PER_MESSAGE
        self._sequence = 0
        self._readings: dict[int, _Reading] = {}  # by the number of the message

    def connected(self) -> events.Connected:
        """Start numbering messages for a new core, and return the event that announces the switch to it.

        Answers to an earlier core's messages are then ignored, as are those to another app's.
        """
        self._xid_offset, self._sequence = self._latest_xid + XIDS_PER_MESSAGE, 0
        self._readings.clear()
        ports = dict(self.datapath.ports)
        up = frozenset(number for number, port in ports.items() if decode.port_is_up(port))
        speeds = {number: decode.port_speed(ports[number]) for number in up}
        live = frozenset(number for number in up if decode.port_is_live(ports[number]))
        return events.Connected(self.dpid, up, decode.mininet_name(ports), speeds, live)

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
        queue = getattr(self.datapath, "send_q", _UNSEEN_QUEUE)
        if queue is None:
            self.close()
        elif self.backlog and queue.qsize() < QUEUED_WRITES:
            data = bytes(self.backlog)
            self.backlog.clear()
            at_once = getattr(getattr(self.datapath, "socket", None), "send_at_once", None)  # a `Shortcut` has it
            if rest := data[at_once(data) if at_once else 0 :]:
                self.datapath.send(rest)

    def close(self) -> None:
        self.closed = True
        self.backlog.clear()
        with contextlib.suppress(OSError):
            if hasattr(self.datapath, "socket"):
                self.datapath.socket.shutdown(socket.SHUT_RDWR)
            else:
                self.datapath.close()

    @property
    def _latest_xid(self) -> int:
        return (self._xid_offset + XIDS_PER_MESSAGE * self._sequence) % XIDS

    def _sequence_of(self, xid: int) -> int:
        """The latest message number with this xid. For another app's xid, it is negative."""
        age = (self._latest_xid + XIDS_PER_MESSAGE - 1 - xid) % XIDS
        return self._sequence - age // XIDS_PER_MESSAGE if age < XIDS // 4 else -1

    def events_for(self, message: Any) -> Iterator[events.Event]:
        """The core's events for a message that the framework has parsed, such as a port's status or an error."""
        if message.msg_type == ofproto.OFPT_PORT_STATUS:
            port, desc = Port(self.dpid, message.desc.port_no), message.desc
            up = message.reason != ofproto.OFPPR_DELETE and decode.port_is_up(desc)
            yield events.PortChanged(port, up, decode.port_speed(desc), decode.port_is_live(desc))
        elif message.msg_type == ofproto.OFPT_ERROR and (sequence := self._sequence_of(message.xid)) >= 0:
            if not decode.is_about_meters(message):
                yield events.Refused(self.dpid, sequence, *decode.error(message))
            if reading := self._readings.get(sequence):  # as from a switch without groups: an empty reply
                reading.whole &= decode.is_about_meters(message)
                if event := self._finish(sequence, message.xid):
                    yield event

    def event_in(self, message: bytes) -> events.Event | None:
        """The core's event for any other message. Raises `ValueError` or `struct.error` if it is malformed."""
        _, kind, _, xid = wire.HEADER.unpack_from(message)
        if kind == wire.PACKET_IN:
            return self._packet_in(message)
        if kind == wire.FLOW_REMOVED:
            cookie, priority, reason, table = _FLOW_REMOVED.unpack_from(message)
            if cookie & COOKIE_MASK != COOKIE & COOKIE_MASK:
                return None
            key = FlowKey(table, priority, tables.read_match(message, _FLOW_REMOVED.size)[0])
            return events.FlowRemoved(self.dpid, key, reason == ofproto.OFPRR_IDLE_TIMEOUT)
        if (sequence := self._sequence_of(xid)) < 0:
            return None
        if kind == wire.BARRIER_REPLY:
            return events.BarrierAnswered(self.dpid, sequence)
        if sequence not in self._readings:
            return None
        subject, flags = _MULTIPART.unpack_from(message)
        self._readings[sequence].bodies[subject].append(message[_MULTIPART.size :])
        return None if flags & ofproto.OFPMPF_REPLY_MORE else self._finish(sequence, xid)

    def _packet_in(self, message: bytes) -> events.PacketIn:
        cookie, length = _PACKET_IN.unpack_from(message)
        start = _PACKET_IN.size
        while message[start : start + 4] != _IN_PORT:  # the fields may come in any order
            start += 4 + struct.unpack_from("!3xB", message, start)[0]
        (port,) = struct.unpack_from("!4xI", message, start)
        return events.PacketIn(Port(self.dpid, port), message[_PACKET_IN.size - 2 + length + -length % 8 :], cookie)

    def _finish(self, sequence: int, xid: int) -> events.Event | None:
        """Note that one of a reading's requests is answered. After the last, return the event with all the replies."""
        reading = self._readings[sequence]
        reading.finished.add(xid)
        if len(reading.finished) < count_requests(reading.request):
            return None
        del self._readings[sequence]
        flows, ports, groups, meters, meter_counters = (b"".join(reading.bodies[subject]) for subject in _SUBJECTS)
        if isinstance(reading.request, ReadCounters):
            return events.Replied(self.dpid, sequence, tables.port_counters(flows, ports))
        if isinstance(reading.request, ReadTraffic):
            return events.Replied(self.dpid, sequence, tables.traffic(flows, ports))
        if isinstance(reading.request, ReadUsage):
            return events.Replied(self.dpid, sequence, tables.usage(flows, meter_counters))
        return events.Replied(self.dpid, sequence, tables.tables(flows, groups, meters, reading.whole))
