"""Read the bridges of this machine's own Open vSwitch from its database."""

import json
from typing import Any, NamedTuple

from obsta_ryu.forwarding.rules import LOCAL
from obsta_ryu.machine import processes

_OFPORT_LOCAL = 0xFFFE  # the database has OpenFlow 1.0's numbers
_COLUMNS = {
    "bridge": "name,datapath_id,fail_mode,protocols,controller,ports,other_config,stp_enable,rstp_enable",
    "port": "name,interfaces,tag,trunks,vlan_mode,bond_mode,lacp,protected",
    "interface": "name,ofport,lldp",
    "controller": "target,connection_mode",
    "manager": "target,connection_mode",
}

_Row = dict[str, Any]


class Remote(NamedTuple):
    """A controller, or a manager of the database."""

    target: str
    connection_mode: str | None


class Interface(NamedTuple):
    name: str
    number: int | None  # its OpenFlow port, unless its device is missing
    lldp: bool


class BridgePort(NamedTuple):
    """A port in the database's sense: with several interfaces, it is a bond."""

    name: str
    interfaces: list[Interface]
    tag: int | None
    trunks: frozenset[int]
    vlan_mode: str | None
    bond_mode: str
    lacp: bool
    protected: bool

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(sorted(each.number for each in self.interfaces if each.number))


class Bridge(NamedTuple):
    name: str
    dpid: int | None
    fail_mode: str | None
    protocols: list[str]
    controllers: list[Remote]
    managers: list[Remote]  # the same for all bridges
    disable_in_band: bool
    spanning_trees: list[str]  # of "stp" and "rstp"
    ports: list[BridgePort]


def read_bridges() -> list[Bridge]:
    """Returns the bridges in the order of their names. Raises `ObstaError` if the database does not answer."""
    command = ["ovs-vsctl", "--timeout=5", "--format=json"]
    for table, columns in _COLUMNS.items():
        command += ["--", f"--columns=_uuid,{columns}", "list", table]
    listings = map(json.loads, processes.run(command).splitlines())
    tables = {
        table: [dict(zip(listing["headings"], row, strict=True)) for row in listing["data"]]
        for table, listing in zip(_COLUMNS, listings, strict=True)
    }
    rows = {row["_uuid"][1]: row for table in tables.values() for row in table}
    managers = [_remote(row) for row in tables["manager"]]
    return sorted((_bridge(row, rows, managers) for row in tables["bridge"]), key=lambda bridge: bridge.name)


def _bridge(row: _Row, rows: dict[str, _Row], managers: list[Remote]) -> Bridge:
    dpid = _optional(row["datapath_id"])
    ports = [_port(rows[uuid], rows) for _, uuid in _values(row["ports"])]
    return Bridge(
        name=row["name"],
        dpid=int(dpid, 16) if dpid else None,
        fail_mode=_optional(row["fail_mode"]),
        protocols=_values(row["protocols"]),
        controllers=[_remote(rows[uuid]) for _, uuid in _values(row["controller"])],
        managers=managers,
        disable_in_band=_is_true(row["other_config"], "disable-in-band"),
        spanning_trees=[protocol for protocol in ("stp", "rstp") if row[f"{protocol}_enable"]],
        ports=sorted(ports, key=lambda port: (port.numbers, port.name)),
    )


def _port(row: _Row, rows: dict[str, _Row]) -> BridgePort:
    return BridgePort(
        name=row["name"],
        interfaces=[_interface(rows[uuid]) for _, uuid in _values(row["interfaces"])],
        tag=_optional(row["tag"]),
        trunks=frozenset(_values(row["trunks"])),
        vlan_mode=_optional(row["vlan_mode"]),
        bond_mode=_optional(row["bond_mode"]) or "active-backup",
        lacp=_optional(row["lacp"]) in ("active", "passive"),
        protected=row["protected"],
    )


def _interface(row: _Row) -> Interface:
    ofport = _optional(row["ofport"]) or -1
    number = LOCAL if ofport == _OFPORT_LOCAL else ofport if ofport > 0 else None
    return Interface(row["name"], number, _is_true(row["lldp"], "enable"))


def _remote(row: _Row) -> Remote:
    return Remote(row["target"], _optional(row["connection_mode"]))


def _values(cell: Any) -> list[Any]:
    """A cell's values. OVSDB gives a set of one as the bare value."""
    return list(cell[1]) if isinstance(cell, list) and cell[0] == "set" else [cell]


def _optional(cell: Any) -> Any:
    return next(iter(_values(cell)), None)


def _is_true(cell: Any, key: str) -> bool:
    """Whether a map has `true` for a key. Open vSwitch takes that word in any case, and no other."""
    return str(dict(cell[1]).get(key)).lower() == "true"
