"""IGMP messages built by hand, with no Router Alert."""

import struct
from socket import inet_aton

from os_ken.lib.packet.packet_utils import checksum


def checksummed(data, at):
    blank = data[:at] + b"\0\0" + data[at + 2 :]
    return data[:at] + struct.pack("!H", checksum(blank)) + data[at + 2 :]


def frame(sender, message):
    header = struct.pack("!BxH4xBB2x4s4s", 0x45, 20 + len(message), 1, 2, inet_aton(sender), inet_aton("224.0.0.22"))
    return bytes(12) + b"\x08\0" + checksummed(header, 10) + checksummed(message, 2)


def v3(*records):
    return struct.pack("!B5xH", 0x22, len(records)) + b"".join(
        struct.pack("!BxH4s", kind, len(sources), inet_aton(group)) + b"".join(map(inet_aton, sources))
        for kind, group, sources in records
    )


def older(kind, group):
    return struct.pack("!B3x4s", {"v1": 0x12, "v2": 0x16, "leave": 0x17}[kind], inet_aton(group))
