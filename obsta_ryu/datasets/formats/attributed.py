"""Formats whose nodes and links have named attributes: GraphML, GML and JSON."""

import json
import re
from typing import Any
from xml.etree.ElementTree import Element

import networkx as nx

from obsta_ryu.datasets.builder import GraphBuilder, node_name
from obsta_ryu.datasets.links import SOURCE, TARGET
from obsta_ryu.datasets.markup import line_of
from obsta_ryu.datasets.text import Text

GML_START = re.compile(r"(?m)^[ \t]*graph\s*\[")
EXPORT_VERSION = 1  # of the JSON that `obsta topology export` writes, as "obsta_version"


def read_graphml(text: Text, root: Element) -> nx.Graph:
    keys = {key.get("id"): key for key in root.iter("key")}
    names = {each: key.get("attr.name") or str(each) for each, key in keys.items()}
    defaults = {
        kind: {
            names[each]: key.findtext("default") for each, key in keys.items() if key.get("for", "all") in (kind, "all")
        }
        for kind in ("node", "edge")
    }

    def attributes(element: Element, drawn_as: str) -> dict[str, Any]:
        data = {names.get(d.get("key"), d.get("key", "")): (d.text or "").strip() for d in element.iterfind("data")}
        # yEd keeps a label among the element's graphics.
        drawn = [(label.text or "").strip() for label in element.iterfind(f"data//{element.tag.title()}Label")]
        return defaults[element.tag] | data | ({drawn_as: next(filter(None, drawn))} if any(drawn) else {})

    for hyperedge in root.iter("hyperedge"):
        raise text.error(line_of(hyperedge), "a hyperedge cannot be read as a link")
    builder = GraphBuilder(text, declared_nodes=True)
    for node in root.iter("node"):
        builder.add_node(line_of(node), node.get("id"), attributes(node, "name"))
    for edge in root.iter("edge"):
        builder.add_link(line_of(edge), edge.get("source"), edge.get("target"), attributes(edge, "label"))
    return builder.finish()


def read_gml(text: Text) -> nx.Graph:
    # networkx wants ASCII, and refuses parallel links unless told to expect them.
    content = GML_START.sub(r"\g<0> multigraph 1 ", text.content, count=1)
    try:
        parsed = nx.parse_gml(content.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    except (nx.NetworkXError, AttributeError, IndexError, TypeError, ValueError, RecursionError) as error:
        place = re.search(r" at \((\d+), \d+\)", str(error))
        cause = str(error).replace(place[0], "") if place else error
        raise text.error(int(place[1]) if place else None, f"bad or cut-off GML: {cause}") from None
    for key in parsed.graph:
        if key.lower() in ("node", "edge") and not key.islower():
            raise text.error(None, f"GML's {key.lower()!r} must be in lower case, not {key!r}")
    builder = GraphBuilder(text, declared_nodes=True)
    for node, attributes in parsed.nodes.items():
        builder.add_node(None, node, attributes)
    for one, other, attributes in parsed.edges(data=True):
        builder.add_link(None, one, other, attributes)
    return _named_by_labels(text, builder.finish())


def _named_by_labels(text: Text, graph: nx.Graph) -> nx.Graph:
    """Rename the nodes to labels that clash with the ids. networkx writes names as labels, and only counts in ids."""
    labels = nx.get_node_attributes(graph, "label")
    numbers = [(node, label) for node, label in labels.items() if label.isdecimal()]
    clash = next(((node, label) for node, label in numbers if label != node and label in graph), None)
    if not (clash and len(set(labels.values())) == len(graph) < 2 * len(numbers)):
        return graph
    text.warn(None, "its labels are numbers, so they name the nodes: id {} is node {}".format(*clash))
    return nx.relabel_nodes(graph, labels)


def read_json(text: Text) -> nx.Graph:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = {name.strip().lower(): value for name, value in pairs}
        if len(members) < len(pairs):
            raise text.error(None, f"an object has the same key twice, among {', '.join(members)}")
        return members

    try:
        data = json.loads(text.content, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise text.error(error.lineno, f"bad or cut-off JSON: {error.msg}") from None
    except RecursionError:
        raise text.error(None, "the JSON is nested too deeply") from None
    return _ryu_links(text, data) if isinstance(data, list) else _node_link(text, data)


def _node_link(text: Text, data: dict[str, Any]) -> nx.Graph:
    if (version := data.get("obsta_version", EXPORT_VERSION)) != EXPORT_VERSION:
        raise text.error(None, f"its format has version {version}, and this release reads version {EXPORT_VERSION}")
    nodes: Any = data.get("nodes")
    links: Any = data.get("edges", data.get("links"))
    if not all(isinstance(items, list) and all(isinstance(i, dict) for i in items) for items in (nodes, links)):
        raise text.error(None, "node-link JSON is an object with the lists nodes, and edges or links, of objects")
    builder = GraphBuilder(text, declared_nodes=True)
    for node in nodes:
        builder.add_node(None, node.get("id"), node)
    for link in links:
        if "ecmp_fwd" in link:  # topohub's, whose length is that between its nodes' coordinates
            link.pop("dist", None)
        one, other = (link.pop(end.name) if (end := field.among(link)) else None for field in (SOURCE, TARGET))
        builder.add_link(None, one, other, link)
    return builder.finish()


def _ryu_links(text: Text, links: list[Any]) -> nx.Graph:
    """Read Ryu's list of links. A node's id is its datapath id, and its label comes from Mininet's port names."""
    builder = GraphBuilder(text, declared_nodes=True)
    for link in links:
        ports: list[Any] = [link.pop(end, None) if isinstance(link, dict) else None for end in ("src", "dst")]
        if not all(isinstance(port, dict) and "dpid" in port for port in ports):
            raise text.error(None, "a JSON list must be Ryu's /v1.0/topology/links: objects with src and dst ports")
        for port in ports:
            if node_name(port["dpid"]) not in builder.graph:
                switch = re.fullmatch(r"(.+)-eth\d+", node_name(port.get("name")))
                builder.add_node(None, port["dpid"], {"dpid": port["dpid"], "label": switch and switch[1]})
        builder.add_link(None, ports[0]["dpid"], ports[1]["dpid"], link)
    return builder.finish()
