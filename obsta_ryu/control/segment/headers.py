"""What unicast reads of a host's frame, within fixed bounds, and the questions that it asks hosts."""

import struct
from ipaddress import IPv4Address
from socket import inet_aton

from obsta_ryu.forwarding.addresses import ARP, IPV4, IPV6, OWN, mac_bytes
from obsta_ryu.membership.packets import summed

_ARP_FOR_IPV4 = struct.pack("!HHHBB", ARP, 1, IPV4, 6, 4)
_IPV4 = IPV4.to_bytes(2, "big")
_OUR_IPV6 = b"\xfe\x80" + bytes(8) + mac_bytes(OWN)
_ALL_NODES = b"\xff\x02" + bytes(13) + b"\x01"
_ICMPV6, _ECHO_REQUEST = 58, 128


def destination(frame: bytes) -> int:
    return int.from_bytes(frame[:6], "big")


def sender(frame: bytes) -> int:
    return int.from_bytes(frame[6:12], "big")


def _host_address(packed: bytes) -> str | None:
    return str(IPv4Address(packed)) if len(packed) == 4 and any(packed) and packed[0] < 224 else None


def stated_address(frame: bytes) -> str | None:
    """The IPv4 address that an ARP frame's sender gives as its own."""
    return _host_address(frame[28:32]) if frame[12:20] == _ARP_FOR_IPV4 and frame[22:28] == frame[6:12] else None


def ipv4_addresses(frame: bytes) -> tuple[str | None, str | None]:
    """The source and the destination. They are not those of the frame's hosts if one is a router."""
    return (_host_address(frame[26:30]), _host_address(frame[30:34])) if frame[12:14] == _IPV4 else (None, None)


def arp_question(mac: int, address: str) -> bytes:
    """From 0.0.0.0, as in RFC 5227, so that the host answers without changing its ARP cache."""
    own = mac_bytes(OWN)
    return (mac_bytes(mac) + own + _ARP_FOR_IPV4 + b"\0\1" + own + bytes(10) + inet_aton(address)).ljust(60, b"\0")


def ipv6_question(mac: int) -> bytes:
    """A ping to all nodes, which only this host gets. To answer it, the host first has to ask for our address."""
    ends, echo = _OUR_IPV6 + _ALL_NODES, struct.pack("!B7x", _ECHO_REQUEST)
    pseudo_header = ends + struct.pack("!II", len(echo), _ICMPV6)
    echo = summed(pseudo_header + echo, len(pseudo_header) + 2)[len(pseudo_header) :]
    return mac_bytes(mac) + mac_bytes(OWN) + struct.pack("!HIHBB", IPV6, 6 << 28, len(echo), _ICMPV6, 1) + ends + echo
