"""A graph as a Mininet topology. It works in any Mininet, also without the rest of this package's emulation."""

import ipaddress
import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
from mininet.node import Host
from mininet.topo import Topo

from obsta_ryu.datasets import datapath_ids, find_node
from obsta_ryu.datasets.switches import switch_of, without_hosts
from obsta_ryu.errors import InputError

_FIRST_ADDRESS = ipaddress.IPv4Address("10.0.0.0")


class MulticastHost(Host):  # type: ignore[misc]
    """A host on which ordinary multicast programs work."""

    def config(self, **params: Any) -> Any:
        result = super().config(**params)
        interface = self.defaultIntf()
        # The userspace datapath does not finish the checksums that a veth leaves to hardware.
        self.cmd(f"ethtool -K {interface} tx off; ip route add 224.0.0.0/4 dev {interface}")
        return result


class GraphTopo(Topo):  # type: ignore[misc]
    """A graph's switches and links, with hosts. `hosts` names a node once for each host on its switch.

    The switch with datapath id N is sN. Its hosts are hN (10.0.0.N), hN_2 (10.1.0.N) and so on, by default just hN.
    Hosts take a switch's first ports. Where ids are too long for names, N counts the switches instead.
    Nodes that the graph has as hosts are left out.

    `ports` has the port numbers of each host, by its name. A host with several is behind a bridge, its hypervisor.
    """

    def build(
        self, graph: nx.Graph, hosts: Iterable[Hashable] | None = None, ports: Mapping[str, Sequence[int]] | None = None
    ) -> None:
        whole, graph = graph, without_hosts(graph)
        if hosts is not None and graph is not whole:
            hosts = [node if node in graph else switch_of(whole, node) for node in hosts]
        by_text = datapath_ids(nx.relabel_nodes(graph, str))
        # Open vSwitch takes no datapath id of 0.
        self.dpids: dict[Hashable, int] = {node: by_text[str(node)] or max(by_text.values()) + 1 for node in graph}
        numbers = self.dpids
        if max(numbers.values(), default=0) > 0xFFFF:
            numbers = {node: n for n, node in enumerate(sorted(graph, key=self.dpids.__getitem__), 1)}
        self.switch_names: dict[Hashable, str] = {
            node: self.addSwitch(f"s{numbers[node]}", dpid=f"{self.dpids[node]:016x}") for node in graph
        }
        self.host_names: dict[Hashable, list[str]] = {node: [] for node in graph}
        self.hypervisors: dict[str, str] = {}  # by the host's name
        taken: dict[Hashable, set[int]] = {node: set() for node in graph}
        for node, count in Counter(graph if hosts is None else hosts).items():
            if node not in graph:
                raise InputError(f"there is no node {node!r} to put a host on")
            for index in range(count):
                name = f"h{numbers[node]}" + (f"_{index + 1}" if index else "")
                address = _FIRST_ADDRESS + (index << 16) + numbers[node]
                self.addHost(name, cls=MulticastHost, ip=f"{address}/8")
                own = ports[name] if ports else [index + 1]
                self._attach(name, self.switch_names[node], own)
                taken[node].update(own)
                self.host_names[node].append(name)
        free = {node: itertools.filterfalse(taken[node].__contains__, itertools.count(1)) for node in graph}
        for a, b in graph.edges():
            self.addLink(self.switch_names[a], self.switch_names[b], next(free[a]), next(free[b]))

    def _attach(self, host: str, switch: str, ports: Sequence[int]) -> None:
        if len(ports) > 1:
            self.hypervisors[host] = self.addSwitch(f"hv{host[1:]}", failMode="standalone")
            self.addLink(host, self.hypervisors[host])
        for port in ports:
            self.addLink(self.hypervisors.get(host, host), switch, port2=port)


def find_switch(graph: nx.Graph, name: Hashable) -> Hashable:
    """A graph's node, by its id, by its label, or else by the name of its switch. A host stands for its switch."""
    nodes: dict[str, Hashable] = {str(node): node for node in graph}
    try:
        found = name if name in graph else nodes[find_node(nx.relabel_nodes(graph, str), str(name))]
    except InputError:
        switches = {switch: node for node, switch in GraphTopo(graph, []).switch_names.items()}
        if not isinstance(name, str) or name not in switches:
            raise
        return switches[name]
    switch: Hashable = switch_of(graph, found)
    return switch
