"""Mehlhorn's 2-approximation of the Steiner tree, on SciPy's graph routines."""

from collections.abc import Set
from functools import lru_cache
from typing import Any

import numpy as np
from networkx.utils import UnionFind
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from obsta_ryu.routing.network import Network
from obsta_ryu.routing.trees import Tree


@lru_cache(maxsize=2)
def _matrix(network: Network) -> tuple[Any, Any, Any, Any]:
    """The adjacency matrix, and the two ends and the weight of each link."""
    starts = np.cumsum([0, *map(len, network.links)], dtype=np.int32)
    heads = np.array([node for links in network.links for node in links], dtype=np.int32)
    weights = np.array([weight for links in network.links for weight in links.values()], dtype=float)
    tails = np.repeat(np.arange(len(network.links)), np.diff(starts))
    once = tails < heads
    matrix = csr_matrix((weights, heads, starts), shape=(len(network.links),) * 2)
    return matrix, tails[once], heads[once], weights[once]


def steiner_tree(network: Network, source: int, destinations: Set[int]) -> Tree:
    matrix, tails, heads, weights = _matrix(network)
    terminals = sorted({source, *destinations})
    distance, before, region = dijkstra(matrix, indices=terminals, min_only=True, return_predecessors=True)
    # The shortest link between each two terminals' regions, in order of the length of the path through it.
    border = np.flatnonzero(region[tails] != region[heads])
    border = border[np.argsort((distance[tails] + weights + distance[heads])[border], kind="stable")]
    ends = np.sort([region[tails[border]], region[heads[border]]], axis=0).astype(np.int64)
    border = border[np.sort(np.unique(ends[0] * len(region) + ends[1], return_index=True)[1])]
    neighbours: dict[int, set[int]] = {}
    parts, missing = UnionFind(), len(terminals) - 1
    for one, other in zip(tails[border].tolist(), heads[border].tolist(), strict=True):
        if not missing:
            break
        if parts[region[one]] != parts[region[other]]:
            parts.union(region[one], region[other])
            missing -= 1
            links = [(one, other)]
            for node in (one, other):
                while before[node] >= 0:
                    links.append((node, node := int(before[node])))
            for a, b in links:
                neighbours.setdefault(a, set()).add(b)
                neighbours.setdefault(b, set()).add(a)
    tree: Tree = {}
    reached = [source]
    for node in reached:
        for child in neighbours.get(node, set()) - {tree.get(node)}:
            tree[child] = node
            reached.append(child)
    return tree
