"""Choose the reader for a topology file, by its content and not by its name."""

import re
from collections.abc import Callable
from itertools import islice

import networkx as nx

from obsta_ryu.datasets import sndlib
from obsta_ryu.datasets.formats import attributed, lists, sectioned
from obsta_ryu.datasets.links import SOURCE, TARGET
from obsta_ryu.datasets.markup import parse_xml
from obsta_ryu.datasets.table import find_table
from obsta_ryu.datasets.text import Text
from obsta_ryu.errors import InputError

# No pattern may match a run of empty lines from each of its lines, or a search takes quadratic time.
_READERS: list[tuple[str, Callable[[Text], nx.Graph]]] = [
    (r"(?im)^[ \t]*SECTION\s+Graph", sectioned.read_steinlib),
    (attributed.GML_START.pattern, attributed.read_gml),
    (r"(?im)^[ \t]*Nodes:[ \t]*\([ \t]*\d", sectioned.read_brite),
    (r"(?im)^[ \t]*label\s+src\s+dest\b", sectioned.read_repetita),
]
_DOT = re.compile(r'(?im)^[ \t]*(strict\s+)?(di)?graph(\s+("[^"\n]*"|\w+))?\s*\{')
_YAML = re.compile(r"""---|%YAML|- |["']?[\w-]+["']?:(\s|$)""")


def read_graph(text: Text) -> nx.Graph:
    start = text.content.lstrip()[:1]
    if start == "<":
        root = parse_xml(text)
        if root.tag == "gexf":
            raise _not_read(text, "GEXF")
        if root.tag == "graphml":
            return attributed.read_graphml(text, root)
        return sectioned.read_sndlib(text, sndlib.from_xml(text, root))
    if start in "{[":
        return attributed.read_json(text)
    if sndlib.is_native(text):
        return sectioned.read_sndlib(text, sndlib.from_native(text))
    if _DOT.search(text.content):
        raise _not_read(text, "Graphviz's DOT")
    for pattern, read in _READERS:
        if re.search(pattern, text.content):
            return read(text)
    # With tabs, `src dst 5` is a link between two nodes of those names.
    if (table := find_table(text, (SOURCE, TARGET))) and not re.fullmatch(r"[\d_]+", "".join(table.columns[2:])):
        return lists.read_csv(table)
    if re.search(r"\.[ct]sv(\.gz)?$", text.name, re.IGNORECASE):
        raise text.error(1, "found no header with the columns source and target")
    for _, first in islice(text.lines(), 1):
        if _YAML.match(first):
            raise _not_read(text, "YAML")
        if first.lower().startswith(("*vertices", "*network")):
            raise _not_read(text, "Pajek's NET")
    return sectioned.read_inet(text) if sectioned.is_inet(text) else lists.read_edge_list(text)


def _not_read(text: Text, name: str) -> InputError:
    return text.error(None, f"this is {name}, a format that is not read: save it as GraphML, GML, JSON or CSV")
