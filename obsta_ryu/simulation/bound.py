"""A cost that no algorithm can beat: each slot's linear relaxation, with rerouting free."""

from collections.abc import Collection, Hashable, Iterator, Set
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from scipy.optimize import linprog

from obsta_ryu.errors import InputError, ObstaError

MAX_LINKS = 1000
MAX_PAIRED_DEGREE = 8


def lower_bounds(graph: nx.Graph, source: Hashable, trace: Collection[Set[Any]], alpha: float) -> Iterator[float]:
    """Yield a lower bound for each slot, as they become known. Uses all cores."""
    if graph.number_of_edges() > MAX_LINKS:
        raise InputError(f"the lower bound is limited to networks of {MAX_LINKS} links")
    sets = list(map(frozenset, trace))
    jobs = (delayed(_slot_bound)(graph, source, each, alpha) for each in dict.fromkeys(sets))
    results, known = Parallel(n_jobs=-1, return_as="generator")(jobs), {}
    for each in sets:
        if each not in known:
            known[each] = next(results)
        yield known[each]
    next(results, None)


def _reduce(graph: nx.Graph, terminals: Set[Any]) -> nx.Graph:
    """The graph without the nodes at which no tree can end or branch."""
    reduced = nx.Graph()
    reduced.add_nodes_from(graph.nodes.items())
    reduced.add_weighted_edges_from(link for link in graph.edges(data="weight", default=1) if link[0] != link[1])
    unchecked = list(reduced)
    while unchecked:
        node = unchecked.pop()
        if node in reduced and node not in terminals and reduced.degree(node) <= 2:
            ends, through = list(reduced[node]), reduced.degree(node, "weight")
            reduced.remove_node(node)
            if len(ends) == 2 and through < reduced.get_edge_data(*ends, {"weight": np.inf})["weight"]:
                reduced.add_edge(*ends, weight=through)
            unchecked += ends
    return reduced


def _slot_bound(graph: nx.Graph, source: Hashable, destinations: Set[Any], alpha: float) -> float:
    """Solve one slot's linear program.

    Its variables are x, the use of each arc; y, whether each node branches; and a unit flow to each destination.
    """
    at_source = alpha * float(graph.nodes[source].get("branch_cost", 1)) if destinations else 0.0
    if not (targets := destinations - {source}):
        return at_source
    reduced = _reduce(graph, targets | {source})
    number = {node: place for place, node in enumerate(reduced)}
    arcs = [(a, b) for link in reduced.edges for a, b in (link, link[::-1]) if b != source]
    nodes, count = len(number), len(targets)
    tails, heads = (
        sparse.csr_matrix(([1] * len(arcs), ([number[arc[end]] for arc in arcs], range(len(arcs)))), (nodes, len(arcs)))
        for end in (0, 1)
    )
    demand = np.zeros((count, nodes))
    demand[:, number[source]] = -1
    demand[range(count), sorted(number[target] for target in targets)] = 1
    branching = []  # rows over x and y: any set of k onward arcs needs  Σ onward − inward ≤ (k − 1)·y
    for node, place in number.items():
        onward = tails[place].indices
        pairs = list(combinations(onward, 2)) if 2 < len(onward) <= MAX_PAIRED_DEGREE else []
        for chosen in [onward, *pairs] if node != source and len(onward) > 1 else ():
            row = np.zeros(len(arcs) + nodes)
            row[list(chosen)], row[heads[place].indices] = 1, -1
            row[len(arcs) + place] = 1 - min(len(chosen), max(reduced.degree(node) - 1, 1))
            branching.append(row)
    flows, design = count * len(arcs), len(arcs) + nodes
    within_use = sparse.kron(np.ones((count, 1)), -sparse.eye(len(arcs), design))
    limits = sparse.bmat(
        [[within_use, sparse.eye(flows)], [sparse.csr_matrix(np.reshape(branching, (-1, design))), None]]
    )
    conserved = sparse.hstack(
        [sparse.csr_matrix((count * nodes, design)), sparse.kron(sparse.eye(count), heads - tails)]
    )
    costs = [reduced.edges[arc]["weight"] for arc in arcs]
    costs += [alpha * cost for _, cost in reduced.nodes(data="branch_cost", default=1)] + [0] * flows
    result = linprog(costs, limits, np.zeros(limits.shape[0]), conserved, demand.ravel(), bounds=(0, 1))
    if not result.success:
        raise ObstaError(f"HiGHS found no lower bound: {result.message}")
    return float(result.fun) + at_source
