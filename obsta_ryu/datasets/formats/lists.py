"""Lists of links: CSV and edge lists. Almost any text would parse as an edge list, so that reader checks much."""

import ast
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, dropwhile, islice
from operator import itemgetter
from typing import Any

import networkx as nx

from obsta_ryu.datasets.builder import MAX_NODES, GraphBuilder, check_count
from obsta_ryu.datasets.fields import plain
from obsta_ryu.datasets.links import DELAY, FIELDS, SOURCE, TARGET, WEIGHT
from obsta_ryu.datasets.table import Table
from obsta_ryu.datasets.text import Text

Rows = list[tuple[int, list[str]]]  # line numbers and words

_NO_LIST = "not a known format, nor an edge list with SOURCE TARGET [WEIGHT] on each line"
_ENDS = re.compile(r"(?m)^[ \t]*([^\s#%][^\s#]*)[ \t]+([^\s#]+)")
_NO_NAME = re.compile(r"[\W_]+|.*[,;=]|[^:]*:")
_PAIR = re.compile(r"\w\s*([,;|=]|->|--)")


def read_csv(table: Table) -> nx.Graph:
    text, columns = table.text, table.columns
    if not (table.column(WEIGHT) or table.column(DELAY)):
        for name in filter(re.compile("weig|wieg|delay|loss").match, columns):
            raise text.error(table.header_line, f"the column {name!r} needs weight or delay_ms")
    needed = [column.name for field in (SOURCE, TARGET, *FIELDS) if (column := table.column(field))]
    one, other = map(columns.index, needed[:2])
    rest = {place: name or f"column {place + 1}" for place, name in enumerate(columns) if place not in (one, other)}
    if not columns[0]:
        del rest[0]  # the row numbers of pandas and R
    _count_nodes(text, map(itemgetter(one, other), map(itemgetter(1), table.cells(needed))))
    builder = GraphBuilder(text, declared_nodes=False, number=table.number)
    for line, cells in table.cells(needed):
        builder.add_link(line, cells[one], cells[other], {rest[at]: c for at, c in enumerate(cells) if at in rest})
    return builder.finish()


def read_edge_list(text: Text) -> nx.Graph:
    _count_nodes(text, dropwhile(_is_header, map(re.Match.groups, _ENDS.finditer(text.content))))
    rows = list(_rows(text))
    _refuse_other_text(text, rows)
    header = _commented_header(text, rows)
    nodes = {name for _, words in rows if not _is_header(words) for name in words[:2]}
    if headers := [words for _, words in rows if _is_header(words) and nodes.isdisjoint(words[:2])]:
        header, rows = headers[0], [(line, words) for line, words in rows if words != headers[0]]
    elif len(rows) > 1 and _starts_with_header(text, rows):
        rows.pop(0)
    names = [plain(word) for word in header[2:]] or [WEIGHT.name]
    if len(names) == 1 and not any(field.among(names) for field in FIELDS):
        text.warn(None, f"the column {names[0]!r} is taken as the weight")
        names = [WEIGHT.name]
    _warn_if_disjoint(text, rows)
    builder = GraphBuilder(text, declared_nodes=False)
    for line, (one, other, *values) in rows:
        if values and values[0].startswith("{"):
            attributes = _networkx_attributes(text, line, " ".join(values))
        elif len(values) in (0, len(names)):
            attributes = dict(zip(names, values, strict=False))
        else:
            raise text.error(line, _NO_LIST)
        builder.add_link(line, one, other, attributes)
    return builder.finish()


def _count_nodes(text: Text, links: Iterable[Sequence[str]]) -> None:
    """Refuse too many nodes before time and memory go into a graph."""
    if text.content.count("\n") >= MAX_NODES // 2:
        ends, names = chain.from_iterable(links), set[str]()
        while some := list(islice(ends, 10_000)):
            names.update(some)
            check_count(text, None, len(names))


def _rows(text: Text) -> Iterator[tuple[int, list[str]]]:
    for line, content in text.lines():
        if not content.startswith("%"):
            if len(words := content.split()) < 2:
                raise text.error(line, _NO_LIST)
            yield line, words


def _is_header(words: Sequence[str]) -> bool:
    """Whether a row looks like a header. It may still be a link between nodes that are called src and dst."""
    if words[0][-1].isdigit() or not (SOURCE.among([words[0].lower()]) and TARGET.among([words[1].lower()])):
        return False
    return not any(word[0].isdigit() or word[0] == "{" for word in words[2:])


def _commented_header(text: Text, rows: Rows) -> list[str]:
    """The last comment above the first row that names as many columns as that has."""
    header: list[str] = []
    for _, content in zip(range(rows[0][0] - 1 if rows else 0), io.StringIO(text.content), strict=False):
        if len(words := content.lstrip("#% \t").split()) == len(rows[0][1]) and _is_header(words):
            header = words
    return header


def _starts_with_header(text: Text, rows: Rows) -> bool:
    """Whether the first row is a header: two counts, or names of its own above nodes that are all numbers."""
    (line, first), links = rows[0], len(rows) - 1
    nodes = {name for _, words in rows[1:] for name in words[:2]}
    numbered, shown = all(re.fullmatch("[0-9]{1,18}", name) for name in nodes), repr(" ".join(first))
    if len(first) == 2 and all(re.fullmatch("[0-9]{1,9}", word) for word in first):
        node_count, link_count = map(int, first)
        fits = len(nodes) <= node_count < 2 * len(nodes) and (not numbered or max(map(int, nodes)) <= node_count)
        if fits and link_count == links:
            unused = f"; {node_count - len(nodes)} nodes have no link, and are left out" * (len(nodes) < node_count)
            text.warn(line, f"{shown} is taken as the counts of nodes and links, and not as a link{unused}")
            return True
        if node_count >= len(nodes) and link_count >= max(node_count - 1, links):
            text.warn(line, f"{shown} is taken as a link, since {links} links follow and not {link_count}")
            return False
    if nodes.isdisjoint(first[:2]):
        if numbered and all(re.fullmatch(r"[^\W\d]\w*", word) for word in first):
            text.warn(line, f"{shown} is taken as a header")
            return True
        text.warn(line, f"{shown} is taken as a link, though no other line names its nodes: is it a header?")
    return False


def _refuse_other_text(text: Text, rows: Rows) -> None:
    """Refuse settings, arrows, and lists with both ends in one column. A name may have a comma, as Rocketfuel's do."""
    for line, words in rows:
        for word in filter(_NO_NAME.fullmatch, words[:2]):
            raise text.error(line, f"{word!r} is no node's name: {_NO_LIST}")
    body = rows[1:] or rows
    if body and all(_PAIR.search(words[0]) and not _PAIR.search(words[1]) for _, words in body):
        raise text.error(body[0][0], f"its first column holds pairs, such as {body[0][1][0]!r}: {_NO_LIST}")


def _warn_if_disjoint(text: Text, rows: Rows) -> None:
    """Warn if the first two columns share no node, as when a table of names and values is read as links."""
    sources, targets = ({words[end] for _, words in rows} for end in (0, 1))
    if len(rows) > 1 and sources.isdisjoint(targets):
        numeric = [all(re.fullmatch(r"[-+]?[\d.,]+", name) for name in names) for names in (sources, targets)]
        if numeric[0] != numeric[1] or len(rows) == len(sources) == len(targets):
            text.warn(None, "it is read as an edge list, but its first two columns have no node in common")


def _networkx_attributes(text: Text, line: int, written: str) -> dict[str, Any]:
    try:
        return {str(name): value for name, value in ast.literal_eval(written).items()}
    except (AttributeError, MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        raise text.error(line, "what follows the link is no dictionary of plain values") from None
