"""The network as it was discovered: its ports and links, and the weighted graph that routing sees."""

import math
from collections.abc import Iterable, Set
from typing import NamedTuple

import networkx as nx

from obsta_ryu.base.groups import Subnet
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.port_config import PortConfig
from obsta_ryu.control.settings import Settings
from obsta_ryu.forwarding.route import Hop
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.routing import Network


class Link(NamedTuple):
    """A cable between two switches, as its two ports. `a` is the lower."""

    a: Port
    b: Port

    @classmethod
    def between(cls, one: Port, other: Port) -> "Link":
        return cls(*sorted((one, other)))

    @property
    def switches(self) -> tuple[int, int]:
        return self.a.switch, self.b.switch

    def leaving(self, switch: int) -> Hop:
        return Hop(self.a, self.b) if self.a.switch == switch else Hop(self.b, self.a)


class Topology:
    """The ports and links, and what is known of each.

    Set `stale` after any change. `refresh` then works out `network` and `hops`.
    """

    def __init__(self, inventory: Inventory, settings: Settings) -> None:
        self.inventory = inventory
        self.port_config = PortConfig(settings, inventory)
        self.ports: dict[int, set[int]] = {}  # those that are up, by switch
        self.all_host_ports: set[Port] = set()  # those of them that are not the end of a link
        self.speeds: dict[Port, float] = {}  # in Mbit/s, of the ports that report one
        self.link_at: dict[Port, Link] = {}
        self.up: set[Link] = set()  # both ends admit tunnels
        self.down: set[Link] = set()  # were up once, and have not been replaced
        self.peers: dict[Port, Port] = {}  # by their last link
        self.unverified: set[Port] = set()  # they admit tunnels and may be carrying some, but have no link that is up
        self.not_live: set[Port] = set()  # up and never yet live, on a switch that calls other ports live
        self.possible_links: set[Port] = set()  # have led to a switch or may do so, and no host was heard since
        self.loops: dict[Port, set[tuple[Port, int]]] = {}  # the other host ports that one leads to, each with a VLAN
        self.revision = 0  # counts the changes after which a plan may no longer be safe
        self.router_ports: dict[Subnet, set[Port]] = {}
        self.vlans: Set[int] = {0}  # those in use, oldest first. 0 is for untagged frames.
        self.weights: dict[tuple[int, int], float] = {}  # an operator's, by pair of switches, lower first
        self.measured: dict[Link, float] = {}
        self.unmeasured_weight: float | None = None  # with live weights, in place of the file's
        self.drained_links: set[tuple[int, int]] = set()
        self.drained_switches: set[int] = set()
        self.out_of_groups: set[int] = set()  # switches with a full group table
        self.partial = False  # links of an earlier run have yet to be found, so no drained one is taken into use
        self.inherited_links: set[Link] = set()  # for the next `refresh`: those that an earlier run's trees use
        self.stale = False
        self.has_parallel_links = False
        self.graph = nx.Graph()
        self.network = Network(self.graph)
        self.hops: dict[tuple[int, int], Hop] = {}
        self.link_ends: set[Port] = set()  # of the links that are up, as of `refresh`
        self._settings = settings
        costs = settings.parsed_branch_costs().items()
        self._branch_costs = {inventory.find_for("branch_costs", name): cost for name, cost in costs}

    def settings_changed(self, settings: Settings) -> None:
        self._settings, self.stale = settings, True

    def is_up(self, port: Port) -> bool:
        return port.number in self.ports.get(port.switch, ())

    def set_unverified(self, port: Port, unverified: bool) -> None:
        if unverified != (port in self.unverified):
            (self.unverified.add if unverified else self.unverified.remove)(port)
            self.revision += unverified
            self.stale = True

    def far_end(self, port: Port) -> Port | None:
        """Returns the other end of a port's link, if that link is up."""
        link = self.link_at.get(port)
        return link.leaving(port.switch).into if link and link in self.up else None

    def is_host_port(self, port: Port) -> bool:
        return port in self.all_host_ports

    def host_ports(self, dpid: int) -> list[Port]:
        ports = (Port(dpid, number) for number in sorted(self.ports.get(dpid, ())))
        return [port for port in ports if port not in self.link_at]

    def carries(self, hop: Hop) -> bool:
        """Whether a hop's link is up."""
        return Link.between(*hop) in self.up

    def carries_all(self, hops: Iterable[Hop]) -> bool:
        return all(map(self.carries, hops))

    def offers(self, hop: Hop) -> bool:
        """Whether a route may go on using a hop: its link is up, and the graph joins the same two switches."""
        return (hop.out.switch, hop.into.switch) in self.hops and self.carries(hop)

    def shortest_way(self, near: int, far: int) -> list[Hop] | None:
        """Returns the hops of a shortest path. All such paths to one switch agree wherever they meet."""
        nodes, index = self.network.nodes, self.network.index
        toward, node, way = self.network.shortest_paths(index[far]).parents, index[near], []
        while node in toward:
            way.append(self.hops[nodes[node], nodes[toward[node]]])
            node = toward[node]
        return way or None

    def weight(self, link: Link) -> float:
        own = self.measured.get(link) or self.unmeasured_weight or self.inventory.weight(*link.switches)
        return self.weights.get(link.switches, own)

    def branch_cost(self, dpid: int) -> float:
        return float(self._branch_costs.get(dpid, self.inventory.graph.nodes.get(dpid, {}).get("branch_cost", 1)))

    def set_speed(self, port: Port, speed: float) -> None:
        if speed and speed != self.speeds.get(port):
            self.speeds[port], self.stale = speed, True

    def capacity(self, link: Link) -> float:
        """Returns a link's capacity in each direction, in Mbit/s."""
        stated = self.inventory.stated("capacity_mbps", *link.switches) or self._settings.link_capacity
        return stated or min(self.speeds.get(end, math.inf) for end in link)

    def port_capacity(self, port: Port) -> float:
        return self._settings.host_port_capacity or self.speeds.get(port, math.inf)

    def link_title(self, link: Link) -> str:
        return "the link between {} and {}".format(*map(self.inventory.port_title, link))

    def is_drained(self, link: Link) -> bool:
        return link.switches in self.drained_links or not self.drained_switches.isdisjoint(link.switches)

    def refresh(self) -> set[Hop]:
        """Work out the graph from the links that are up. Returns the hops that routes may no longer use."""
        self.stale = False
        links = self._chosen_links()
        graph = nx.Graph()
        graph.add_nodes_from(sorted(self.ports))
        graph.add_weighted_edges_from((*link.switches, self.weight(link)) for link in sorted(links))
        # Branching on a switch that takes no groups costs more than the dearest detour.
        prohibitive_cost = 1 + graph.size("weight") / (self._settings.routing.alpha or 1)
        for dpid, node in graph.nodes.items():
            node["branch_cost"] = prohibitive_cost if dpid in self.out_of_groups else self.branch_cost(dpid)
        if not nx.utils.graphs_equal(graph, self.graph):
            self.graph, self.network = graph, Network(graph)
        self.link_ends = {end for link in self.up for end in link}
        self.has_parallel_links = len({link.switches for link in self.up}) < len(self.up)
        self.inherited_links = set()
        before = set(self.hops.values())
        self.hops = {(a.switch, b.switch): Hop(a, b) for link in links for a, b in (link, link[::-1])}
        return before - set(self.hops.values())

    def _chosen_links(self) -> list[Link]:
        """Returns one link for each pair of switches, and a drained one only if nothing else joins its sides."""

        def rank(link: Link) -> tuple[bool, bool, float, bool, Link]:
            """Rank links, best first. A drained link that is in use goes before a lighter drained one."""
            inherited, drained = self.inherited_links, self.is_drained(link)
            idle = link not in inherited if inherited else self.hops.get(link.switches) != tuple(link)
            return drained, drained and idle, self.weight(link), idle, link

        chosen: dict[tuple[int, int], Link] = {}
        parts = nx.utils.UnionFind()
        for link in sorted(self.up, key=rank):
            one, other = link.switches
            needed = parts[one] != parts[other] and (link.switches in self.hops or not self.partial)
            if link.switches not in chosen and (needed or not self.is_drained(link)):
                chosen[link.switches] = link
                parts.union(one, other)
        return list(chosen.values())
