"""Work out which hosts of an emulation are on access ports or bonds, and the settings that tell the controller."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import networkx as nx

from obsta_ryu.base.vlans import LAST_VLAN
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.port_config import PortConfig
from obsta_ryu.control.settings import Settings
from obsta_ryu.emulation.topology import GraphTopo, find_switch
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port


class HostPort(NamedTuple):
    switch: int
    numbers: tuple[int, ...]  # several for a bond
    vlan: int = 0  # of an access port


class Wiring(NamedTuple):
    """What a user asks for. A host goes by its own name, or by its switch if it is the first there."""

    access_ports: tuple[tuple[Hashable, int], ...] = ()  # hosts, each with its VLAN
    bonds: tuple[Hashable, ...] = ()  # hosts
    settings: Settings | None = None  # whose `access_ports` and `bonds` name ports


def plan_host_ports(graph: nx.Graph, hosts: Iterable[Hashable] | None, wiring: Wiring) -> dict[str, HostPort]:
    """Returns each host's port, by the host's name. Each host in turn takes the lowest free port of its switch."""
    topo = GraphTopo(graph, hosts)
    inventory = _inventory(graph, topo)
    config = PortConfig(wiring.settings or Settings(), inventory)
    bonded = {_find_host("bonds", graph, topo, name) for name in wiring.bonds}
    ports: dict[str, HostPort] = {}
    for node, names in topo.host_names.items():
        dpid = topo.dpids[node]
        further = {number for bond, members in config.bonds.items() if bond.switch == dpid for number in members[1:]}
        free = itertools.filterfalse(further.__contains__, itertools.count(1))
        for name in names:
            port = Port(dpid, next(free))
            numbers = config.bonds.get(port) or (port.number, *itertools.islice(free, name in bonded))
            ports[name] = HostPort(dpid, numbers)

    owners = {Port(port.switch, number): name for name, port in ports.items() for number in port.numbers}
    for setting, listed in (("bonds", config.bonds), ("access_ports", config.access)):
        for port in listed:
            if port not in owners or (setting == "bonds" and ports[owners[port]].numbers != config.bonds[port]):
                there = [f"{name} on port {each.numbers[0]}" for name, each in ports.items() if each[0] == port.switch]
                text = f"{inventory.port_title(port)} is no host's port: the switch has {', '.join(there) or 'no host'}"
                raise InputError(f"{setting}: {text}")

    named = [(_find_host("access_ports", graph, topo, name), vlan) for name, vlan in wiring.access_ports]
    for name, vlan in (*named, *((owners[port], vlan) for port, vlan in config.access.items())):
        if isinstance(vlan, bool) or not (isinstance(vlan, int) and 1 <= vlan <= LAST_VLAN):
            raise InputError(f"access_ports: the VLAN of {name} must be a number from 1 to {LAST_VLAN}, not {vlan!r}")
        if ports[name].vlan not in (0, vlan):
            raise InputError(f"access_ports: {name} is given both VLAN {ports[name].vlan} and VLAN {vlan}")
        ports[name] = ports[name]._replace(vlan=vlan)
    return ports


def settings_for(ports: Mapping[str, HostPort]) -> dict[str, str]:
    """Returns the controller's settings for these ports. A datapath id cannot be taken for another switch's name."""
    items = {
        "access_ports": [f"{each.switch:#x}:{each.numbers[0]}={each.vlan}" for each in ports.values() if each.vlan],
        "bonds": [f"{dpid:#x}:{'+'.join(map(str, numbers))}" for dpid, numbers, _ in ports.values() if numbers[1:]],
    }
    return {name: ",".join(texts) for name, texts in items.items() if texts}


def _inventory(graph: nx.Graph, topo: GraphTopo) -> Inventory:
    """Returns the switches under the names that the controller has for them."""
    switches = nx.Graph()
    for node, dpid in topo.dpids.items():
        switches.add_node(dpid, name=str(node), label=graph.nodes[node].get("label"))
    return Inventory(switches)


def _find_host(argument: str, graph: nx.Graph, topo: GraphTopo, name: Hashable) -> str:
    if str(name) in topo.hosts(sort=False):
        return str(name)
    try:
        names = topo.host_names[find_switch(graph, name)]
    except InputError:
        raise InputError(f"{argument}: there is no host or switch {name!r}") from None
    if not names:
        raise InputError(f"{argument}: there is no host on the switch {name!r}")
    return names[0]
