"""Load a topology from a file, by its name, or from a generator."""

from pathlib import Path

import networkx as nx

from obsta_ryu.datasets import catalogue
from obsta_ryu.datasets.formats import read_graph
from obsta_ryu.datasets.generators import GENERATORS, generate
from obsta_ryu.datasets.nodes import natural_order
from obsta_ryu.datasets.text import read_text
from obsta_ryu.datasets.weights import assign_weights


def load_topology(topology: str | Path, *, weights: str | None = None, seed: int = 0) -> nx.Graph:
    """Load a file, a name or a generator as a graph, whose nodes are text and whose links all have a `weight`.

    `weights` is file, distance, hops or paper. Nodes and links are sorted, so that no result depends on the
    order in which a file lists them.
    """
    text = str(topology)
    if text.partition(":")[0] in GENERATORS and ":" in text:
        found, name, weights = generate(text, seed), text, weights or "paper"
    else:
        path = catalogue.locate(text) if catalogue.is_name(text) and not Path(text).is_file() else Path(text)
        found, name = read_graph(read_text(path)), Path(path.name.removesuffix(".gz")).stem
    place = {node: number for number, node in enumerate(sorted(found, key=natural_order))}
    graph = nx.Graph(**found.graph | {"name": name})
    graph.add_nodes_from((node, found.nodes[node]) for node in place)
    graph.add_edges_from(sorted(found.edges(data=True), key=lambda link: sorted([place[link[0]], place[link[1]]])))
    assign_weights(graph, weights, seed)
    return graph
