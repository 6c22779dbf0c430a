"""Turn what any reader finds into one kind of graph."""

import functools
import math
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx

from obsta_ryu.datasets.fields import Field, plain
from obsta_ryu.datasets.links import LinkReader
from obsta_ryu.datasets.text import Text

MAX_NODES = 1_000_000

_NODE_FIELDS = (
    Field("longitude lon lng long"),
    Field("latitude lat"),
    Field("label name"),
    Field("branch_cost"),
    Field("dpid datapath_id"),
)
_plain = functools.lru_cache(1024)(plain)


def node_name(value: object) -> str:
    return unicodedata.normalize("NFC", str(value)).strip()


def _given(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {_plain(name): value for name, value in attributes.items() if value not in (None, "")}


@functools.lru_cache(64)
def _node_columns(names: tuple[str, ...]) -> dict[str, str]:
    return {field.name: column.name for field in _NODE_FIELDS if (column := field.among(names))}


def _rank(link: Mapping[str, float]) -> tuple[float, float]:
    return link.get("weight", 0), -link.get("capacity_mbps", 0)


def check_count(text: Text, line: int | None, nodes: float) -> None:
    if nodes > MAX_NODES:
        raise text.error(line, f"more nodes than the limit of {MAX_NODES:,}")


class GraphBuilder:
    """Makes a graph whose nodes are text, without self-loops. Of parallel links the lightest stays, then the widest."""

    def __init__(
        self, text: Text, declared_nodes: bool, number: Callable[[int | None, str, object], float] | None = None
    ) -> None:
        """Start an empty graph. `number` parses a link's numbers, in place of `text.number`."""
        self._text = text
        self._declared_nodes = declared_nodes
        self._links = LinkReader(text, number or text.number)
        self._warned_of_weights = False
        self.graph = nx.Graph()

    def add_node(self, line: int | None, node: object, attributes: Mapping[str, Any]) -> None:
        text, name, found = self._text, node_name(node), _given(attributes)
        if node is None or not name:
            raise text.error(line, "a node has no id")
        if name in self.graph:
            raise text.error(line, f"the node {name!r} is declared twice")
        check_count(text, line, len(self.graph) + 1)
        given = {ours: found[theirs] for ours, theirs in _node_columns(tuple(found)).items()}
        kept: dict[str, Any] = {}
        if isinstance(found.get("pos"), list | tuple) and len(found["pos"]) == 2:
            given["longitude"], given["latitude"] = found["pos"]
        for key in sorted(given.keys() & {"longitude", "latitude"}):
            kept[key] = text.number(line, f"the {key} of {name!r}", given[key], -math.inf)
        if len(kept) == 1:
            kept.clear()
        if (label := node_name(given.get("label", ""))) not in ("", "None"):  # as the Zoo calls a node without one
            kept["label"] = label
        if "branch_cost" in given:
            kept["branch_cost"] = text.number(line, f"the branch_cost of {name!r}", given["branch_cost"])
        if (dpid := given.get("dpid")) is not None:
            # As text, a number of 16 digits would pass for hexadecimal.
            kept["dpid"] = hex(dpid) if isinstance(dpid, int) and len(str(dpid)) == 16 else str(dpid).strip()
        self.graph.add_node(name, **kept)

    def add_link(self, line: int | None, one: object, other: object, attributes: Mapping[str, Any]) -> None:
        ends = node_name(one), node_name(other)
        if one is None or other is None or not all(ends):
            raise self._text.error(line, "a link lacks its source or its target")
        for end in ends:
            if end not in self.graph:
                if self._declared_nodes:
                    raise self._text.error(line, f"a link names the unknown node {end!r}")
                self.graph.add_node(end)
        if ends[0] == ends[1]:
            return
        link = self._links.read(line, ends, _given(attributes))
        if (known := self.graph.get_edge_data(*ends)) is None:
            self.graph.add_edge(*ends, **link)
            return
        if known.get("weight") != link.get("weight") and not self._warned_of_weights:
            self._warned_of_weights = True
            self._text.warn(line, f"{' - '.join(ends)} has several weights; of each such link the lightest is kept")
        if _rank(link) < _rank(known):
            known.clear()
            known.update(link)

    def finish(self) -> nx.Graph:
        if not self.graph:
            raise self._text.error(None, "there are no nodes in it")
        check_count(self._text, None, len(self.graph))
        self._links.report("attribute" if self._declared_nodes else "column")
        spellings: dict[str, str] = {}
        for node in () if self._declared_nodes else self.graph:
            if (first := spellings.setdefault(unicodedata.normalize("NFKC", node).casefold(), node)) != node:
                self._text.warn(None, f"{first!r} and {node!r} are taken as two nodes")
                break
        return self.graph
