"""Streams that share a network: from CSV files, or generated."""

import math
import random
from collections.abc import Collection, Hashable, Set
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.events import (
    KEEP_ORDER,
    PRIORITY,
    RATE,
    REQUIRED,
    SOURCE,
    STREAM,
    Event,
    is_recording,
    read_events,
    trace_of,
)
from obsta_ryu.datasets.fields import Field
from obsta_ryu.datasets.nodes import NodeFinder, default_source, natural_order
from obsta_ryu.datasets.placement import Destinations
from obsta_ryu.datasets.table import Table, find_table
from obsta_ryu.datasets.text import Text, read_text
from obsta_ryu.datasets.trace import PAPER_SLOTS, Trace
from obsta_ryu.datasets.trace_generators import generate_trace
from obsta_ryu.errors import InputError

UNKNOWN_RATE = 1.0  # Mbit/s, of a recorded stream that ended before it was measured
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
    path: str | Path,
    graph: nx.Graph,
    trace: str | Path | None = None,
    *,
    slots: int | None = None,
    slot_seconds: float | None = None,
) -> dict[str, Programme]:
    """Read streams, by name, and their members from the file `trace`. A recording can be either file, or both."""
    table, finder = _table(path, (STREAM, SOURCE, RATE)), NodeFinder(graph)
    if is_recording(table):
        events, profiles = read_events(table, slot_seconds)
        if unrated := [name for name, (line, row) in profiles.items() if not row[RATE]]:
            warning = f"{len(unrated)} of its streams, such as {unrated[0]}, have no rate"
            table.text.warn(None, f"{warning}, and count with {UNKNOWN_RATE:g} Mbit/s")
        streams = {name: _programme(table, line, row, finder) for name, (line, row) in profiles.items()}
        if trace is not None and Path(trace) == Path(path):
            return _with_traces(streams, table.text, events, graph, finder, slots)
    else:
        streams = {}
        for line, row in table.rows((STREAM, SOURCE, RATE, PRIORITY, KEEP_ORDER)):
            if not (name := node_name(row[STREAM])) or name in streams:
                cause = f"the stream {name!r} is declared twice" if name else "a stream has no name"
                raise table.text.error(line, cause)
            streams[name] = _programme(table, line, row, finder)
    if not streams:
        raise InputError(f"{path}: there are no rows under the header")
    if trace is None:
        return streams
    table = _table(trace, (*REQUIRED, STREAM))
    return _with_traces(streams, table.text, read_events(table, slot_seconds).rows, graph, finder, slots)


def _table(path: str | Path, fields: tuple[Field, ...]) -> Table:
    text = read_text(path)
    if table := find_table(text, fields):
        return table
    raise text.error(1, f"found no header with the columns {', '.join(field.name for field in fields)}")


def _programme(table: Table, line: int, row: dict[Field, str], finder: NodeFinder) -> Programme:
    error = table.text.error
    try:
        source = finder.find(node_name(row[SOURCE]))
    except InputError as unknown:
        raise error(line, str(unknown)) from None
    if not (mbps := table.quantity(line, row, RATE) if row[RATE] or not is_recording(table) else UNKNOWN_RATE):
        raise error(line, "mbps must be above 0")
    priority = table.text.number(line, "priority", row.get(PRIORITY, "").replace(",", ".") or 0, -math.inf)
    if not priority.is_integer():
        raise error(line, f"priority must be a whole number, not {row[PRIORITY]!r}")
    if (keep_order := _YES_OR_NO.get(row.get(KEEP_ORDER, "").lower())) is None:
        raise error(line, f"keep_order must be true or false, not {row[KEEP_ORDER]!r}")
    return Programme(source, mbps, (), int(priority), keep_order)


def _with_traces(
    streams: dict[str, Programme],
    text: Text,
    events: list[Event],
    graph: nx.Graph,
    finder: NodeFinder,
    slots: int | None,
) -> dict[str, Programme]:
    parts = {node: part for part in nx.connected_components(graph) for node in part}
    rows: dict[str, list[Event]] = {name: [] for name in streams}
    nodes = {}
    for event in events:
        if event.stream not in streams:
            raise text.error(event.line, f"the file of streams has no stream {event.stream!r}")
        source = str(streams[event.stream].source)
        nodes[event.name] = Destinations(source, finder, parts[source]).find(text, event.line, event.name)
        rows[event.stream].append(event)
    length = slots or max(event.slot for event in events)
    return {
        name: each._replace(trace=Trace(trace_of(rows[name], nodes).changes, length)) for name, each in streams.items()
    }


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
    """Make up streams with random sources, rates and members. A larger count adds to the same streams."""
    nodes = sorted(nx.node_connected_component(graph, default_source(graph)), key=natural_order)
    choose = random.Random(seed)
    streams = {
        f"tv{number}": Programme(choose.choice(nodes), choose.choice(RATES), (), int(choose.random() < URGENT_SHARE))
        for number in range(count)
    }
    return with_generated_traces(streams, graph, "churn", slots, None, seed)
