"""Turn what any reader finds into one kind of graph."""

import logging
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import networkx as nx

from obsta_ryu.datasets.text import Text
from obsta_ryu.datasets.weights import weight_from

MAX_NODES = 1_000_000

_COORDINATES = {"longitude": "longitude", "lon": "longitude", "latitude": "latitude", "lat": "latitude"}

log = logging.getLogger("obsta")


def node_name(value: object) -> str:
    return unicodedata.normalize("NFC", str(value)).strip()


def _given(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name.strip().lower(): value for name, value in attributes.items() if value not in (None, "")}


def _rank(link: Mapping[str, float]) -> tuple[float, float]:
    return link.get("weight", 0), -link.get("capacity_mbps", 0)


class GraphBuilder:
    """Node ids are text. Self-loops are dropped, and of parallel links the lightest stays, or else the widest."""

    def __init__(self, text: Text, declared_nodes: bool) -> None:
        self._text = text
        self._declared_nodes = declared_nodes
        self._weighted: bool | None = None
        self.graph = nx.Graph()

    def add_node(self, line: int | None, node: object, attributes: Mapping[str, Any]) -> None:
        text, name, given = self._text, node_name(node), _given(attributes)
        if node is None or not name:
            raise text.error(line, "a node has no id")
        if name in self.graph:
            raise text.error(line, f"the node {name!r} is declared twice")
        if len(self.graph) >= MAX_NODES:
            raise text.error(line, f"more nodes than the limit of {MAX_NODES:,}")
        kept: dict[str, Any] = {}
        if isinstance(given.get("pos"), list | tuple) and len(given["pos"]) == 2:
            given["longitude"], given["latitude"] = given["pos"]
        for key in sorted(given.keys() & _COORDINATES.keys()):
            kept[_COORDINATES[key]] = text.number(line, f"the {key} of {name!r}", given[key], -math.inf)
        if len(kept) == 1:
            kept.clear()
        if label := node_name(given.get("label", given.get("name", ""))):
            kept["label"] = label
        if "branch_cost" in given:
            kept["branch_cost"] = text.number(line, f"the branch_cost of {name!r}", given["branch_cost"])
        if "dpid" in given:
            kept["dpid"] = str(given["dpid"]).strip()
        self.graph.add_node(name, **kept)

    def add_link(self, line: int | None, one: object, other: object, attributes: Mapping[str, Any]) -> None:
        ends = node_name(one), node_name(other)
        if one is None or other is None or not all(ends):
            raise self._text.error(line, "a link lacks its source or its target")
        for end in ends:
            if end not in self.graph:
                if self._declared_nodes:
                    raise self._text.error(line, f"a link names the unknown node {end!r}")
                self.add_node(line, end, {})
        if ends[0] == ends[1]:
            return
        where, given = f"of the link {ends[0]} - {ends[1]}", _given(attributes)
        weight = self._weight(line, where, given)
        if self._weighted not in (None, weight is not None):
            raise self._text.error(line, f"some links have a weight and some none, as at {ends[0]} - {ends[1]}")
        self._weighted = weight is not None
        delay = self._text.number(line, f"the delay_ms {where}", given["delay_ms"]) if "delay_ms" in given else None
        found = {"weight": weight, "delay_ms": delay, "capacity_mbps": self._capacity(line, where, given)}
        link = {name: value for name, value in found.items() if value is not None}
        if not self.graph.has_edge(*ends) or _rank(link) < _rank(self.graph.edges[ends]):
            self.graph.add_edge(*ends)
            self.graph.edges[ends].clear()
            self.graph.edges[ends].update(link)

    def _capacity(self, line: int | None, where: str, given: Mapping[str, Any]) -> float | None:
        if "capacity_mbps" in given:
            if capacity := self._text.number(line, f"the capacity_mbps {where}", given["capacity_mbps"]):
                return capacity
            raise self._text.error(line, f"the capacity_mbps {where} must be above 0, or left out")
        # The Topology Zoo's, in bit/s.
        return self._text.number(line, f"the LinkSpeedRaw {where}", given.get("linkspeedraw", 0)) / 1e6 or None

    def _weight(self, line: int | None, where: str, given: Mapping[str, Any]) -> float | None:
        if "weight" in given:
            return self._text.number(line, f"the weight {where}", given["weight"])
        if "delay_ms" not in given:
            return None
        loss = self._text.number(line, f"the loss {where}", given.get("loss", 0))
        if loss >= 1:
            raise self._text.error(line, f"the loss {where} must be a fraction below 1, not {loss:g}")
        return weight_from(self._text.number(line, f"the delay_ms {where}", given["delay_ms"]), loss)

    def finish(self) -> nx.Graph:
        if not self.graph:
            raise self._text.error(None, "there are no nodes in it")
        spellings: dict[str, str] = {}
        for node in () if self._declared_nodes else self.graph:
            if (first := spellings.setdefault(unicodedata.normalize("NFKC", node).casefold(), node)) != node:
                log.warning("%s: %r and %r are taken as two nodes", self._text.name, first, node)
                break
        return self.graph
