"""The names of groups, and ranges of them.

A group's name is its address, such as 239.1.1.1 or ff15::1, and in a VLAN, vlan10:239.1.1.1. One address in two VLANs
is thus two groups, and most of the code need not look into a name.
"""

import ipaddress
import re
from functools import lru_cache
from typing import NamedTuple

from obsta_ryu.base.families import V4, V6, Family, family_of, parse_address
from obsta_ryu.base.vlans import name_in, split_vlan
from obsta_ryu.errors import InputError


class Subnet(NamedTuple):
    """One address family in one VLAN. It has its own querier and its own routers."""

    vlan: int = 0
    family: Family = V4


class GroupParts(NamedTuple):
    subnet: Subnet
    address: str
    packed: bytes


@lru_cache(maxsize=1 << 14)
def parts_of(group: str) -> GroupParts:
    vlan, address = split_vlan(group)
    family = family_of(address)
    return GroupParts(Subnet(vlan or 0, family), address, family.packed(address))


def parse_group(text: str) -> str:
    """Returns a group's name in its one spelling."""
    vlan, rest = split_vlan(text)
    address = parse_address(rest)
    if address is None or not family_of(address).is_group(family_of(address).packed(address)):
        raise InputError(f"{text} is not a multicast group, such as 239.1.1.1, ff15::1 or vlan10:239.1.1.1")
    return name_in(vlan or 0, address)


def looks_like_group(text: str) -> bool:
    """Whether a word is meant as a group, though it may be misspelt. A MAC address is none."""
    return bool(re.fullmatch(r"(?ai)(vlan\d+:)?(2(2[4-9]|3\d)\.[\d.]*|ff[\da-f]{2}:\S*)", text))


def parse_source(text: str, group: str) -> str:
    """Returns the address of a sender to this group, in its one spelling."""
    family, address = parts_of(group).subnet.family, parse_address(text)
    if address is None or family_of(address) is not family:
        raise InputError(f"the source {text} is not an {family} address, as {group} needs")
    if family.is_group(family.packed(address)):
        raise InputError(f"the source {text} is a multicast address")
    return address


def parse_join(group: str, source: str | None) -> tuple[str, str | None]:
    """Returns a static join's group, and its source if it has one, each in its one spelling."""
    group = parse_group(group)
    return group, None if source is None else parse_source(source, group)


def group_mac(group: str) -> int:
    (_, family), _, packed = parts_of(group)
    return family.group_mac(packed)


def has_wide_scope(group: str) -> bool:
    (_, family), _, packed = parts_of(group)
    return family.is_routed(packed)


@lru_cache(maxsize=1 << 14)
def is_link_local(group: str) -> bool:
    (_, family), _, packed = parts_of(group)
    return packed[1] & 0xF == 2 if family is V6 else not family.is_routed(packed)


def solicited_group(vlan: int, address: str) -> str:
    """Returns the solicited-node group that a host joins for an IPv6 address (RFC 4291, section 2.7.1)."""
    return name_in(vlan, V6.text(V6.packed("ff02::1:ff00:0")[:13] + V6.packed(address)[13:]))


class GroupRange(NamedTuple):
    vlan: int | None  # None for all
    family: Family
    first: int
    mask: int

    @classmethod
    def parse(cls, setting: str, text: str) -> "GroupRange":
        """Read a prefix or a group, with a VLAN or without. As in the RFCs, the x of ff3x::/32 means any scope."""
        try:
            vlan, prefix = split_vlan(text)
            any_scope = bool(re.match(r"(?ai)ff[\da-f]x:", prefix))
            network = ipaddress.ip_network(f"{prefix[:3]}0{prefix[4:]}" if any_scope else prefix)
        except (InputError, ValueError) as error:
            raise InputError(f"{setting}: {error}") from None
        family, first = family_of(prefix), int(network.network_address)
        whole = ipaddress.ip_network(family.multicast)
        if "%" in prefix:
            raise InputError(f"{setting}: {text} names an interface. A VLAN is written as in vlan10:ff15::/16")
        if network.prefixlen < whole.prefixlen or network.network_address not in whole:
            raise InputError(f"{setting}: {text} is not within {whole}")
        return cls(vlan, family, first, int(network.netmask) & ~(any_scope * 0xF << 112))

    def holds(self, group: str) -> bool:
        (vlan, family), _, packed = parts_of(group)
        fits = family is self.family and self.vlan in (None, vlan)
        return fits and int.from_bytes(packed, "big") & self.mask == self.first

    @property
    def narrowness(self) -> tuple[bool, int]:
        """A key by which the narrower range is the greater: one that names a VLAN, and then the longer prefix."""
        return self.vlan is not None, self.mask.bit_count()
