"""IGMP messages to and from Ethernet frames (RFC 3376, section 4). Every count is checked against the length."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from socket import inet_aton, inet_ntoa
from typing import NamedTuple

ALL_SYSTEMS = "224.0.0.1"
NO_ADDRESS = "0.0.0.0"
# Snooping switches pass reports only toward a querier that has an address. No host has this one, and it loses every
# election.
STAND_IN_ADDRESS = "255.255.255.254"
SOURCES_PER_QUERY = 366  # as many as fit in 1,500 bytes
SOURCES_PER_RECORD = 365

QUERY, _V1_REPORT, _V2_REPORT, _LEAVE, _V3_REPORT = 0x11, 0x12, 0x16, 0x17, 0x22
ADVERTISEMENT, _SOLICITATION, _TERMINATION = 0x30, 0x31, 0x32  # of multicast routers (RFC 4286)
_ALL_ROUTERS, _ALL_V3_ROUTERS = "224.0.0.2", "224.0.0.22"
_IGMP = 2
_ROUTER_ALERT = b"\x94\x04\0\0"


class Malformed(Exception):
    """The sender's fault, never ours."""


class RecordType(IntEnum):
    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    type: RecordType
    group: str
    sources: tuple[str, ...] = ()


class Report(NamedTuple):
    """An older report is one IS_EX record, and a leave one TO_IN record (section 7.3.2)."""

    sender: str
    version: int
    records: list[Record]


class Query(NamedTuple):
    sender: str
    version: int
    group: str  # NO_ADDRESS in a general query
    response_time: float
    sources: tuple[str, ...] = ()
    suppress: bool = False
    robustness: int = 0
    interval: int = 0


def _checksum(data: bytes) -> int:
    """0 over data that holds its own correct checksum. Since 2¹⁶ ≡ 1, the remainder is the sum of the words."""
    number = int.from_bytes(data + bytes(len(data) % 2), "big")
    return -number % 0xFFFF if number else 0xFFFF


def _expand(code: int) -> int:
    """The floating-point form of sections 4.1.1 and 4.1.7."""
    return code if code < 128 else (code & 0xF | 0x10) << (code >> 4 & 7) + 3


@lru_cache(maxsize=64)
def _compress(value: float) -> int:
    """The largest code that stands for no more than the value."""
    return next(code for code in range(min(round(value), 255), -1, -1) if _expand(code) <= round(value))


def _addresses(message: bytes, start: int, count: int) -> tuple[str, ...]:
    if start + 4 * count > len(message):
        raise Malformed("its list of sources is cut off")
    return tuple([inet_ntoa(message[at : at + 4]) for at in range(start, start + 4 * count, 4)])


def _group(address: bytes) -> str:
    if address[0] >> 4 != 0xE:
        raise Malformed(f"{inet_ntoa(address)} is not a multicast group")
    return inet_ntoa(address)


def message_type(frame: bytes) -> int | None:
    """The first byte after the IPv4 header, with no checks."""
    start = 14 + (frame[14] & 0xF) * 4 if len(frame) > 14 else 14
    return frame[start] if start < len(frame) else None


def unwrap(frame: bytes, protocol: int = _IGMP) -> tuple[str, bytes]:
    """The sender, and a message of at least four bytes whose checksum covers it all."""
    packet = frame[14:]
    if frame[12:14] != b"\x08\0" or len(packet) < 20 or packet[0] >> 4 != 4 or packet[9] != protocol:
        raise Malformed("it is not IGMP over IPv4" if protocol == _IGMP else f"it is not of IP protocol {protocol}")
    header_length, length, fragment = (packet[0] & 0xF) * 4, *struct.unpack_from("!H2xH", packet, 2)
    if not 20 <= header_length <= length - 4 or length > len(packet):
        raise Malformed("it is cut off")
    if fragment & 0x3FFF:
        raise Malformed("it is a fragment")
    message = packet[header_length:length]
    if _checksum(packet[:header_length]) or _checksum(message):
        raise Malformed("its checksum is wrong")
    return inet_ntoa(packet[12:16]), message


@lru_cache(maxsize=1)  # several features look at each frame in turn
def decode(frame: bytes) -> Report | Query | None:
    """None for a type of message that IGMP routers ignore."""
    sender, message = unwrap(frame)
    if len(message) < 8 and message[0] not in (_SOLICITATION, _TERMINATION):
        raise Malformed("it is cut off")
    if message[0] == _V3_REPORT:
        return Report(sender, 3, _records(message))
    if message[0] in (_V1_REPORT, _V2_REPORT, _LEAVE):
        kind = RecordType.TO_IN if message[0] == _LEAVE else RecordType.IS_EX
        return Report(sender, 1 if message[0] == _V1_REPORT else 2, [Record(kind, _group(message[4:8]))])
    return _query(sender, message) if message[0] == QUERY else None


def _records(message: bytes) -> list[Record]:
    records, at = [], 8
    for _ in range(int.from_bytes(message[6:8], "big")):
        if at + 8 > len(message):
            raise Malformed("its list of records is cut off")
        kind, auxiliary, count, group = struct.unpack_from("!BBH4s", message, at)
        sources = _addresses(message, at + 8, count)
        at += 8 + 4 * (count + auxiliary)
        if at > len(message):
            raise Malformed("a record's auxiliary data is cut off")
        if RecordType.IS_IN <= kind <= RecordType.BLOCK:  # others are ignored (section 4.2.12)
            records.append(Record(RecordType(kind), _group(group), sources))
    return records


def _query(sender: str, message: bytes) -> Query:
    """The length tells the versions apart (section 7.1)."""
    if len(message) == 8 and message[1] == 0:
        return Query(sender, 1, NO_ADDRESS, 10.0)
    group = _group(message[4:8]) if any(message[4:8]) else NO_ADDRESS
    if len(message) == 8:
        return Query(sender, 2, group, message[1] / 10)
    if len(message) < 12:
        raise Malformed(f"no version has a query of {len(message)} bytes")
    flags, interval, count = struct.unpack_from("!BBH", message, 8)
    sources = _addresses(message, 12, count)
    return Query(sender, 3, group, _expand(message[1]) / 10, sources, bool(flags & 8), flags & 7, _expand(interval))


def encode_query(query: Query, mac: bytes) -> bytes:
    code = _compress(query.response_time * 10) if query.version == 3 else min(round(query.response_time * 10), 255)
    message = struct.pack("!BB2x4s", QUERY, code if query.version > 1 else 0, inet_aton(query.group))
    if query.version == 3:
        flags = query.suppress << 3 | query.robustness
        message += struct.pack("!BBH", flags, _compress(query.interval), len(query.sources))
        message += b"".join(map(inet_aton, query.sources))
    return _wrap(message, query.sender, ALL_SYSTEMS if query.group == NO_ADDRESS else query.group, mac)


def encode_report(report: Report, mac: bytes) -> Iterator[bytes]:
    """As many frames as the records need (section 4.2.16). A version 1 host does not say that it leaves."""
    if report.version < 3:
        for kind, group, _ in report.records:
            joins = kind is RecordType.IS_EX
            if joins or report.version == 2:
                code = _LEAVE if not joins else _V2_REPORT if report.version == 2 else _V1_REPORT
                message = struct.pack("!B3x4s", code, inet_aton(group))
                yield _wrap(message, report.sender, group if joins else _ALL_ROUTERS, mac)
        return
    batches: list[list[bytes]] = []
    room = 0
    for record in (piece for whole in report.records for piece in _encode_record(whole)):
        if len(record) > room:
            batches.append([])
            room = 8 + 4 * SOURCES_PER_RECORD
        batches[-1].append(record)
        room -= len(record)
    for batch in batches:
        yield _wrap(struct.pack("!B5xH", _V3_REPORT, len(batch)) + b"".join(batch), report.sender, _ALL_V3_ROUTERS, mac)


def _encode_record(record: Record) -> Iterator[bytes]:
    """A long list is split, or if it excludes, cut. Only the first piece changes the mode."""
    kind, group, sources = record
    if kind in (RecordType.IS_EX, RecordType.TO_EX):
        sources = sources[:SOURCES_PER_RECORD]
    for start in range(0, len(sources) or 1, SOURCES_PER_RECORD):
        piece = sources[start : start + SOURCES_PER_RECORD]
        code = RecordType.ALLOW if start and kind is RecordType.TO_IN else kind
        yield struct.pack("!BxH4s", code, len(piece), inet_aton(group)) + b"".join(map(inet_aton, piece))


def _wrap(message: bytes, sender: str, group: str, mac: bytes) -> bytes:
    to = inet_aton(group)
    header = struct.pack("!BBH4xBB2x4s4s", 0x46, 0xC0, 24 + len(message), 1, _IGMP, inet_aton(sender), to)
    ethernet = b"\x01\x00\x5e" + bytes([to[1] & 0x7F]) + to[2:] + mac + b"\x08\0"
    return ethernet + summed(header + _ROUTER_ALERT, 10) + summed(message, 2)


def summed(data: bytes, at: int) -> bytes:
    """With its Internet checksum in the two zero bytes at `at`."""
    return data[:at] + _checksum(data).to_bytes(2, "big") + data[at + 2 :]
