"""Frames as hosts send them."""

import struct
from socket import inet_aton, inet_ntoa

IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE, ALLOW = 2, 3, 4, 5
BROADCAST = b"\xff" * 6
PLAIN = b"\x88\xb5"  # an EtherType for experiments


def address(port):
    return f"10.{port.number % 256}.{port.switch // 256}.{port.switch % 256}"


def mac(port):
    return b"\x02\x00" + inet_aton(address(port))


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


def tcp(source, destination, port, payload):
    """To a MAC address that no host has."""
    segment = struct.pack("!HH8xBB6x", 40000, port, 0x50, 0x18) + payload
    return b"\x06" + bytes(5) + _ipv4(source, destination, 6, segment)[6:]


def is_query(frame):
    return frame[12:14] == b"\x08\x00" and frame[23] == 2 and frame[14 + (frame[14] & 0xF) * 4] == 0x11


def read_data(frame):
    """(group, number) of a data frame, and None of any other."""
    if frame[12:14] == b"\x08\x00" and frame[23] == 17:
        return inet_ntoa(frame[30:34]), int.from_bytes(frame[42:50], "big")
    return None


def plain(source, destination, number):
    return destination + source + PLAIN + number.to_bytes(8, "big")


def read_plain(frame):
    """The number of a plain frame, and None of any other."""
    return int.from_bytes(frame[14:22], "big") if frame[12:14] == PLAIN else None


def arp(port, to=BROADCAST):
    """From the host that was first seen on this port."""
    return (
        to + mac(port) + bytes.fromhex("0806 0001 0800 06 04 0002") + mac(port) + inet_aton(address(port)) + bytes(10)
    )


def asks_for(frame, port):
    return frame[:6] == mac(port) and frame[12:14] == b"\x08\x06" and frame[38:42] == inet_aton(address(port))


def query(router, version=3, group="0.0.0.0", sources=(), interval=125):
    message = struct.pack("!BB2x4s", 0x11, 100 * (version > 1), inet_aton(group))
    if version == 3:
        message += struct.pack("!BBH", 2, interval, len(sources)) + b"".join(map(inet_aton, sources))
    return _ipv4(router, "224.0.0.1" if group == "0.0.0.0" else group, 2, _with_checksum(message, 2))


def pim_hello(router, holdtime=105):
    options = struct.pack("!HHI", 19, 4, 1) + struct.pack("!HHH", 1, 2, holdtime)
    return _ipv4(router, "224.0.0.13", 103, _with_checksum(b"\x20\0\0\0" + options, 2))


def advertisement(router, interval=20):
    return _ipv4(router, "224.0.0.106", 2, _with_checksum(struct.pack("!BB2xHH", 0x30, interval, 125, 2), 2))
