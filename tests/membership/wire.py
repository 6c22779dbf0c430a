"""IGMP and MLD messages built by hand. IGMP's have no Router Alert."""

import struct
from socket import AF_INET6, inet_aton, inet_pton

from os_ken.lib.packet.packet_utils import checksum

HOP_BY_HOP = bytes([58, 0, 5, 2, 0, 0, 1, 0])  # with Router Alert, before ICMPv6


def checksummed(data, at):
    blank = data[:at] + b"\0\0" + data[at + 2 :]
    return data[:at] + struct.pack("!H", checksum(blank)) + data[at + 2 :]


def packed(address):
    return inet_pton(AF_INET6, address) if ":" in address else inet_aton(address)


def ipv6(sender, message, headers=HOP_BY_HOP, first=0, hops=1):
    ends = packed(sender) + packed("ff02::16")
    message = checksummed(ends + struct.pack("!II", len(message), 58) + message, 42)[40:]
    return (
        bytes(12)
        + b"\x86\xdd"
        + struct.pack("!IHBB", 6 << 28, len(headers + message), first, hops)
        + ends
        + headers
        + message
    )


def frame(sender, message):
    if ":" in sender:
        return ipv6(sender, message)
    header = struct.pack("!BxH4xBB2x4s4s", 0x45, 20 + len(message), 1, 2, inet_aton(sender), inet_aton("224.0.0.22"))
    return bytes(12) + b"\x08\0" + checksummed(header, 10) + checksummed(message, 2)


def v3(*records):
    return struct.pack("!B5xH", 143 if ":" in records[0][1] else 0x22, len(records)) + b"".join(
        struct.pack("!BxH", kind, len(sources)) + b"".join(map(packed, (group, *sources)))
        for kind, group, sources in records
    )


def older(kind, group):
    """By IGMP's names. MLD's first version stands in for both older ones."""
    if ":" in group:
        return struct.pack("!B7x", 132 if kind == "leave" else 131) + packed(group)
    return struct.pack("!B3x", {"v1": 0x12, "v2": 0x16, "leave": 0x17}[kind]) + packed(group)


def damaged(choose, sender, group):
    """A frame for fuzzing. Most have a correct checksum, or little would be read."""

    def damage(data, most):
        data = bytearray(data)
        for _ in range(choose.randrange(most + 1)):
            data[choose.randrange(len(data))] = choose.choice((0, 1, 43, 44, 51, 58, 60, 255, choose.randrange(256)))
        return bytes(data)

    query = b"\x82" + bytes(43) if ":" in group else b"\x11\x64" + bytes(14)
    message = damage(choose.choice([v3((4, group, [sender] * 3), (5, group, [])), query, older("v2", group)]), 3)
    message = message[: choose.choice((None, choose.randint(4, 100)))]
    data = frame(sender, message)
    if ":" in group and choose.random() < 0.4:
        chain = [60, 0, 5, 2, 0, 0, 1, 0, 44, *bytes(7), 58, *bytes(7)]
        data = ipv6(sender, message, damage(chain, 3))
    data = damage(data, 1) if choose.random() < 0.4 else data
    return data[: choose.choice((None, None, None, choose.randrange(len(data))))]
