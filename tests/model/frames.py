"""Frames as hosts send them. A group's name decides the family and the tag, and a host is named by its IPv4 address."""

import struct
from socket import AF_INET6, inet_aton, inet_ntoa, inet_ntop, inet_pton

IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE, ALLOW = 2, 3, 4, 5
BROADCAST = b"\xff" * 6
BPDU = bytes.fromhex("0180c2000000")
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


def parts(group):
    """Return a group's VLAN and its address."""
    prefix, _, rest = group.partition(":")
    return (int(prefix[4:]), rest) if prefix.startswith("vlan") else (0, group)


def is_ipv6(group):
    return ":" in parts(group)[1]


def sender(host, group, prefix="fd00"):
    """A host's address in a group's family."""
    return inet_ntop(AF_INET6, _packed(f"{prefix}::{host}")) if is_ipv6(group) and ":" not in host else host


def _packed(address):
    return inet_pton(AF_INET6, address) if ":" in address else inet_aton(address)


def tagged(frame, vlan, priority=0, kind=0x8100):
    return frame[:12] + struct.pack("!HH", kind, priority << 13 | vlan) + frame[12:] if vlan or priority else frame


def untagged(frame):
    """The frame's VLAN, and the frame without that tag."""
    if frame[12:14] != b"\x81\0":
        return 0, frame
    return int.from_bytes(frame[14:16], "big") & 0xFFF, frame[:12] + frame[16:]


def ipv6(source, destination, protocol, payload, headers=b"", first=None, hops=1, checksum_at=2):
    """Make an IPv6 frame. `headers` are extension headers, of which the first has the type `first`."""
    ends = _packed(source) + _packed(destination)
    pseudo = ends + struct.pack("!II", len(payload), protocol)
    summed = _with_checksum(pseudo + payload + bytes(len(payload) % 2), 40 + checksum_at)[40 : 40 + len(payload)]
    fixed = struct.pack("!IHBB", 6 << 28, len(headers + payload), first if headers else protocol, hops)
    return b"\x33\x33" + ends[-4:] + b"\x02\x00" + ends[12:16] + b"\x86\xdd" + fixed + ends + headers + summed


def signal(host, to, message):
    """Make an IGMP or MLD frame."""
    vlan, to = parts(to)
    if ":" in to:
        return tagged(ipv6(sender(host, to, "fe80"), to, 58, message, bytes([58, 0, 5, 2, 0, 0, 1, 0]), 0), vlan)
    return tagged(_ipv4(host, to, 2, _with_checksum(message, 2)), vlan)


def beside(group, address4, address6):
    """One of two addresses, in the family and the VLAN of a group."""
    return group.removesuffix(parts(group)[1]) + (address6 if is_ipv6(group) else address4)


def report(host, record_type, groups, sources=()):
    """Make a report for groups of one family and one VLAN."""
    first = next(iter(groups))
    listed = b"".join(_packed(sender(source, first)) for source in sources)
    records = b"".join(
        struct.pack("!BBH", record_type, 0, len(sources)) + _packed(parts(g)[1]) + listed for g in groups
    )
    head = struct.pack("!BxHxxH", 143 if is_ipv6(first) else 0x22, 0, len(groups))
    return signal(host, beside(first, "224.0.0.22", "ff02::16"), head + records)


def data(source, group, number, padding=0, priority=0):
    (vlan, to), payload = parts(group), struct.pack("!HHHHQ", 5000, 5000, 16 + padding, 0, number) + bytes(padding)
    frame = ipv6(sender(source, to), to, 17, payload, checksum_at=6) if ":" in to else _ipv4(source, to, 17, payload)
    return tagged(frame, vlan, priority)


def tcp(source, destination, port, payload):
    """Make a TCP segment to a MAC address that no host has."""
    segment = struct.pack("!HH8xBB6x", 40000, port, 0x50, 0x18) + payload
    return b"\x06" + bytes(5) + _ipv4(source, destination, 6, segment)[6:]


def is_query(frame):
    """Whether a frame is an untagged IGMP query."""
    return frame[12:14] == b"\x08\x00" and frame[23] == 2 and frame[14 + (frame[14] & 0xF) * 4] == 0x11


def queried(frame):
    """The VLAN of a query and whether it is MLD's, and None of any other frame."""
    vlan, frame = untagged(frame)
    mld = frame[12:14] == b"\x86\xdd" and frame[20:21] + frame[54:55] + frame[62:63] == bytes([0, 58, 130])
    return (vlan, mld) if mld or is_query(frame) else None


def read_data(frame):
    """(group, number) of a data frame, and None of any other."""
    vlan, frame = untagged(frame)
    prefix = f"vlan{vlan}:" * bool(vlan)
    if frame[12:14] == b"\x08\x00" and frame[23] == 17:
        return prefix + inet_ntoa(frame[30:34]), int.from_bytes(frame[42:50], "big")
    if frame[12:14] == b"\x86\xdd" and frame[20:21] == b"\x11" and len(frame) >= 70:
        return prefix + inet_ntop(AF_INET6, frame[38:54]), int.from_bytes(frame[62:70], "big")
    return None


def plain(source, destination, number):
    return destination + source + PLAIN + number.to_bytes(8, "big")


def read_plain(frame):
    """The number of a plain frame, and None of any other."""
    frame = untagged(frame)[1]
    return int.from_bytes(frame[14:22], "big") if frame[12:14] == PLAIN else None


def arp(port, to=BROADCAST):
    """Make an ARP frame from the host that was first seen on this port."""
    return (
        to + mac(port) + bytes.fromhex("0806 0001 0800 06 04 0002") + mac(port) + inet_aton(address(port)) + bytes(10)
    )


def bpdu(port, flags=0):
    """Make a BPDU of RSTP."""
    return BPDU + mac(port) + bytes.fromhex("0027 424203 0000 02 02") + bytes([flags]) + bytes(38)


def rarp(source):
    """Make the frame by which a hypervisor announces a machine that has migrated."""
    return BROADCAST + source + bytes.fromhex("8035 0001 0800 06 04 0003") + (source + bytes(4)) * 2


def asks_for(frame, port):
    return frame[:6] == mac(port) and frame[12:14] == b"\x08\x06" and frame[38:42] == inet_aton(address(port))


def query(router, version=3, group="0.0.0.0", sources=(), interval=125):
    """Make a query. The group :: makes a general query of MLD, whose versions have IGMP's numbers here."""
    address = _packed(parts(group)[1])
    message = struct.pack("!B3xH2x", 130, 10000) if is_ipv6(group) else struct.pack("!BB2x", 0x11, 100 * (version > 1))
    message += address
    if version == 3:
        message += struct.pack("!BBH", 2, interval, len(sources)) + b"".join(map(_packed, sources))
    return signal(router, group if any(address) else beside(group, "224.0.0.1", "ff02::1"), message)


def pim_hello(router, holdtime=105, like="0.0.0.0"):
    """Make a PIM hello in the family and the VLAN of the group `like`."""
    hello = b"\x20\0\0\0" + struct.pack("!HHI", 19, 4, 1) + struct.pack("!HHH", 1, 2, holdtime)
    if is_ipv6(like):
        return tagged(ipv6(sender(router, like, "fe80"), "ff02::d", 103, hello), parts(like)[0])
    return tagged(_ipv4(router, "224.0.0.13", 103, _with_checksum(hello, 2)), parts(like)[0])


def advertisement(router, interval=20, like="0.0.0.0"):
    message = struct.pack("!BB2xHH", 151 if is_ipv6(like) else 0x30, interval, 125, 2)
    return signal(router, beside(like, "224.0.0.106", "ff02::6a"), message)
