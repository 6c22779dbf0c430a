"""The IPv4 or IPv6 packet around a message, in an untagged frame. Every length is checked against the frame's."""

import struct
from typing import NamedTuple

from obsta_ryu.base.families import V4, V6, Family, family_in, family_of

MOST_HEADERS = 8  # of IPv6's extension headers; RFC 8200, section 4.1 has no use for more

_HOP_BY_HOP, _FRAGMENT, _AUTHENTICATION = 0, 44, 51
_EXTENSIONS = (_HOP_BY_HOP, 43, _FRAGMENT, _AUTHENTICATION, 60)
_IPV4_ALERT, _IPV6_ALERT = b"\x94\x04\0\0", b"\x05\x02\0\0"  # Router Alert (RFC 2113 and RFC 2711)


class Malformed(Exception):
    """A received packet breaks its protocol's rules."""


class Payload(NamedTuple):
    protocol: int
    start: int  # in the frame
    fragment: bool = False


def _checksum(data: bytes) -> int:
    """The Internet checksum, which is 0 over data that holds its own correct checksum.

    Since 2¹⁶ ≡ 1 modulo 0xFFFF, the remainder of the whole number is the sum of its words.
    """
    number = int.from_bytes(data + bytes(len(data) % 2), "big")
    return -number % 0xFFFF if number else 0xFFFF


def _with_checksum(data: bytes, at: int, before: bytes = b"") -> bytes:
    """Put the checksum of `before` and `data` into the two zero bytes at `at`."""
    return data[:at] + _checksum(before + data).to_bytes(2, "big") + data[at + 2 :]


def _pseudo_header(addresses: bytes, length: int, protocol: int) -> bytes:
    return addresses + struct.pack("!II", length, protocol)


def stated_length(frame: bytes, family: Family) -> int:
    """The length of a frame according to its IP header."""
    return 14 + int.from_bytes(frame[16:18], "big") if family is V4 else 54 + int.from_bytes(frame[18:20], "big")


def find_payload(frame: bytes, family: Family) -> Payload:
    """Find the upper-layer protocol and its offset, as a switch does. A later IPv6 fragment shows no protocol."""
    if family is V4:
        return Payload(frame[23], 14 + (frame[14] & 0xF) * 4, bool(frame[20] & 0x3F or frame[21]))
    protocol, at, fragment = frame[20], 54, False
    for _ in range(MOST_HEADERS + 1):
        if protocol not in _EXTENSIONS:
            return Payload(protocol, at, fragment)
        if at + 8 > len(frame):
            raise Malformed("an extension header is cut off")
        following, length, offset = struct.unpack_from("!BBH", frame, at)
        if protocol == _FRAGMENT and offset >> 3:
            return Payload(_FRAGMENT, at + 8, True)
        fragment |= protocol == _FRAGMENT and bool(offset & 1)
        at += 8 if protocol == _FRAGMENT else 4 * (length + 2) if protocol == _AUTHENTICATION else 8 * (length + 1)
        protocol = following
    raise Malformed(f"it has more than {MOST_HEADERS} extension headers")


def unwrap(frame: bytes, protocol: int) -> tuple[str, bytes]:
    """Check an IP packet and its checksums. Returns the sender, and the message, which has at least four bytes."""
    family = family_in(frame)
    if family is None or frame[14] >> 4 != (4 if family is V4 else 6):
        raise Malformed("it has no IP header")
    (found, start, fragment), end = find_payload(frame, family), stated_length(frame, family)
    if fragment:
        raise Malformed("it is a fragment")
    if found != protocol:
        raise Malformed(f"it is not of IP protocol {protocol}")
    if not family.header_end <= start <= end - 4 or end > len(frame):
        raise Malformed("it is cut off")
    message = frame[start:end]
    if family is V4:
        wrong = _checksum(frame[14:start]) or _checksum(message)
    else:
        wrong = _checksum(_pseudo_header(frame[22:54], len(message), protocol) + message)
    if wrong:
        raise Malformed("its checksum is wrong")
    return family.text(frame[family.source_at : family.source_at + family.size]), message


def check_on_link(frame: bytes) -> None:
    """Raise `Malformed` unless an MLD packet has a link-local source, hop limit 1 and a Router Alert.

    That is RFC 3810, section 7.4. A switch has to accept the source :: as well (RFC 3590).
    """
    if any(frame[22:38]) and not is_link_address(frame[22:38]):
        raise Malformed(f"its source {V6.text(frame[22:38])} is not link-local")
    if frame[21] != 1:
        raise Malformed(f"its hop limit is {frame[21]}, not 1")
    options = frame[56 : 62 + 8 * frame[55]] if frame[20] == _HOP_BY_HOP else b""
    at = 0
    while not options.startswith(_IPV6_ALERT, at):
        if at + len(_IPV6_ALERT) > len(options):
            raise Malformed("it has no Router Alert")
        at += 2 + options[at + 1] if options[at] else 1


def is_link_address(packed: bytes) -> bool:
    return len(packed) == V6.size and packed[0] == 0xFE and packed[1] >> 6 == 2


def wrap(message: bytes, protocol: int, sender: str, group: str, mac: bytes, alert: bool = True) -> bytes:
    """Build the frame for a message, with a TTL of 1. The message's checksum goes into its third and fourth bytes."""
    family = family_of(sender)
    addresses = family.packed(sender) + (to := family.packed(group))
    ethernet = family.group_mac(to).to_bytes(6, "big") + mac + family.eth_type.to_bytes(2, "big")
    if family is V4:
        options = _IPV4_ALERT * alert
        header = struct.pack("!BBH4xBB2x", 0x45 + alert, 0xC0, 20 + len(options) + len(message), 1, protocol)
        return ethernet + _with_checksum(header + addresses + options, 10) + _with_checksum(message, 2)
    options = (bytes([protocol, 0]) + _IPV6_ALERT + b"\1\0") * alert
    header = struct.pack("!IHBB", 6 << 28, len(options) + len(message), _HOP_BY_HOP if alert else protocol, 1)
    pseudo_header = _pseudo_header(addresses, len(message), protocol)
    return ethernet + header + addresses + options + _with_checksum(message, 2, pseudo_header)
