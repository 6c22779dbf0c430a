"""Naming nodes."""

import difflib
import random
import re
from collections import defaultdict
from itertools import cycle, islice

import networkx as nx

from obsta_ryu.errors import InputError


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts n9 before n10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part) if position % 2 else 0, part) for position, part in enumerate(parts)], name


class NodeFinder:
    """By id, then by label, then by either in any letter case."""

    def __init__(self, graph: nx.Graph) -> None:
        self._graph = graph
        self._labelled: defaultdict[str, set[str]] = defaultdict(set)
        self._folded: defaultdict[str, set[str]] = defaultdict(set)
        for node, label in graph.nodes(data="label"):
            self._folded[node.casefold()].add(node)
            if label:
                self._labelled[label].add(node)
                self._folded[label.casefold()].add(node)

    def find(self, text: str) -> str:
        if text in self._graph:
            return text
        found = sorted(self._labelled.get(text) or self._folded.get(text.casefold(), set()), key=natural_order)
        if len(found) > 1:
            raise InputError(f"{text!r} could be any of the nodes {', '.join(found[:8])}: name one by its id")
        if found:
            return found[0]
        near = difflib.get_close_matches(text, [*self._graph, *self._labelled], 1)
        raise InputError(f"there is no node {text!r}" + (f": did you mean {near[0]!r}?" if near else ""))


def find_node(graph: nx.Graph, text: str) -> str:
    return NodeFinder(graph).find(text.strip())


def default_source(graph: nx.Graph) -> str:
    """A Steiner instance's first terminal, or else the best-connected node of the largest component."""
    if terminals := graph.graph.get("terminals"):
        return str(terminals[0])
    largest = max(map(len, nx.connected_components(graph)))
    candidates = [node for part in nx.connected_components(graph) if len(part) == largest for node in part]
    return str(max(sorted(candidates, key=natural_order), key=graph.degree))


def pick_nodes(graph: nx.Graph, count: int, source: str | None = None, seed: int = 0) -> list[str]:
    """The source, and then `count` nodes at random that it can reach. They repeat only if there are too few."""
    origin = default_source(graph) if source is None else source if source in graph else find_node(graph, source)
    reachable = nx.node_connected_component(graph, origin)
    nodes = [node for node in graph if node in reachable and node != origin] or [origin]
    random.Random(seed).shuffle(nodes)
    return [origin, *islice(cycle(nodes), count)]


def datapath_ids(graph: nx.Graph) -> dict[str, int]:
    """The nodes' `dpid`s; or N, if all are named `sN` or all `N`; or their places in natural order, from 1."""
    given = nx.get_node_attributes(graph, "dpid")
    if not given:
        for prefix in ("s", ""):
            if all(re.fullmatch(prefix + "[1-9][0-9]{0,17}", node) for node in graph):
                return {node: int(node.removeprefix(prefix)) for node in graph}
        return {node: place for place, node in enumerate(sorted(graph, key=natural_order), 1)}
    dpids = {}
    for node in graph:
        if not re.fullmatch("[1-9][0-9]{0,18}|0x[0-9a-fA-F]{1,16}", str(given.get(node))):
            raise InputError(f"node {node!r} needs a dpid, in decimal or after 0x, not {given.get(node)!r}")
        dpids[node] = int(str(given[node]), 0)
    if len(set(dpids.values())) < len(dpids):
        raise InputError("two nodes have the same dpid")
    return dpids
