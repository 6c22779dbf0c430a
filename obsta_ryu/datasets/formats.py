"""A reader for each topology format. The content, not the file's name, says which it is."""

import json
import logging
import re
from typing import Any
from xml.etree.ElementTree import Element

import networkx as nx

from obsta_ryu.datasets import sndlib
from obsta_ryu.datasets.builder import MAX_NODES, GraphBuilder
from obsta_ryu.datasets.markup import line_of, parse_xml
from obsta_ryu.datasets.table import Table, find_table
from obsta_ryu.datasets.text import Text

_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_LINK_COLUMNS = ("source", "target", "weight", "delay_ms", "loss", "capacity_mbps")

log = logging.getLogger("obsta")


def read_graph(text: Text) -> nx.Graph:
    start = text.content.lstrip()[:1]
    if start == "<":
        root = parse_xml(text)
        return _graphml(text, root) if root.tag == "graphml" else _sndlib(text, sndlib.from_xml(text, root))
    if start in "{[":
        return _json(text)
    if sndlib.is_native(text):
        return _sndlib(text, sndlib.from_native(text))
    if re.search(r"^\s*SECTION\s+Graph", text.content, re.MULTILINE | re.IGNORECASE):
        return _steinlib(text)
    if _GML_START.search(text.content):
        return _gml(text)
    if table := find_table(text, ("source", "target")):
        return _csv(table)
    if re.search(r"\.[ct]sv(\.gz)?$", text.name, re.IGNORECASE):
        raise text.error(1, "found no header with the columns source and target")
    return _edge_list(text)


def _csv(table: Table) -> nx.Graph:
    builder = GraphBuilder(table.text, declared_nodes=False)
    if not {"weight", "delay_ms"} & set(table.columns):
        for column in table.columns:
            if re.match("weig|wieg|delay|loss", column):
                raise table.text.error(table.header_line, f"the column {column!r} needs weight or delay_ms")
    if "capacity_mbps" not in table.columns:
        for column in filter(re.compile("capac|bandw|speed|mbps|gbps").search, table.columns):
            log.warning("%s: the column %r is ignored; capacities are read from capacity_mbps", table.text.name, column)
    for line, row in table.rows(_LINK_COLUMNS):
        numbers = {column: table.number(line, row, column) for column in _LINK_COLUMNS[2:] if row.get(column)}
        builder.add_link(line, row["source"], row["target"], numbers)
    return builder.finish()


def _edge_list(text: Text) -> nx.Graph:
    builder = GraphBuilder(text, declared_nodes=False)
    for line, content in text.lines():
        words = content.split()
        if content.startswith("%") or [word.lower() for word in words[:2]] == ["source", "target"]:
            continue
        if as_networkx := re.fullmatch(r"(\S+)\s+(\S+)\s+\{(?:'weight': (\S+))?\}", content):
            words = [word for word in as_networkx.groups() if word]
        if len(words) not in (2, 3):
            raise text.error(line, "not a known format, nor an edge list with SOURCE TARGET [WEIGHT] on each line")
        builder.add_link(line, words[0], words[1], {"weight": words[2]} if words[2:] else {})
    return builder.finish()


def _graphml(text: Text, root: Element) -> nx.Graph:
    keys = {key.get("id"): key for key in root.iter("key")}
    names = {each: key.get("attr.name") or str(each) for each, key in keys.items()}
    defaults = {
        kind: {names[each]: key.findtext("default") for each, key in keys.items() if key.get("for") in (kind, "all")}
        for kind in ("node", "edge")
    }

    def attributes(element: Element) -> dict[str, Any]:
        data = {names.get(d.get("key"), d.get("key", "")): (d.text or "").strip() for d in element.iterfind("data")}
        return defaults[element.tag] | data

    builder = GraphBuilder(text, declared_nodes=True)
    for node in root.iter("node"):
        builder.add_node(line_of(node), node.get("id"), attributes(node))
    for edge in root.iter("edge"):
        builder.add_link(line_of(edge), edge.get("source"), edge.get("target"), attributes(edge))
    return builder.finish()


def _gml(text: Text) -> nx.Graph:
    # networkx wants ASCII, and refuses parallel links unless told to expect them.
    content = _GML_START.sub(r"\g<0> multigraph 1 ", text.content, count=1)
    try:
        parsed = nx.parse_gml(content.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    except (nx.NetworkXError, AttributeError, IndexError, TypeError, ValueError, RecursionError) as error:
        place = re.search(r" at \((\d+), \d+\)", str(error))
        cause = str(error).replace(place[0], "") if place else error
        raise text.error(int(place[1]) if place else None, f"bad or cut-off GML: {cause}") from None
    builder = GraphBuilder(text, declared_nodes=True)
    for node, attributes in parsed.nodes.items():
        builder.add_node(None, node, attributes)
    for one, other, attributes in parsed.edges(data=True):
        builder.add_link(None, one, other, attributes)
    return builder.finish()


def _json(text: Text) -> nx.Graph:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = {name.strip().lower(): value for name, value in pairs}
        if len(members) < len(pairs):
            raise text.error(None, f"an object has the same key twice, among {', '.join(members)}")
        return members

    try:
        return read_node_link(text, json.loads(text.content, object_pairs_hook=unique))
    except json.JSONDecodeError as error:
        raise text.error(error.lineno, f"bad or cut-off JSON: {error.msg}") from None
    except RecursionError:
        raise text.error(None, "the JSON is nested too deeply") from None


def read_node_link(text: Text, data: Any) -> nx.Graph:
    nodes, links = (data.get("nodes"), data.get("edges", data.get("links"))) if isinstance(data, dict) else (0, 0)
    if not all(isinstance(items, list) and all(isinstance(i, dict) for i in items) for items in (nodes, links)):
        raise text.error(None, "node-link JSON is an object with the lists nodes, and edges or links, of objects")
    builder = GraphBuilder(text, declared_nodes=True)
    for node in nodes:  # type: ignore[union-attr]
        builder.add_node(None, node.get("id"), node)
    for link in links:  # type: ignore[union-attr]
        builder.add_link(None, link.get("source"), link.get("target"), link)
    return builder.finish()


def _sndlib(text: Text, instance: sndlib.Instance) -> nx.Graph:
    builder = GraphBuilder(text, declared_nodes=True)
    for line, node, x, y in instance.nodes:
        builder.add_node(line, node, {"longitude": x, "latitude": y})
    for line, one, other, installed, modules in instance.links:
        sizes = [text.number(line, "a capacity", size) for size in (installed or 0, *modules)]
        builder.add_link(line, one, other, {"capacity_mbps": sizes[0] or max(sizes) or None})
    return builder.finish()


def _steinlib(text: Text) -> nx.Graph:
    builder, section, line = GraphBuilder(text, declared_nodes=True), "", 0
    announced, found, terminals = {"edges": 0, "terminals": 0}, {"edges": 0, "terminals": 0}, []
    for line, content in text.lines():
        keyword, *values = content.lower().split()
        if keyword in ("section", "end", "eof"):
            section = "".join(values)
        elif section not in ("graph", "terminals") or keyword == "root":
            continue
        elif keyword == "nodes" and len(values) == 1:
            if (count := int(text.number(line, "Nodes", values[0]))) > MAX_NODES:
                raise text.error(line, f"more nodes than the limit of {MAX_NODES:,}")
            for node in range(1, count + 1):
                builder.add_node(line, node, {})
        elif keyword in announced and len(values) == 1:
            announced[keyword] = int(text.number(line, keyword, values[0]))
        elif keyword == "e" and len(values) == 3:
            builder.add_link(line, values[0], values[1], {"weight": values[2]})
            found["edges"] += 1
        elif keyword == "t" and len(values) == 1 and values[0] in builder.graph:
            terminals.append(values[0])
            found["terminals"] += 1
        else:
            raise text.error(line, f"{content!r} is not a count, an edge or a known terminal")
    if section or announced != found:
        counts = " and ".join(f"{found[kind]} of {announced[kind]} {kind}" for kind in found)
        raise text.error(line, f"it has {counts}{', and no END' if section else ''}: is the file cut off?")
    builder.graph.graph["terminals"] = terminals
    return builder.finish()
