"""The traffic engineering database: the links, weights and costs that path computation needs."""

import math
from functools import cached_property
from statistics import fmean
from typing import Any

from obsta_ryu.routing import Network, Parameters
from obsta_ryu.routing.costs import branch_nodes, difference
from obsta_ryu.routing.network import EPSILON
from obsta_ryu.routing.trees import prune
from obsta_ryu.sharing.reservation import Parents, Reservation


class TeDatabase:
    """One topology by its nodes' names, which unlike their indices last from one topology to the next."""

    def __init__(self, network: Network, parameters: Parameters, max_stretch: float) -> None:
        self.network = network
        self.parameters = parameters
        self.max_stretch = max_stretch
        self._tied: dict[Any, bool] = {}

    @cached_property
    def links(self) -> dict[Any, dict[Any, float]]:
        nodes = self.network.nodes
        return {
            node: {nodes[other]: weight for other, weight in sorted(links.items())}
            for node, links in zip(nodes, self.network.links, strict=True)
        }

    @cached_property
    def mean_weight(self) -> float:
        return fmean([weight for links in self.network.links for weight in links.values() if weight] or [1])

    def weight(self, child: Any, parent: Any) -> float:
        """A link's weight, or 0 if the child is a port."""
        return self.links[parent].get(child, 0.0)

    def distance(self, source: Any, node: Any) -> float:
        index = self.network.index
        return self.network.shortest_paths(index[source]).distance.get(index[node], math.inf)

    def longest(self, source: Any, node: Any) -> float:
        """The greatest weight that `max_stretch` allows for a node's path."""
        return self.max_stretch * self.distance(source, node) if self.max_stretch < math.inf else math.inf

    def has_ties(self, source: Any) -> bool:
        """Whether some node has two shortest paths from a source."""
        if source not in self._tied:
            network = self.network
            distance = network.shortest_paths(network.index[source]).distance
            self._tied[source] = any(
                sum(distance[other] + weight <= far + EPSILON for other, weight in network.links[node].items()) > 1
                for node, far in distance.items()
            )
        return self._tied[source]

    def depths(self, source: Any, tree: Parents) -> dict[Any, float]:
        """The weight of each node's path in a tree."""
        depths = {source: 0.0}
        for node in tree:
            path = []
            while node not in depths:
                path.append(node)
                node = tree[node]
            for child in reversed(path):
                depths[child] = depths[node] + self.weight(child, node)
                node = child
        return depths

    def between_nodes(self, tree: Parents) -> Parents:
        """A tree without its ports."""
        return {child: parent for child, parent in tree.items() if child in self.network.index}

    def branch_cost(self, node: Any) -> float:
        return self.parameters.alpha * self.network.branch_costs[self.network.index[node]]

    def tree_cost(self, source: Any, tree: Parents) -> float:
        """What a tree costs in each slot: w + α·b."""
        tree = self.between_nodes(tree)
        links = math.fsum([self.weight(*arc) for arc in tree.items()])
        return links + math.fsum(map(self.branch_cost, branch_nodes(tree, source)))

    def rerouting_cost(self, reservation: Reservation, tree: Parents) -> float:
        """What it costs to move a stream from its present tree to this one: β·rc."""
        staying = [member for member in reservation.served() if member in tree]
        moved = difference(prune(reservation.tree, staying), prune(tree, staying))
        return self.parameters.beta * math.fsum([self.weight(*arc) for arc in moved])
