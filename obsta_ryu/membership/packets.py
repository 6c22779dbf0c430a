"""Encode and decode IGMP and MLD messages (RFC 3376, section 4; RFC 3810, section 5).

Every count is checked against the length. Frames to decode must be untagged, and encoded frames get their VLAN's tag.
"""

import struct
from bisect import bisect_right
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache, partial
from typing import NamedTuple

from obsta_ryu.base.families import V6, Family, family_in, family_of
from obsta_ryu.base.groups import parts_of
from obsta_ryu.base.vlans import name_in, tag_for, with_tag
from obsta_ryu.membership import datagrams
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.dialects import DIALECTS, Dialect

_SHORT_MESSAGES = 0x31, 0x32  # Multicast Router Solicitation and Termination (RFC 4286)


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
    """A membership report. An older one becomes one IS_EX record, and a leave one TO_IN record (section 7.3.2)."""

    sender: str
    version: int
    records: list[Record]


class Query(NamedTuple):
    sender: str
    version: int
    group: str | None  # None in a general query
    response_time: float
    sources: tuple[str, ...] = ()
    suppress: bool = False
    robustness: int = 0
    interval: int = 0


def _decode_time(code: int, size: int = 1) -> int:
    """Decode a Max Resp Code or QQIC of `size` bytes. A large one is a flag, a 3-bit exponent and a mantissa."""
    bits = 8 * size - 4
    return code if code < 8 << bits else (code & (1 << bits) - 1 | 1 << bits) << (code >> bits & 7) + 3


@lru_cache(maxsize=64)
def _encode_time(value: float, size: int = 1) -> int:
    """The largest code that stands for no more than the value."""
    return bisect_right(range(1 << 8 * size), round(value), key=partial(_decode_time, size=size)) - 1


def _addresses(family: Family, message: bytes, start: int, count: int) -> tuple[str, ...]:
    size = family.size
    if start + size * count > len(message):
        raise Malformed("its list of sources is cut off")
    return tuple([family.text(message[at : at + size]) for at in range(start, start + size * count, size)])


def _group(family: Family, vlan: int, address: bytes) -> str:
    if not family.is_group(address):
        raise Malformed(f"{family.text(address)} is not a multicast group")
    return name_in(vlan, family.text(address))


def dialect_of(frame: bytes) -> Dialect:
    if (family := family_in(frame)) is None:
        raise Malformed("it has no IP header")
    return DIALECTS[family]


def message_type(frame: bytes) -> tuple[int, int] | None:
    """The IP protocol and the first byte of its message, with no checks."""
    try:
        protocol, start, _ = datagrams.find_payload(frame, dialect_of(frame).family)
    except Malformed:
        return None
    return (protocol, frame[start]) if start < len(frame) else None


@lru_cache(maxsize=1)  # several features look at each frame in turn
def decode(frame: bytes, vlan: int = 0) -> Report | Query | None:
    """Decode a report, a leave or a query, or raise `Malformed`. None for a type that routers ignore."""
    dialect = dialect_of(frame)
    family, (sender, message) = dialect.family, datagrams.unwrap(frame, dialect.protocol)
    kind = message[0]
    if len(message) < 8 and kind not in _SHORT_MESSAGES:
        raise Malformed("it is cut off")
    if family is V6:
        datagrams.check_on_link(frame)
    if kind == dialect.reports[3]:
        return Report(sender, 3, _records(family, vlan, message))
    if kind not in (dialect.query, dialect.leave, *dialect.reports.values()):
        return None
    if len(group := message[dialect.group_at :][: family.size]) < family.size:
        raise Malformed("it is cut off")
    if kind == dialect.query:
        return _query(dialect, vlan, sender, group, message)
    record = Record(RecordType.TO_IN if kind == dialect.leave else RecordType.IS_EX, _group(family, vlan, group))
    return Report(sender, 1 if kind == dialect.reports.get(1) else 2, [record])


def _records(family: Family, vlan: int, message: bytes) -> list[Record]:
    records, at = [], 8
    for _ in range(int.from_bytes(message[6:8], "big")):
        if (listed := at + 4 + family.size) > len(message):
            raise Malformed("its list of records is cut off")
        kind, auxiliary, count = struct.unpack_from("!BBH", message, at)
        group, sources = message[at + 4 : listed], _addresses(family, message, listed, count) if count else ()
        at = listed + family.size * count + 4 * auxiliary
        if at > len(message):
            raise Malformed("a record's auxiliary data is cut off")
        if RecordType.IS_IN <= kind <= RecordType.BLOCK:  # others are ignored (section 4.2.12)
            records.append(Record(RecordType(kind), _group(family, vlan, group), sources))
    return records


def _query(dialect: Dialect, vlan: int, sender: str, address: bytes, message: bytes) -> Query:
    """Decode a query, whose length tells its version (section 7.1)."""
    family, field, end = dialect.family, message[dialect.response_code], dialect.group_at + len(address)
    code = int.from_bytes(field, "big")
    if len(message) == end and code == 0 and dialect.oldest == 1:
        return Query(sender, 1, None, 10.0)
    group = _group(family, vlan, address) if any(address) else None
    if len(message) == end:
        return Query(sender, 2, group, code / dialect.codes_per_second)
    if len(message) < end + 4:
        raise Malformed(f"no version has a query of {len(message)} bytes")
    flags, interval, count = struct.unpack_from("!BBH", message, end)
    sources = _addresses(family, message, end + 4, count)
    seconds = _decode_time(code, len(field)) / dialect.codes_per_second
    return Query(sender, 3, group, seconds, sources, bool(flags & 8), flags & 7, _decode_time(interval))


def _head(dialect: Dialect, kind: int, group: str | None) -> bytearray:
    """The type and group fields. They are all of an older message, but for a query's response time."""
    address = parts_of(group).packed if group else bytes(dialect.family.size)
    return bytearray([kind]).ljust(dialect.group_at, b"\0") + address


def _frame(dialect: Dialect, message: bytes, sender: str, to: str, mac: bytes, vlan: int) -> bytes:
    return with_tag(datagrams.wrap(message, dialect.protocol, sender, parts_of(to).address, mac), tag_for(vlan))


@lru_cache(maxsize=16)  # all ports get the same general queries
def encode_query(query: Query, mac: bytes, vlan: int = 0) -> bytes:
    dialect = DIALECTS[family_of(query.sender)]
    message, time = _head(dialect, dialect.query, query.group), query.response_time * dialect.codes_per_second
    size = len(message[dialect.response_code])
    code = _encode_time(time, size) if query.version == 3 else min(round(time), (1 << 8 * size) - 1)
    message[dialect.response_code] = (code if query.version > 1 else 0).to_bytes(size, "big")
    if query.version == 3:
        flags = query.suppress << 3 | query.robustness
        message += struct.pack("!BBH", flags, _encode_time(query.interval), len(query.sources))
        message += b"".join(map(dialect.family.packed, query.sources))
    return _frame(dialect, bytes(message), query.sender, query.group or dialect.all_hosts, mac, vlan)


def encode_report(report: Report, mac: bytes, vlan: int = 0) -> Iterator[bytes]:
    """Yield as many frames as the records need (section 4.2.16). Version 1 has no leave, so none is sent."""
    dialect = DIALECTS[family_of(report.sender)]
    if report.version < 3:
        for kind, group, _ in report.records:
            joins = kind is RecordType.IS_EX
            if joins or report.version == 2:
                message = bytes(_head(dialect, dialect.reports[report.version] if joins else dialect.leave, group))
                yield _frame(dialect, message, report.sender, group if joins else dialect.all_routers, mac, vlan)
        return
    batches: list[list[bytes]] = []
    space = 0
    for record in (piece for whole in report.records for piece in _encode_record(dialect, whole)):
        if len(record) > space:
            batches.append([])
            space = 4 + dialect.family.size * (1 + dialect.sources_per_record)
        batches[-1].append(record)
        space -= len(record)
    for batch in batches:
        message = struct.pack("!B5xH", dialect.reports[3], len(batch)) + b"".join(batch)
        yield _frame(dialect, message, report.sender, dialect.all_newest_routers, mac, vlan)


def _encode_record(dialect: Dialect, record: Record) -> Iterator[bytes]:
    """Encode a record, in pieces if its source list is too long. Only the first piece changes the filter mode.

    A list of excluded sources is truncated instead.
    """
    (kind, group, sources), most = record, dialect.sources_per_record
    if kind in (RecordType.IS_EX, RecordType.TO_EX):
        sources = sources[:most]
    for start in range(0, len(sources) or 1, most):
        piece = sources[start : start + most]
        head = struct.pack("!BxH", RecordType.ALLOW if start and kind is RecordType.TO_IN else kind, len(piece))
        yield head + parts_of(group).packed + b"".join(map(dialect.family.packed, piece))
