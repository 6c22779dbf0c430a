"""IGMP messages to and from Ethernet frames (RFC 3376, section 4). Every count is checked against the length."""

import struct
from enum import IntEnum
from socket import inet_aton, inet_ntoa
from typing import NamedTuple

ALL_SYSTEMS = "224.0.0.1"
NO_ADDRESS = "0.0.0.0"
SOURCES_PER_QUERY = 366  # as many as fit in 1,500 bytes

_QUERY, _V1_REPORT, _V2_REPORT, _LEAVE, _V3_REPORT = 0x11, 0x12, 0x16, 0x17, 0x22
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


def decode(frame: bytes) -> Report | Query | None:
    """None for a type of message that IGMP routers ignore."""
    packet = frame[14:]
    if frame[12:14] != b"\x08\0" or len(packet) < 20 or packet[0] >> 4 != 4 or packet[9] != 2:
        raise Malformed("it is not IGMP over IPv4")
    header_length, length, fragment = (packet[0] & 0xF) * 4, *struct.unpack_from("!H2xH", packet, 2)
    if not 20 <= header_length <= length - 8 or length > len(packet):
        raise Malformed("it is cut off")
    if fragment & 0x3FFF:
        raise Malformed("it is a fragment")
    sender, message = inet_ntoa(packet[12:16]), packet[header_length:length]
    if _checksum(packet[:header_length]) or _checksum(message):
        raise Malformed("its checksum is wrong")
    if message[0] == _V3_REPORT:
        return Report(sender, 3, _records(message))
    if message[0] in (_V1_REPORT, _V2_REPORT, _LEAVE):
        kind = RecordType.TO_IN if message[0] == _LEAVE else RecordType.IS_EX
        return Report(sender, 1 if message[0] == _V1_REPORT else 2, [Record(kind, _group(message[4:8]))])
    return _query(sender, message) if message[0] == _QUERY else None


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
    message = struct.pack("!BB2x4s", _QUERY, code if query.version > 1 else 0, inet_aton(query.group))
    if query.version == 3:
        flags = query.suppress << 3 | query.robustness
        message += struct.pack("!BBH", flags, _compress(query.interval), len(query.sources))
        message += b"".join(map(inet_aton, query.sources))
    to = inet_aton(ALL_SYSTEMS if query.group == NO_ADDRESS else query.group)
    header = struct.pack("!BBH4xBB2x4s4s", 0x46, 0xC0, 24 + len(message), 1, 2, inet_aton(query.sender), to)
    ethernet = b"\x01\x00\x5e" + bytes([to[1] & 0x7F]) + to[2:] + mac + b"\x08\0"
    return ethernet + _summed(header + _ROUTER_ALERT, 10) + _summed(message, 2)


def _summed(data: bytes, at: int) -> bytes:
    return data[:at] + _checksum(data).to_bytes(2, "big") + data[at + 2 :]
