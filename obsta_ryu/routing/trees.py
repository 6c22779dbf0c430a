"""The paper's operations on trees. A tree maps each node but the source to its parent."""

import heapq
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from obsta_ryu.routing.network import EPSILON, Network, ShortestPaths

Tree: TypeAlias = dict[int, int]


def graft(tree: Tree, other: Tree, destinations: Iterable[int]) -> Tree:
    """Grafting, A ⊕ B: join each destination to `tree` by its path in `other`, as far as the first node of `tree`."""
    grafted = dict(tree)
    for node in destinations:
        while node in other and node not in grafted:
            grafted[node] = other[node]
            node = other[node]
    return grafted


def prune(tree: Tree, destinations: Iterable[int]) -> Tree:
    """Pruning, T ⊖ L: the subtree that reaches these destinations. The paper's L is those who leave instead."""
    return graft({}, tree, destinations)


def sprout(tree: Tree, destinations: Iterable[int]) -> Iterator[Tree]:
    """Sprouting, A ⊗ (a₁, …, aₖ): the subtrees that reach the first 0, 1, …, k destinations."""
    subtree: Tree = {}
    yield subtree
    for node in destinations:
        subtree = graft(subtree, tree, [node])
        yield subtree


def graft_path(tree: Tree, source: int, path: Sequence[int]) -> None:
    """Add a path that ends on the tree, as far as the first node of the tree."""
    for node, onward in pairwise(path):
        if node == source or node in tree:
            break
        tree[node] = onward


class Bridge(NamedTuple):
    """An edge of the contracted graph: a shortest path, and its length."""

    length: float
    path: list[int]


def path_back(predecessors: dict[int, int], node: int) -> list[int]:
    """The path from a search's origin to a node."""
    path = [node]
    while (node := predecessors[node]) >= 0:
        path.append(node)
    return path[::-1]


def contract(
    network: Network, shortest: ShortestPaths, tree: Tree, node: int, others: Container[int] = ()
) -> tuple[Bridge, list[Bridge]]:
    """A node's edges once the tree is merged into one vertex: to that vertex, and to the nearer `others`.

    No longer edge can be in a minimum spanning tree. Of tree nodes that are equally near, the one nearest
    the source is taken.
    """
    predecessors: dict[int, int] = {}
    nearer: list[Bridge] = []
    length, anchor = 0.0, -1
    for distance, found, before in network.nearest_first(node):
        if anchor >= 0 and distance > length + EPSILON:
            break
        predecessors[found] = before
        if found not in tree and found != shortest.source:
            if anchor < 0 and found != node and found in others:
                nearer.append(Bridge(distance, path_back(predecessors, found)))
        elif anchor < 0:
            length, anchor = distance, found
        elif shortest.distance[found] < shortest.distance[anchor]:
            anchor = found
    return Bridge(length, path_back(predecessors, anchor)), nearer


def span(network: Network, shortest: ShortestPaths, tree: Tree, destinations: Iterable[int]) -> Tree:
    """Contract the tree, span the destinations from it by Prim's algorithm, and undo the contraction."""
    waiting = {node for node in destinations if node not in tree and node != shortest.source}
    best: dict[int, Bridge] = {}
    toward: defaultdict[int, list[Bridge]] = defaultdict(list)  # by the end that is attached first
    away: defaultdict[int, list[Bridge]] = defaultdict(list)  # the same edges, reversed
    for node in sorted(waiting):
        best[node], nearer = contract(network, shortest, tree, node, waiting)
        for bridge in nearer:
            toward[bridge.path[-1]].append(bridge)
            away[node].append(Bridge(bridge.length, bridge.path[::-1]))
    spanned = dict(tree)
    heap = sorted((bridge.length, node) for node, bridge in best.items())
    while heap:
        _, node = heapq.heappop(heap)
        if node in waiting:
            waiting.remove(node)
            graft_path(spanned, shortest.source, best[node].path)
            for bridge in toward[node] + away[node]:
                if bridge.path[0] in waiting and bridge.length < best[bridge.path[0]].length:
                    best[bridge.path[0]] = bridge
                    heapq.heappush(heap, (bridge.length, bridge.path[0]))
    return spanned


def attach_greedily(network: Network, shortest: ShortestPaths, tree: Tree, destinations: Iterable[int]) -> Tree:
    """Join each destination by its shortest path to the tree, those nearest the source first."""
    grown = dict(tree)
    for node in sorted(destinations, key=lambda node: (shortest.distance[node], node)):
        if node not in grown and node != shortest.source:
            graft_path(grown, shortest.source, contract(network, shortest, grown, node)[0].path)
    return grown
