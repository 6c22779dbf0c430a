"""The address families, IPv4 and IPv6."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from socket import AF_INET, AF_INET6, inet_ntoa, inet_ntop, inet_pton


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class Family:
    """What differs between IPv4 and IPv6. Addresses are kept as `text` spells them, so that they can be compared."""

    name: str
    size: int  # of an address, in bytes
    eth_type: int
    source_at: int  # the offset of the source address in an untagged frame. The destination follows it.
    header_end: int  # the offset at which the fixed IP header ends
    unspecified: str
    multicast: str
    text: Callable[[bytes], str]
    packed: Callable[[str], bytes]

    def __repr__(self) -> str:
        return self.name

    def number(self, address: str) -> int:
        return int.from_bytes(self.packed(address), "big")

    def is_group(self, packed: bytes) -> bool:
        return packed[0] >> 4 == 0xE if self is V4 else packed[0] == 0xFF

    def is_routed(self, packed: bytes) -> bool:
        """Whether an address is a group whose scope is wider than the link (RFC 5771; RFC 4291, section 2.7)."""
        if self is V4:
            return packed[0] >> 4 == 0xE and packed[:3] != b"\xe0\0\0"
        return packed[0] == 0xFF and packed[1] & 0xF > 2

    def group_mac(self, packed: bytes) -> int:
        """A group's MAC address (RFC 1112, section 6.4; RFC 2464, section 7)."""
        low = int.from_bytes(packed[-4:], "big")
        return 0x01005E_000000 | low & 0x7FFFFF if self is V4 else 0x3333_00000000 | low


V4 = Family("IPv4", 4, 0x0800, 26, 34, "0.0.0.0", "224.0.0.0/4", inet_ntoa, partial(inet_pton, AF_INET))
V6 = Family("IPv6", 16, 0x86DD, 22, 54, "::", "ff00::/8", partial(inet_ntop, AF_INET6), partial(inet_pton, AF_INET6))
FAMILIES = V4, V6
_BY_TYPE = {family.eth_type.to_bytes(2, "big"): family for family in FAMILIES}


def family_of(address: str) -> Family:
    return V6 if ":" in address else V4


def family_in(frame: bytes) -> Family | None:
    """The family of an untagged frame. None unless it has a whole fixed IP header."""
    family = _BY_TYPE.get(frame[12:14])
    return family if family and len(frame) >= family.header_end else None


def parse_address(text: str) -> str | None:
    """Returns an IP address in its canonical spelling, or None if the text is no address."""
    family = family_of(text)
    try:
        return family.text(family.packed(text))
    except (OSError, ValueError):
        return None
