"""What unicast reads of a host's frame, within fixed bounds, and the probes that it sends to hosts."""

import struct
from ipaddress import IPv4Address
from socket import inet_aton

from obsta_ryu.base.families import V4, V6
from obsta_ryu.forwarding.addresses import ARP, OWN, mac_bytes
from obsta_ryu.membership import datagrams
from obsta_ryu.membership.dialects import MLD

DUMMY_ADDRESS = "192.0.0.8"  # RFC 7600, for a node that has no IPv4 address of its own

# The MAC addresses that routers hand from one to another, each as its first address and how many there are
_VIRTUAL_ROUTERS = (
    (0x00005E_000100, 0x200),  # VRRP for IPv4 and for IPv6, and CARP
    (0x00000C_07AC00, 0x100),  # HSRP
    (0x00000C_9FF000, 0x1000),  # HSRP version 2
    (0x000573_A00000, 0x1000),  # HSRP for IPv6
    (0x0007B4_000000, 0x40000),  # GLBP
)
_ARP_FOR_IPV4 = struct.pack("!HHHBB", ARP, 1, V4.eth_type, 6, 4)
_IPV4 = V4.eth_type.to_bytes(2, "big")
_OUR_IPV6 = V6.text(b"\xfe\x80" + bytes(8) + mac_bytes(OWN))
_PING = datagrams.wrap(b"\x80" + bytes(7), MLD.protocol, _OUR_IPV6, MLD.all_hosts, mac_bytes(OWN), alert=False)


def destination(frame: bytes) -> int:
    return int.from_bytes(frame[:6], "big")


def sender(frame: bytes) -> int:
    return int.from_bytes(frame[6:12], "big")


def is_virtual_router(mac: int) -> bool:
    return any(0 <= mac - first < count for first, count in _VIRTUAL_ROUTERS)


def _host_address(packed: bytes) -> str | None:
    return str(IPv4Address(packed)) if len(packed) == 4 and any(packed) and packed[0] < 224 else None


def stated_address(frame: bytes) -> str | None:
    """Returns the IPv4 address that an ARP frame's sender gives as its own."""
    return _host_address(frame[28:32]) if frame[12:20] == _ARP_FOR_IPV4 and frame[22:28] == frame[6:12] else None


def ipv4_addresses(frame: bytes) -> tuple[str | None, str | None]:
    """Returns a frame's IPv4 source and destination. They are not those of its MAC addresses if one is a router's."""
    return (_host_address(frame[26:30]), _host_address(frame[30:34])) if frame[12:14] == _IPV4 else (None, None)


def arp_requests(mac: int, address: str) -> tuple[bytes, bytes]:
    """Returns two ARP requests, of which a host with this MAC and IPv4 address answers at least one.

    A plain request from 0.0.0.0 would be an address probe, for which a host that is checking the same address gives it
    up (RFC 5227, section 2.1.1). So the first comes from an address that no host has. A host that filters by reverse
    path and has no default route ignores that. The second is a probe that names the host itself as its sender, which is
    no conflict. Its answer goes to the host's own MAC address, so it does not get past another bridge.
    """
    host, own = mac_bytes(mac), mac_bytes(OWN)

    def request(sender: bytes) -> bytes:
        return (host + own + _ARP_FOR_IPV4 + b"\0\1" + sender + bytes(6) + inet_aton(address)).ljust(60, b"\0")

    return request(own + inet_aton(DUMMY_ADDRESS)), request(host + bytes(4))


def ipv6_probe(mac: int) -> bytes:
    """Returns a ping to all nodes that only this host gets. To answer, the host must first solicit our address."""
    return mac_bytes(mac) + _PING[6:]
