"""What the settings say of each host port: its bond, its VLANs, and whether it is an edge port."""

from obsta_ryu.base.vlans import vlan_title
from obsta_ryu.control import port_settings
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port

BOND_HINT = "If the two ports are one bond, list them in the setting bonds"


class PortConfig:
    """The settings that name ports, with the switches resolved. A bond goes by the number of its lowest member."""

    def __init__(self, settings: Settings, inventory: Inventory) -> None:
        self._inventory = inventory
        self.bonds: dict[Port, tuple[int, ...]] = {}  # each one's members
        self._bond_of: dict[Port, Port] = {}
        for switch, members in port_settings.parse_bonds(settings.bonds):
            self._add_bond(inventory.find_for("bonds", switch), members)

        self.access: dict[Port, int] = {}  # each access port's VLAN
        for named, vlan in port_settings.parse_access_ports(settings.access_ports):
            if self.access.setdefault(port := self.find("access_ports", *named), vlan) != vlan:
                text = f"{inventory.port_title(port)} is given both VLAN {self.access[port]} and VLAN {vlan}"
                raise InputError(f"access_ports: {text}")

        self._vlans: dict[Port | None, frozenset[int]] = {}  # None is for all other ports
        for listed, vlans in port_settings.parse_port_vlans(settings.port_vlans):
            key = listed and self.find("port_vlans", *listed)
            self._vlans[key] = vlans.union(self._vlans.get(key, ()))
        for port, vlan in self.access.items():
            self._vlans[port] = self._vlans.get(port, frozenset()) - {0} | {vlan}
        self.limits_vlans = bool(self._vlans)

        edge_ports = port_settings.parse_edge_ports(settings.edge_ports)
        self.edge_ports = {self.find("edge_ports", *each) for each in edge_ports if each}
        self.all_are_edge_ports = None in edge_ports

    def _add_bond(self, dpid: int, members: tuple[int, ...]) -> None:
        bond = Port(dpid, members[0])
        if self.bonds.get(bond) == members:
            return
        for member in (Port(dpid, number) for number in members):
            if member in self._bond_of:
                raise InputError(f"bonds: {self._inventory.port_title(member)} is in two bonds")
            self._bond_of[member] = bond
        self.bonds[bond] = members

    def find(self, setting: str, switch: str, number: int) -> Port:
        """Returns the port that a setting names. A bond may be named by any of its members."""
        return self.logical(Port(self._inventory.find_for(setting, switch), number))

    def logical(self, port: Port) -> Port:
        """Returns the bond that a port is a member of, or else the port itself."""
        return self._bond_of.get(port, port)

    def vlans_of(self, port: Port) -> frozenset[int] | None:
        """Returns the VLANs that a host port may use, or None for all. Those of an access port include its own."""
        return self._vlans.get(port) or self._vlans.get(None)

    def allows(self, port: Port, vlan: int) -> bool:
        vlans = self.vlans_of(port)
        return vlans is None or vlan in vlans

    def why_not_allowed(self, port: Port, vlan: int) -> str | None:
        if self.allows(port, vlan):
            return None
        title = self._inventory.port_title(port)
        if port in self.access:
            return f"{title} is an access port of VLAN {self.access[port]}, and may not use {vlan_title(vlan)}"
        return f"port_vlans does not allow {vlan_title(vlan)} at {title}"

    def why_no_link(self, port: Port) -> str | None:
        """Returns why the settings keep a port from being the end of a link, or None."""
        setting = "bonds" if port in self.bonds else "access_ports" if port in self.access else None
        return setting and f"{setting} lists {self._inventory.port_title(port)} as a host port"
