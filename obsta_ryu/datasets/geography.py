"""Nodes' coordinates: the lengths of links, and positions for drawing."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import Any

import networkx as nx

SPRING_LIMIT = 400  # nodes; beyond it the better layout is too slow


def located(graph: nx.Graph, node: Any) -> bool:
    return "longitude" in graph.nodes[node]


def _on_a_plane(graph: nx.Graph) -> bool:
    """Whether its file says so, or any node's coordinates cannot be degrees."""
    points = (data for data in graph.nodes.values() if "longitude" in data)
    return graph.graph.get("plane") or any(abs(p["longitude"]) > 180 or abs(p["latitude"]) > 90 for p in points)


def link_lengths(graph: nx.Graph, links: Iterable[tuple[Any, Any]]) -> dict[tuple[Any, Any], float]:
    measure = math.dist if _on_a_plane(graph) else _great_circle
    points = {node: (data["longitude"], data["latitude"]) for node, data in graph.nodes.items() if "longitude" in data}
    return {(one, other): measure(points[one], points[other]) for one, other in links}


def _great_circle(a: tuple[float, float], b: tuple[float, float]) -> float:
    """The distance between two points on the globe, in degrees."""
    x1, y1, x2, y2 = map(math.radians, (*a, *b))
    haversine = math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    return math.degrees(2 * math.asin(min(math.sqrt(haversine), 1)))


def positions(graph: nx.Graph) -> dict[Any, tuple[float, float]]:
    """A place on a drawing for every node: on the map, among its neighbours, or by a layout."""
    known = {node: data for node, data in graph.nodes.items() if located(graph, node)}
    if 2 * len(known) <= len(graph):
        return _layout(graph)
    squeeze = 1 if _on_a_plane(graph) else math.cos(math.radians(fmean(data["latitude"] for data in known.values())))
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
