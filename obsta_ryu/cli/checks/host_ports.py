"""Whether the controller's settings say of a bridge's ports what Open vSwitch's database says.

Open vSwitch applies a port's VLANs and its bond only to frames that take the action NORMAL, which ours never do.
"""

import itertools
import re
import shlex
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from obsta_ryu.base.vlans import LAST_VLAN
from obsta_ryu.cli.checks.findings import Finding, State
from obsta_ryu.cli.checks.ovsdb import Bridge, BridgePort
from obsta_ryu.control import port_settings
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.port_config import PortConfig
from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port, port_name

_ALL_VLANS = frozenset(range(LAST_VLAN + 1))


class _Vlans(NamedTuple):
    native: int  # the VLAN of untagged frames
    allowed: frozenset[int]


class HostPortCheck:
    """Holds bridges against the settings, and gathers the settings that would honour them all."""

    def __init__(self, settings: Settings, inventory: Inventory) -> None:
        self._settings = settings
        self._inventory = inventory
        self._config = PortConfig(settings, inventory)
        self._items = {name: list(getattr(settings, name)) for name in ("access_ports", "port_vlans", "bonds")}

    def check(self, bridge: Bridge) -> Iterator[Finding]:
        if bridge.dpid is None:
            yield Finding(State.ADVICE, f"{bridge.name} has no datapath id yet, so its ports are not checked")
            return
        ports = [port for port in bridge.ports if port.numbers]
        mixed: set[int] = set()
        for bond, members in self._config.bonds.items():
            if bond.switch != bridge.dpid:
                continue
            entry = f"bonds has {self._bond_item(bond.switch, members)}"
            joined = [port for port in ports if set(port.numbers) & set(members)]
            for number in sorted(set(members).difference(*(port.numbers for port in joined))):
                yield Finding(State.ADVICE, f"{entry}, but {bridge.name} has no port {number}")
            if all(len(port.interfaces) == 1 for port in joined) and len(set(map(_vlans_of, joined)) - {None}) > 1:
                mixed.update(members)
                names = " and ".join(port.name for port in joined)
                yield Finding(State.FAULT, f"{entry}, but {names} are in different VLANs on {bridge.name}")
        for port in ports:
            title = f"{port.name} ({bridge.name} port {'+'.join(map(port_name, port.numbers))})"
            found = [self._check_bond(bridge.dpid, port)]
            if mixed.isdisjoint(port.numbers):
                found.append(self._check_vlans(bridge.dpid, port))
            yield from (Finding(each.state, f"{title} {each.text}") for each in found if each)

    def corrected(self) -> list[str]:
        """Returns the config file's lines that must change for the bridges checked so far, each one whole."""
        changed = {name: items for name, items in self._items.items() if items != list(getattr(self._settings, name))}
        lines = [f"{name} = {', '.join(items)}".rstrip() for name, items in changed.items()]
        if changed.keys() - {"bonds"} and not self._settings.igmp.vlans:
            lines.append("vlans = true")
        return lines

    def _check_bond(self, dpid: int, port: BridgePort) -> Finding | None:
        if len(port.numbers) < 2:
            return None
        item = self._bond_item(dpid, port.numbers)
        listed = {self._config.bonds.get(self._config.logical(Port(dpid, number))) for number in port.numbers}
        if not port.lacp and port.bond_mode == "active-backup":
            text = "is an active-backup bond, but the controller"
            if listed == {None}:
                return Finding(State.ADVICE, f"{text} sees separate ports, and blocks one if they form a loop")
            return Finding(State.ADVICE, f"{text} sends on any member: keep it in bonds only if the far end is a bond")
        # A member whose device is missing has no number, so the setting may rightly name more than we see.
        if len(listed) == 1 and all(members and len(members) <= len(port.interfaces) for members in listed):
            return None
        if listed == {None} and not port.lacp:  # it may face plain ports, which would send each flooded frame back
            return Finding(State.ADVICE, f"is a bond without LACP: if the far end is a bond too, bonds needs {item}")
        self._replace("bonds", dpid, port, [item])
        cause = "which has no effect by itself" if listed == {None} else "but is listed with other members"
        return Finding(State.FAULT, f"is a bond, {cause}: bonds needs {item}")

    def _check_vlans(self, dpid: int, port: BridgePort) -> Finding | None:
        if unsupported := _why_unsupported(port):
            return Finding(State.FAULT, unsupported)
        if (wanted := _vlans_of(port)) is None:
            return None
        if not self._settings.igmp.vlans and wanted.native == 0 and 0 in wanted.allowed:
            return None  # the controller takes only untagged frames, and those are allowed
        ports = [self._config.logical(Port(dpid, number)) for number in port.numbers]
        actual = {_Vlans(self._config.access.get(each, 0), self._config.vlans_of(each) or _ALL_VLANS) for each in ports}
        if actual == {wanted}:
            return None
        options = _vlan_options(port)
        if all(each.native == wanted.native and each.allowed <= wanted.allowed for each in actual):
            barred = wanted.allowed.difference(frozenset.intersection(*(each.allowed for each in actual)))
            return Finding(State.ADVICE, f"has {options}, but port_vlans does not give it {_ranges(barred)}")
        is_bond = self._bond_item(dpid, port.numbers) in self._items["bonds"] or len(set(ports)) == 1
        names = [f"{self._switch_name(dpid)}:{port_name(each)}" for each in port.numbers[: 1 if is_bond else None]]
        tagged = wanted.allowed - {wanted.native} if wanted.native else wanted.allowed
        needed = {
            "access_ports": [f"{name}={wanted.native}" for name in names if wanted.native],
            "port_vlans": [f"{name}={_ranges(tagged)}" for name in names if tagged],
        }
        cures = []
        for setting, items in needed.items():
            was_listed = self._replace(setting, dpid, port, items)
            if items or was_listed:
                cures.append(f"{setting} needs {', '.join(items)}" if items else f"{setting} must not list it")
        return Finding(State.FAULT, f"has {options}, which has no effect by itself: {', and '.join(cures)}")

    def _replace(self, setting: str, dpid: int, port: BridgePort, items: list[str]) -> bool:
        """Put items in place of those that the settings have for a port. Returns whether they have any."""
        ports = {self._config.logical(Port(dpid, number)) for number in port.numbers}
        stale = [item for item in getattr(self._settings, setting) if self._named_by(setting, item) in ports]
        self._items[setting] = [item for item in self._items[setting] if item not in stale] + items
        return bool(stale)

    def _named_by(self, setting: str, item: str) -> Port | None:
        if setting == "bonds":
            ((switch, members),) = port_settings.parse_bonds([item])
            return self._config.find(setting, switch, members[0])
        ((named, _),) = port_settings.parse_port_vlans([item])  # which takes an item of access_ports too
        return named and self._config.find(setting, *named)

    def _bond_item(self, dpid: int, members: Iterable[int]) -> str:
        return f"{self._switch_name(dpid)}:{'+'.join(map(str, members))}"

    def _switch_name(self, dpid: int) -> str:
        """The switch's usual name, unless a setting would misread that."""
        name = self._inventory.name(dpid)
        try:
            return name if re.fullmatch(r"[\w.-]+", name) and self._inventory.find(name) == dpid else f"{dpid:#x}"
        except InputError:
            return f"{dpid:#x}"


def _mode_of(port: BridgePort) -> str:
    return port.vlan_mode or ("trunk" if port.tag is None else "access")


def _vlans_of(port: BridgePort) -> _Vlans | None:
    """What a port's options mean, or None for a trunk of all VLANs: that is the default, which asks for nothing."""
    mode = _mode_of(port)
    native = 0 if mode == "trunk" else port.tag or 0
    if mode == "access":
        return _Vlans(native, frozenset({native}))
    if not (native or port.trunks):
        return None
    allowed = (port.trunks or _ALL_VLANS) & _ALL_VLANS
    return _Vlans(native, allowed if mode == "trunk" else allowed - {0} | {native})


def _why_unsupported(port: BridgePort) -> str | None:
    mode, vlans = _mode_of(port), _vlans_of(port)
    cause = f"has {_vlan_options(port)}, which no setting can honour"
    if mode == "dot1q-tunnel":
        return f"{cause}: the controller does not stack tags, so move the port to another bridge"
    if vlans and (vlans.native > LAST_VLAN or not vlans.allowed):
        return f"{cause}: a VLAN's id is at most {LAST_VLAN}"
    if mode == "native-tagged" and port.tag:
        cure = f"ovs-vsctl set port {shlex.quote(port.name)} vlan_mode=native-untagged"
        return f"{cause}. Make it a trunk, or if the far end takes VLAN {port.tag} untagged: {cure}"
    return None


def _vlan_options(port: BridgePort) -> str:
    options = {"vlan_mode": port.vlan_mode, "tag": port.tag, "trunks": _ranges(port.trunks, ",", "0") or None}
    return " ".join(f"{name}={value}" for name, value in options.items() if value is not None)


def _ranges(vlans: Iterable[int], separator: str = "+", zero: str = "untagged") -> str:
    """Write VLANs as in `untagged+10+20-29`."""
    ids = sorted(vlans)
    words = [zero] if 0 in ids else []
    for _, run in itertools.groupby(enumerate(filter(None, ids)), lambda pair: pair[1] - pair[0]):
        first, *rest = (vlan for _, vlan in run)
        words.append(f"{first}-{rest[-1]}" if rest else str(first))
    return separator.join(words)
