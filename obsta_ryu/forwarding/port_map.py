"""Translate between a switch's host ports as the features know them, and its ports on the wire.

The features know a bond as one port, by the number of its lowest member, and give every frame the tag of its VLAN.
"""

import zlib
from collections.abc import Mapping, Set

from obsta_ryu.base.vlans import TAG_SIZE, split_tags, vlan_of
from obsta_ryu.forwarding.addresses import mac_bytes
from obsta_ryu.forwarding.rules import Entry, Flow, Group, Match, Meter, PacketOut, Tables


class PortMap:
    """One switch's bonds and access ports, by their numbers."""

    def __init__(self, bonds: Mapping[int, tuple[int, ...]], access: Mapping[int, int]) -> None:
        self.bonds = bonds
        self.bond_of = {member: bond for bond, members in bonds.items() for member in members}
        self.working: Set[int] = frozenset()  # the members that may be sent to
        self._access = access

    def _member(self, port: int, destination: bytes) -> int:
        """Returns the member that takes a port's frames to a MAC address. Only those of a failed member move."""
        if (members := self.bonds.get(port)) is None:
            return port
        number = zlib.crc32(destination)
        if (usual := members[number % len(members)]) in self.working:
            return usual
        others = [member for member in members if member in self.working] or [usual]
        return others[number // len(members) % len(others)]

    def to_members(self, entry: Entry) -> Entry:
        """Returns an entry as the switch is to hold it, with a working member in place of each bond."""
        if not self.bonds or isinstance(entry, Meter):
            return entry
        matched = entry.key.match.eth_dst if isinstance(entry, Flow) and isinstance(entry.key.match, Match) else None
        outputs = [
            output._replace(port=self._member(output.port, mac_bytes(output.eth_dst or matched or 0)))
            for output in entry.outputs
        ]
        return entry._replace(outputs=tuple(outputs))

    def to_bonds(self, entry: Entry) -> Entry:
        """Returns an entry that the switch holds with each bond, once, in place of its members."""
        if not self.bonds or isinstance(entry, Meter):
            return entry
        outputs = [output._replace(port=self.bond_of.get(output.port, output.port)) for output in entry.outputs]
        return entry._replace(outputs=tuple(dict.fromkeys(outputs)))

    def tables_with_bonds(self, tables: Tables) -> Tables:
        """Apply `to_bonds` to all that a switch holds."""
        entries = [*map(self.to_bonds, tables.flows), *map(self.to_bonds, tables.groups)]
        flows = [entry for entry in entries if isinstance(entry, Flow)]
        return tables._replace(flows=flows, groups=[entry for entry in entries if isinstance(entry, Group)])

    def packet_outs(self, ports: tuple[int, ...], frame: bytes) -> list[PacketOut]:
        """Returns the messages that send a frame by one member of each bond, and without its tag to access ports."""
        if not (self.bonds or self._access):
            return [PacketOut(ports, frame)]
        bare, tag = split_tags(frame)
        vlan = vlan_of(tag) if len(tag) == TAG_SIZE else None
        by_frame: dict[bytes, list[int]] = {}
        for port in ports:
            untagged = port in self._access and self._access[port] == vlan
            by_frame.setdefault(bare if untagged else frame, []).append(self._member(port, frame[:6]))
        return [PacketOut(tuple(numbers), each) for each, numbers in by_frame.items()]
