"""Formats that list their nodes and then their links: SNDlib, SteinLib, Inet, BRITE and REPETITA."""

import math
import re
from itertools import islice

import networkx as nx

from obsta_ryu.datasets import sndlib
from obsta_ryu.datasets.builder import GraphBuilder, check_count
from obsta_ryu.datasets.formats.lists import Rows
from obsta_ryu.datasets.text import Text


def read_sndlib(text: Text, instance: sndlib.Instance) -> nx.Graph:
    if not instance.links:
        cause = "it is a demand matrix, and a folder of those is a trace" if instance.demands else "it is no network"
        raise text.error(None, f"this SNDlib file has no links: {cause}")
    builder = GraphBuilder(text, declared_nodes=True)
    for line, node, x, y in instance.nodes:
        builder.add_node(line, node, {"longitude": x, "latitude": y})
    for line, one, other, installed, modules in instance.links:
        sizes = [text.number(line, "a capacity", size) for size in (installed or 0, *modules)]
        builder.add_link(line, one, other, {"capacity_mbps": sizes[0] or max(sizes) or None})
    if instance.pixels:
        builder.graph.graph["plane"] = True
    return builder.finish()


def read_steinlib(text: Text) -> nx.Graph:
    builder, section, line = GraphBuilder(text, declared_nodes=True), "", 0
    announced, found, terminals = {"edges": 0, "terminals": 0}, {"edges": 0, "terminals": 0}, []
    for line, content in text.lines():
        keyword, *values = content.lower().split()
        if keyword in ("section", "end", "eof"):
            section = "".join(values)
        elif section not in ("graph", "terminals") or keyword == "root":
            continue
        elif keyword == "nodes" and len(values) == 1:
            check_count(text, line, count := int(text.number(line, "Nodes", values[0])))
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


def is_inet(text: Text) -> bool:
    """Whether it starts with two counts and rows of three numbered from 0, and is no edge list of that many links."""
    lines = text.lines()
    counts = re.fullmatch(r"([0-9]{1,9})\s+([0-9]{1,9})", next(lines, (0, ""))[1])
    if not counts:
        return False
    rows = 0
    for _, content in islice(lines, int(counts[1])):
        if len(words := content.split()) != 3 or words[0] != str(rows):
            return False
        rows += 1
    return rows > 1 and rows + sum(1 for _ in lines) != int(counts[2])


def read_inet(text: Text) -> nx.Graph:
    """Read Inet's format. A link's third number is its length, and is taken as its weight."""
    line, counts = next(lines := text.lines())
    node_count, link_count = map(int, counts.split())
    check_count(text, line, node_count)
    rows = [(line, content.split()) for line, content in lines]
    nodes, links = rows[:node_count], rows[node_count:]
    _check_rows(text, nodes, node_count, "nodes", "ID X Y")
    _check_rows(text, links, link_count, "links", "SOURCE TARGET WEIGHT")
    builder = _on_a_plane(text, nodes)
    for line, (one, other, weight, *_) in links:
        builder.add_link(line, one, other, {"weight": weight})
    return builder.finish()


def read_brite(text: Text) -> nx.Graph:
    """Read BRITE's format, in ms and Mbit/s. Links between autonomous systems have -1 for a delay."""
    (nodes, node_count), (links, link_count) = _sections(text, r"(nodes|edges):\s*\(\s*([0-9]{1,9})\s*\):?")
    _check_rows(text, nodes, node_count, "nodes", "ID X Y")
    _check_rows(text, links, link_count, "links", "ID SOURCE TARGET LENGTH DELAY BANDWIDTH")
    builder = _on_a_plane(text, nodes)
    measures = [
        [text.number(line, "a delay or a bandwidth", w, -math.inf) for w in words[4:6]] for line, words in links
    ]
    if by_length := any(delay < 0 for delay, _ in measures):
        text.warn(None, "some links have no delay, so all weigh their length")
    for (line, words), (delay, bandwidth) in zip(links, measures, strict=True):
        link = {
            "weight": words[3] if by_length else None,
            "delay_ms": delay if delay >= 0 else None,
            "capacity_mbps": bandwidth if bandwidth > 0 else None,
        }
        builder.add_link(line, words[1], words[2], link)
    return builder.finish()


def read_repetita(text: Text) -> nx.Graph:
    """Read REPETITA's format, in microseconds and kbit/s. Links name nodes by their positions, from 0."""
    (nodes, node_count), (links, link_count) = _sections(text, r"(nodes|edges)(?:\s+([0-9]{1,9}))?")
    for rows, count, kind, header in (
        (nodes, node_count, "nodes", "label x y"),
        (links, link_count, "links", "label src dest weight bw delay"),
    ):
        line, words = rows.pop(0) if rows else (None, [])
        if " ".join(words).lower() != header:
            raise text.error(line, f"REPETITA's {kind} start with the line {header!r}")
        _check_rows(text, rows, count, kind, header.upper())
    builder = GraphBuilder(text, declared_nodes=True)
    placed = len({tuple(words[-2:]) for _, words in nodes}) > 1  # files without coordinates have 0 0 throughout
    for place, (line, (*label, x, y)) in enumerate(nodes):
        builder.add_node(line, place, {"label": " ".join(label)} | ({"longitude": x, "latitude": y} if placed else {}))
    for line, (*_, one, other, weight, kbps, us) in links:
        delay, capacity = text.number(line, "delay", us) / 1000, text.number(line, "bw", kbps) / 1000 or None
        builder.add_link(line, one, other, {"weight": weight, "delay_ms": delay, "capacity_mbps": capacity})
    return builder.finish()


def _sections(text: Text, heading: str) -> list[tuple[Rows, int | None]]:
    """The rows of nodes and of links, each with the count that its heading gives."""
    sections: dict[str, tuple[Rows, int | None]] = {}
    pattern, rows = re.compile(heading, re.IGNORECASE), Rows()
    for line, content in text.lines():
        if not (found := pattern.fullmatch(content)):
            rows.append((line, content.split()))
            continue
        if (name := found[1].lower()) in sections:
            raise text.error(line, f"there is a second section of {name}")
        sections[name] = rows, count = [], int(found[2]) if found[2] else None
        if name == "nodes":
            check_count(text, line, count or 0)
    if len(sections) < 2:
        raise text.error(None, "it lacks its section of nodes or of edges: is the file cut off?")
    return [sections["nodes"], sections["edges"]]


def _check_rows(text: Text, rows: Rows, count: int | None, kind: str, form: str) -> None:
    for line, words in rows:
        if len(words) < len(form.split()):
            raise text.error(line, f"each of the {kind} needs {form}: is the file cut off?")
    if count not in (None, len(rows)):
        raise text.error(None, f"it announces {count} {kind} and has {len(rows)}: is the file cut off?")


def _on_a_plane(text: Text, nodes: Rows) -> GraphBuilder:
    builder = GraphBuilder(text, declared_nodes=True)
    builder.graph.graph["plane"] = True
    for line, (node, x, y, *_) in nodes:
        builder.add_node(line, node, {"longitude": x, "latitude": y})
    return builder
