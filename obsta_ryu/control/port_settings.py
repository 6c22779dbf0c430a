"""Parse the settings that name ports. Switches stay names here, since only the inventory can resolve those."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from obsta_ryu.base.vlans import LAST_VLAN, parse_vlans, split_vlan
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import is_port, port_number, split_port

ALL = "*"
LAST_MEMBER = 0xFEFF  # the highest number of a port in Open vSwitch

Item = TypeVar("Item")


class NamedPort(NamedTuple):
    switch: str
    number: int


def _port(text: str) -> NamedPort:
    if not ((named := split_port(re.sub(r"\s*:\s*", ":", text.strip()))) and is_port(named[1])):
        raise InputError(f"{text!r} is not SWITCH:PORT, with a port's number or LOCAL")
    return NamedPort(*named)


def _port_or_all(text: str) -> NamedPort | None:
    return None if text.strip() == ALL else _port(text)


def _parse_each(setting: str, items: Iterable[str], parse: Callable[[str], Item]) -> list[Item]:
    try:
        return list(map(parse, items))
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None


def parse_router_ports(items: Iterable[str]) -> list[tuple[NamedPort, int | None]]:
    """Returns each router port with its VLAN, or with None if it names none."""

    def parse(item: str) -> tuple[NamedPort, int | None]:
        vlan, rest = split_vlan(item) if item.count(":") > 1 else (None, item)
        return _port(rest), vlan

    return _parse_each("router_ports", items, parse)


def parse_port_vlans(items: Iterable[str]) -> list[tuple[NamedPort | None, frozenset[int]]]:
    """Returns each listed port with the VLANs that it may use. None stands for all the other ports."""

    def parse(item: str) -> tuple[NamedPort | None, frozenset[int]]:
        where, _, vlans = item.rpartition("=")
        if not where:
            raise InputError(f"{item!r} is not SWITCH:PORT=VLANS, such as s1:2=untagged+10+20-29")
        return _port_or_all(where), parse_vlans(vlans)

    return _parse_each("port_vlans", items, parse)


def parse_access_ports(items: Iterable[str]) -> list[tuple[NamedPort, int]]:
    """Returns each access port with its VLAN."""

    def parse(item: str) -> tuple[NamedPort, int]:
        found = re.fullmatch(r"(?a)(.+)=\s*(\d{1,4})", item)
        if not (found and 1 <= int(found[2]) <= LAST_VLAN):
            raise InputError(f"{item!r} is not SWITCH:PORT=VLAN with one id from 1 to {LAST_VLAN}, such as s1:2=10")
        return _port(found[1]), int(found[2])

    return _parse_each("access_ports", items, parse)


def parse_edge_ports(items: Iterable[str]) -> list[NamedPort | None]:
    """Returns the edge ports. None stands for all ports."""
    return _parse_each("edge_ports", items, _port_or_all)


def parse_bonds(items: Iterable[str]) -> list[tuple[str, tuple[int, ...]]]:
    """Returns each bond's switch, and its members in ascending order."""

    def parse(item: str) -> tuple[str, tuple[int, ...]]:
        switch, _, names = item.rpartition(":")
        numbers = [port_number(name.strip()) for name in names.split("+")]
        members = {number for number in numbers if number is not None and 1 <= number <= LAST_MEMBER}
        if not (switch.strip() and len(members) == len(numbers) > 1) or "+" in switch:
            raise InputError(f"{item!r} is not SWITCH:PORT+PORT with different ports of one switch, such as s1:2+3")
        return switch.strip(), tuple(sorted(members))

    return _parse_each("bonds", items, parse)
