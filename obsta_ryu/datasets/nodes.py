"""Find and sort nodes by their names."""

import difflib
import logging
import re
from collections import defaultdict

import networkx as nx

from obsta_ryu.errors import InputError

log = logging.getLogger("obsta")


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts n9 before n10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part) if position % 2 else 0, part) for position, part in enumerate(parts)], name


class NodeFinder:
    """Finds a node by its id, then by its label, then by either in any letter case."""

    def __init__(self, graph: nx.Graph) -> None:
        self._graph = graph
        self._labelled: defaultdict[str, set[str]] = defaultdict(set)
        self._folded: defaultdict[str, set[str]] = defaultdict(set)
        self._warned = False
        for node, label in graph.nodes(data="label"):
            self._folded[node.casefold()].add(node)
            if label:
                self._labelled[label].add(node)
                self._folded[label.casefold()].add(node)

    def __contains__(self, text: str) -> bool:
        """Whether it names any node, or several."""
        return text.casefold() in self._folded

    def is_unambiguous(self, text: str) -> bool:
        return text in self._graph or len(self._matches(text)) == 1

    def _matches(self, text: str) -> set[str]:
        return self._labelled.get(text) or self._folded.get(text.casefold(), set())

    def find(self, text: str) -> str:
        labelled = self._labelled.get(text)
        if text in self._graph:
            if labelled and text not in labelled and not self._warned:
                self._warned = True
                words = "%r is one node's id and the label of node %s: every such name is taken as an id"
                log.warning(words, text, min(labelled))
            return text
        found = sorted(self._matches(text), key=natural_order)
        if len(found) > 1:
            raise InputError(f"{text!r} could be any of the nodes {', '.join(found[:8])}: name one by its id")
        if found:
            return found[0]
        near = self.nearest(text)
        raise InputError(f"there is no node {text!r}" + (f": did you mean {near!r}?" if near else ""))

    def nearest(self, text: str, similarity: float = 0.6) -> str | None:
        return next(iter(difflib.get_close_matches(text, [*self._graph, *self._labelled], 1, similarity)), None)


def find_node(graph: nx.Graph, text: str) -> str:
    return NodeFinder(graph).find(text.strip())


def default_source(graph: nx.Graph) -> str:
    """A Steiner instance's first terminal, or else the best-connected node of the largest component."""
    if terminals := graph.graph.get("terminals"):
        return str(terminals[0])
    largest = max(map(len, nx.connected_components(graph)))
    candidates = [node for part in nx.connected_components(graph) if len(part) == largest for node in part]
    return str(max(sorted(candidates, key=natural_order), key=graph.degree))
