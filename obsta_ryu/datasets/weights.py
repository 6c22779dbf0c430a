"""Where link weights come from."""

import random
from statistics import fmean

import networkx as nx

from obsta_ryu.datasets.geography import link_lengths, located
from obsta_ryu.datasets.nodes import natural_order
from obsta_ryu.errors import InputError

MODELS = ("file", "distance", "hops", "paper")


def weight_from(delay_ms: float, loss: float) -> float:
    return delay_ms / 100 / (1 - loss)


def assign_weights(graph: nx.Graph, model: str | None, seed: int) -> None:
    """Give each link a weight. The default model is the file's weights, or else distance, or else hops."""
    name = graph.graph["name"]
    in_file = all(weight is not None for *_, weight in graph.edges(data="weight"))
    measurable = [link for link in graph.edges if all(located(graph, end) for end in link)]
    if model is None:
        model = "file" if in_file else "distance" if 2 * len(measurable) > graph.number_of_edges() else "hops"
    if model not in MODELS:
        raise InputError(f"weights must be one of {', '.join(MODELS)}, not {model!r}")
    if model == "file" and not in_file:
        raise InputError(f"{name} has no link weights: choose distance, hops or paper")
    if model == "hops":
        nx.set_edge_attributes(graph, 1.0, "weight")
    elif model == "paper":
        choose = random.Random(seed)
        for link in sorted(graph.edges, key=lambda link: sorted(map(natural_order, link))):
            graph.edges[link]["weight"] = weight_from(choose.uniform(10, 100), choose.uniform(0.01, 0.1))
    elif model == "distance":
        if not measurable:
            raise InputError(f"{name} has no coordinates to measure its links by: choose hops or paper")
        lengths = link_lengths(graph, measurable)
        mean = fmean(lengths.values()) or 1
        for link in graph.edges:
            graph.edges[link]["weight"] = max(lengths.get(link, mean) / mean, 0.001)
    graph.graph["weights"] = model
