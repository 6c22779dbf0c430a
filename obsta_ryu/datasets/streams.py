"""Streams that share a network: from CSV files, or generated."""

import math
import random
from collections.abc import Collection, Hashable, Set
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.nodes import NodeFinder, default_source, natural_order
from obsta_ryu.datasets.table import Table, find_table
from obsta_ryu.datasets.text import read_text
from obsta_ryu.datasets.trace import PAPER_SLOTS, Trace
from obsta_ryu.datasets.trace_files import EVENT_COLUMNS, Destinations, read_event, trace_of
from obsta_ryu.datasets.trace_generators import generate_trace
from obsta_ryu.errors import InputError

COLUMNS = ("stream", "source", "mbps")
RATES = (4.0, 8.0, 8.0, 25.0)  # Mbit/s, of generated streams: television in three qualities
URGENT_SHARE = 0.2  # of them, which have priority 1
AUDIENCE = 8  # nodes, at the peak of a generated trace

_YES_OR_NO = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0", ""), False)


class Programme(NamedTuple):
    """One stream of a simulation."""

    source: Hashable
    mbps: float
    trace: Collection[Set[Any]]  # its members in each slot
    priority: int = 0
    keep_order: bool = False


def load_streams(
    path: str | Path, graph: nx.Graph, trace: str | Path | None = None, *, slots: int | None = None
) -> dict[str, Programme]:
    """By name. Without the file `trace`, they have no members."""
    table, streams, finder = _table(path, COLUMNS), dict[str, Programme](), NodeFinder(graph)
    for line, row in table.rows((*COLUMNS, "priority", "keep_order")):
        name, error = node_name(row["stream"]), table.text.error
        if not name or name in streams:
            raise error(line, f"the stream {name!r} is declared twice" if name else "a stream has no name")
        try:
            source = finder.find(node_name(row["source"]))
        except InputError as unknown:
            raise error(line, str(unknown)) from None
        if not (mbps := table.number(line, row, "mbps")):
            raise error(line, "mbps must be above 0")
        priority = table.text.number(line, "priority", row.get("priority", "").replace(",", ".") or 0, -math.inf)
        if not priority.is_integer():
            raise error(line, f"priority must be a whole number, not {row['priority']!r}")
        if (keep_order := _YES_OR_NO.get(row.get("keep_order", "").lower())) is None:
            raise error(line, f"keep_order must be true or false, not {row['keep_order']!r}")
        streams[name] = Programme(source, mbps, (), int(priority), keep_order)
    if not streams:
        raise InputError(f"{path}: there are no rows under the header")
    return streams if trace is None else _with_traces(streams, trace, graph, slots)


def _table(path: str | Path, columns: tuple[str, ...]) -> Table:
    text = read_text(path)
    if table := find_table(text, columns):
        return table
    raise text.error(1, f"found no header with the columns {', '.join(columns)}")


def _with_traces(
    streams: dict[str, Programme], path: str | Path, graph: nx.Graph, slots: int | None
) -> dict[str, Programme]:
    table = _table(path, (*EVENT_COLUMNS, "stream"))
    destinations = {source: Destinations(graph, str(source)) for source in {each.source for each in streams.values()}}
    rows: dict[str, list[tuple[int, str, bool]]] = {name: [] for name in streams}
    for line, row in table.rows((*EVENT_COLUMNS, "stream")):
        if (name := node_name(row["stream"])) not in streams:
            raise table.text.error(line, f"the file of streams has no stream {name!r}")
        rows[name].append(read_event(table, line, row, destinations[streams[name].source]))
    if not any(rows.values()):
        raise InputError(f"{path}: there are no rows under the header")
    length = slots or max(slot for events in rows.values() for slot, *_ in events)
    return {name: each._replace(trace=Trace(trace_of(rows[name]).changes, length)) for name, each in streams.items()}


def with_generated_traces(
    streams: dict[str, Programme], graph: nx.Graph, pattern: str, slots: int, size: int | None, seed: int
) -> dict[str, Programme]:
    choose, traced = random.Random(seed), {}
    for name, stream in streams.items():
        source = str(stream.source)
        peak = size or min(AUDIENCE, len(nx.node_connected_component(graph, source)) - 1)
        trace = generate_trace(graph, source, pattern, slots=slots, size=peak, seed=choose.getrandbits(32))
        traced[name] = stream._replace(trace=trace)
    return traced


def generate_streams(graph: nx.Graph, count: int, *, slots: int = PAPER_SLOTS, seed: int = 0) -> dict[str, Programme]:
    """With random sources and rates, and members that come and go. A larger count adds to the same streams."""
    nodes, choose = (
        sorted(nx.node_connected_component(graph, default_source(graph)), key=natural_order),
        random.Random(seed),
    )
    streams = {
        f"tv{number}": Programme(choose.choice(nodes), choose.choice(RATES), (), int(choose.random() < URGENT_SHARE))
        for number in range(count)
    }
    return with_generated_traces(streams, graph, "churn", slots, None, seed)
