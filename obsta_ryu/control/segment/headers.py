"""What unicast reads of a host's frame, within fixed bounds, and the probes that it sends to hosts."""

import struct
from ipaddress import IPv4Address
from socket import inet_aton

from obsta_ryu.base.families import V4, V6
from obsta_ryu.forwarding.addresses import ARP, OWN, mac_bytes
from obsta_ryu.membership import datagrams
from obsta_ryu.membership.dialects import MLD

_ARP_FOR_IPV4 = struct.pack("!HHHBB", ARP, 1, V4.eth_type, 6, 4)
_IPV4 = V4.eth_type.to_bytes(2, "big")
_OUR_IPV6 = V6.text(b"\xfe\x80" + bytes(8) + mac_bytes(OWN))
_PING = datagrams.wrap(b"\x80" + bytes(7), MLD.protocol, _OUR_IPV6, MLD.all_hosts, mac_bytes(OWN), alert=False)


def destination(frame: bytes) -> int:
    return int.from_bytes(frame[:6], "big")


def sender(frame: bytes) -> int:
    return int.from_bytes(frame[6:12], "big")


def _host_address(packed: bytes) -> str | None:
    return str(IPv4Address(packed)) if len(packed) == 4 and any(packed) and packed[0] < 224 else None


def stated_address(frame: bytes) -> str | None:
    """Returns the IPv4 address that an ARP frame's sender gives as its own."""
    return _host_address(frame[28:32]) if frame[12:20] == _ARP_FOR_IPV4 and frame[22:28] == frame[6:12] else None


def ipv4_addresses(frame: bytes) -> tuple[str | None, str | None]:
    """Returns a frame's IPv4 source and destination. They are not those of its MAC addresses if one is a router's."""
    return (_host_address(frame[26:30]), _host_address(frame[30:34])) if frame[12:14] == _IPV4 else (None, None)


def arp_probe(mac: int, address: str) -> bytes:
    """Returns an ARP probe (RFC 5227). It comes from 0.0.0.0, so the host answers without changing its ARP cache."""
    own = mac_bytes(OWN)
    return (mac_bytes(mac) + own + _ARP_FOR_IPV4 + b"\0\1" + own + bytes(10) + inet_aton(address)).ljust(60, b"\0")


def ipv6_probe(mac: int) -> bytes:
    """Returns a ping to all nodes that only this host gets. To answer, the host must first solicit our address."""
    return mac_bytes(mac) + _PING[6:]
