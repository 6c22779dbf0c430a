"""Frames as hosts send them."""

import struct
from socket import inet_aton, inet_ntoa

IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE, ALLOW = 2, 3, 4, 5


def _with_checksum(data, at):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    return data[:at] + struct.pack("!H", 0xFFFF - (total % 0xFFFF or 0xFFFF)) + data[at + 2 :]


def _ipv4(source, destination, protocol, payload):
    header = struct.pack(
        "!BBHIBBH4s4s", 0x45, 0, 20 + len(payload), 0, 1, protocol, 0, inet_aton(source), inet_aton(destination)
    )
    group_mac = b"\x01\x00\x5e" + bytes([header[17] & 0x7F]) + header[18:20]
    return group_mac + b"\x02\x00" + header[12:16] + b"\x08\x00" + _with_checksum(header, 10) + payload


def report(host, record_type, groups, sources=()):
    listed = b"".join(map(inet_aton, sources))
    records = b"".join(
        struct.pack("!BBH4s", record_type, 0, len(sources), inet_aton(group)) + listed for group in groups
    )
    return _ipv4(host, "224.0.0.22", 2, _with_checksum(struct.pack("!BxHxxH", 0x22, 0, len(groups)) + records, 2))


def data(source, group, number, padding=0):
    return _ipv4(source, group, 17, struct.pack("!HHHHQ", 5000, 5000, 16 + padding, 0, number) + bytes(padding))


def is_query(frame):
    return frame[12:14] == b"\x08\x00" and frame[23] == 2


def read_data(frame):
    """(group, number) of a data frame, and None of any other."""
    if frame[12:14] == b"\x08\x00" and frame[23] == 17:
        return inet_ntoa(frame[30:34]), int.from_bytes(frame[42:50], "big")
    return None
