"""Where nodes are."""

import math
from statistics import fmean
from typing import Any

import networkx as nx

SPRING_LIMIT = 400  # nodes; beyond it the better layout is too slow


def located(graph: nx.Graph, node: Any) -> bool:
    return "longitude" in graph.nodes[node]


def link_length(graph: nx.Graph, one: Any, other: Any) -> float:
    """Along the great circle, in degrees. Coordinates that cannot be degrees are taken as a plane's."""
    a, b = ((graph.nodes[node]["longitude"], graph.nodes[node]["latitude"]) for node in (one, other))
    if any(abs(x) > 180 or abs(y) > 90 for x, y in (a, b)):
        return math.dist(a, b)
    x1, y1, x2, y2 = map(math.radians, (*a, *b))
    haversine = math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    return math.degrees(2 * math.asin(min(math.sqrt(haversine), 1)))


def positions(graph: nx.Graph) -> dict[Any, tuple[float, float]]:
    """A place on a drawing for every node: on the map, among its neighbours, or by a layout."""
    known = {node: data for node, data in graph.nodes.items() if located(graph, node)}
    if 2 * len(known) <= len(graph):
        return _layout(graph)
    latitudes = [data["latitude"] for data in known.values()]
    squeeze = math.cos(math.radians(fmean(latitudes))) if max(map(abs, latitudes)) < 90 else 1
    places = {node: (data["longitude"] * squeeze, data["latitude"]) for node, data in known.items()}
    xs, ys = zip(*places.values(), strict=True)
    step = max(max(xs) - min(xs), max(ys) - min(ys), 1e-6) / 40
    for layer in nx.bfs_layers(graph, list(known)):
        for turn, node in enumerate(node for node in layer if node not in known):
            x, y = map(fmean, zip(*(places[near] for near in graph[node] if near in places), strict=True))
            places[node] = (x + step * math.cos(2.4 * turn), y + step * math.sin(2.4 * turn))
    for number, node in enumerate([node for node in graph if node not in places]):
        places[node] = (min(xs) + step * (number % 40), min(ys) - step * (1 + number // 40))
    return places


def _layout(graph: nx.Graph) -> dict[Any, tuple[float, float]]:
    if 2 < len(graph) <= SPRING_LIMIT and nx.is_connected(graph):
        layout = nx.kamada_kawai_layout(graph, weight=None)
    else:
        layout = nx.spring_layout(graph, weight=None, seed=0, iterations=50 if len(graph) <= 2000 else 10)
    return {node: (float(x), float(y)) for node, (x, y) in layout.items()}
