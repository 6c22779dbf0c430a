"""Seeded, connected synthetic networks, named like `ba:1000`."""

import math
import random
from collections.abc import Callable
from itertools import pairwise, product

import networkx as nx

from obsta_ryu.datasets.builder import MAX_NODES
from obsta_ryu.errors import InputError

MAX_LINKS = 5_000_000
MAX_WAXMAN_NODES = 5000  # every pair is tried
_LIMITS = f"{MAX_NODES:,} nodes and {MAX_LINKS:,} links"


def _barabasi_albert(seed: int, nodes: int, links_per_node: int = 2) -> nx.Graph:
    if not (1 <= links_per_node < nodes <= MAX_NODES and nodes * links_per_node <= MAX_LINKS):
        raise ValueError
    return nx.barabasi_albert_graph(nodes, links_per_node, seed)


def _waxman(seed: int, nodes: int) -> nx.Graph:
    """A Waxman graph with a mean degree of about four. Its components are joined in a chain."""
    if not 2 <= nodes <= MAX_WAXMAN_NODES:
        raise ValueError
    graph = nx.waxman_graph(nodes, beta=0.4, alpha=min(1.1 / math.sqrt(nodes), 1), seed=seed)
    for data in graph.nodes.values():
        data["longitude"], data["latitude"] = data.pop("pos")
    firsts = sorted(map(min, nx.connected_components(graph)), key=lambda node: graph.nodes[node]["longitude"])
    graph.add_edges_from(pairwise(firsts))
    return graph


def _fat_tree(seed: int, ports: int) -> nx.Graph:
    if ports % 2 or not 2 <= ports <= 128:
        raise ValueError
    graph, half = nx.Graph(), range(ports // 2)
    for pod, upper, other in product(range(ports), half, half):
        graph.add_edge(f"core{upper}-{other}", f"agg{pod}-{upper}")
        graph.add_edge(f"agg{pod}-{upper}", f"edge{pod}-{other}")
    return graph


def _random(seed: int, nodes: int, links: int = 0) -> nx.Graph:
    """A random tree, with further links between random pairs."""
    pairs = nodes * (nodes - 1) // 2
    links = links or min(2 * nodes, pairs)
    if not (2 <= nodes <= MAX_NODES and nodes - 1 <= links <= min(pairs, MAX_LINKS)):
        raise ValueError
    graph, choose, missing = nx.random_labeled_tree(nodes, seed=seed), random.Random(seed), links - nodes + 1
    while missing:
        if not graph.has_edge(*(link := choose.sample(range(nodes), 2))):
            graph.add_edge(*link)
            missing -= 1
    return graph


GENERATORS: dict[str, tuple[Callable[..., nx.Graph], str]] = {
    "ba": (_barabasi_albert, f"ba:NODES[,LINKS_PER_NODE], Barabási–Albert, 2 per node by default; limit: {_LIMITS}"),
    "waxman": (_waxman, f"waxman:NODES, with 2 to {MAX_WAXMAN_NODES} nodes"),
    "fattree": (_fat_tree, "fattree:PORTS, with an even number of ports from 2 to 128"),
    "random": (_random, f"random:NODES[,LINKS], connected and without parallel links; limit: {_LIMITS}"),
}


def generate(recipe: str, seed: int) -> nx.Graph:
    kind, _, numbers = recipe.partition(":")
    function, usage = GENERATORS[kind]
    try:
        graph = function(seed, *map(int, numbers.split(",")))
    except (TypeError, ValueError):
        raise InputError(f"{recipe}: write {usage}") from None
    return nx.relabel_nodes(graph, lambda node: f"s{node + 1}" if isinstance(node, int) else node)
