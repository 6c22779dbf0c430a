"""A weighted graph with numbered nodes, and its shortest paths."""

import heapq
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from obsta_ryu.errors import InputError

if TYPE_CHECKING:
    import networkx as nx

EPSILON = 1e-9  # costs that differ by less are equal
CACHED_NODES = 2_000_000  # over all the shortest-path trees that one network keeps


class ShortestPaths(NamedTuple):
    """One fixed shortest-path tree, over the nodes that its source can reach."""

    source: int
    parents: dict[int, int]
    distance: dict[int, float]


class Network:
    """A snapshot of a graph, which any number of routers may share.

    Links have a `weight` and nodes a `branch_cost`, both 1 by default. Of parallel links the lightest counts.
    """

    def __init__(self, graph: "nx.Graph") -> None:
        if graph.is_directed():
            raise InputError("the graph must be undirected")
        self.nodes: list[Any] = list(graph)
        self.index: dict[Hashable, int] = {node: number for number, node in enumerate(self.nodes)}
        self.links: list[dict[int, float]] = [{} for _ in self.nodes]
        for one, other, value in graph.edges(data="weight", default=1):
            weight = _cost(value, "the weight of the link", (one, other))
            a, b = self.index[one], self.index[other]
            if a != b and weight < self.links[a].get(b, math.inf):
                self.links[a][b] = self.links[b][a] = weight
        costs = graph.nodes(data="branch_cost", default=1)
        self.branch_costs = [_cost(value, "the branch cost of", node) for node, value in costs]
        self.dearest_branch = max(self.branch_costs, default=1.0)
        self._shortest: dict[int, ShortestPaths] = {}

    def number_of(self, node: Hashable) -> int:
        if node not in self.index:
            raise InputError(f"the network has no node {node!r}")
        return self.index[node]

    def nearest_first(self, *origins: int) -> Iterator[tuple[float, int, int]]:
        """Dijkstra's search, as (distance, node, predecessor or -1). Ties go to the lower number."""
        best = dict.fromkeys(origins, 0.0)
        heap = sorted((0.0, origin, -1) for origin in origins)
        while heap:
            distance, node, _ = found = heapq.heappop(heap)
            if distance == best[node]:
                yield found
                for neighbour, weight in self.links[node].items():
                    if distance + weight < best.get(neighbour, math.inf):
                        best[neighbour] = distance + weight
                        heapq.heappush(heap, (distance + weight, neighbour, node))

    def shortest_paths(self, source: int) -> ShortestPaths:
        if source not in self._shortest:
            if len(self._shortest) * len(self.nodes) > CACHED_NODES:
                del self._shortest[next(iter(self._shortest))]
            found = list(self.nearest_first(source))
            parents = {node: before for _, node, before in found[1:]}
            self._shortest[source] = ShortestPaths(source, parents, {node: far for far, node, _ in found})
        return self._shortest[source]

    def shortest_paths_along(self, source: int, tree: Mapping[int, int]) -> ShortestPaths:
        """A shortest-path tree that breaks ties in favour of the links of `tree`."""
        fixed = self.shortest_paths(source)
        parents, distance, off_tree = {}, fixed.distance, {source: 0.0}
        for node, usual in fixed.parents.items():  # nearest first
            choices = [
                (off_tree[other] + weight * (tree.get(node) != other), other != usual, other)
                for other, weight in self.links[node].items()
                if other in off_tree and distance[other] + weight <= distance[node] + EPSILON
            ]
            off_tree[node], _, parents[node] = min(choices)
        return fixed if parents == fixed.parents else ShortestPaths(source, parents, distance)


def _cost(value: Any, what: str, where: object) -> float:
    try:
        if 0 <= float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} {where!r} must be a number of 0 or more, not {value!r}")
