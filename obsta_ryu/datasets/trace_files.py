"""Load a trace from CSV events, CSV sessions, or SNDlib demand matrices."""

from collections.abc import Mapping
from pathlib import Path

import networkx as nx

from obsta_ryu.datasets import events, sndlib
from obsta_ryu.datasets.demands import is_collection, read_demands
from obsta_ryu.datasets.nodes import NodeFinder
from obsta_ryu.datasets.placement import Audience, Destinations, Names, place
from obsta_ryu.datasets.sessions import find_log, read_sessions
from obsta_ryu.datasets.table import Table, find_table
from obsta_ryu.datasets.text import read_text
from obsta_ryu.datasets.trace import PAPER_SLOTS, Trace
from obsta_ryu.errors import InputError


class TraceFile:
    """A trace that is read once, and can then be placed on any network with any seed."""

    def __init__(
        self,
        path: str | Path,
        *,
        slots: int | None = None,
        slot_seconds: float | None = None,
        slot_events: int | None = None,
        day: str | None = None,
        columns: Mapping[str, str] | None = None,
        stream: str | None = None,
    ) -> None:
        self.source: str | None = None  # the node that a recording names
        self.streams = 1  # how many a recording has
        self._slots = slots
        self._warned = False

        def refuse(kind: str, **options: object) -> None:
            for name in filter(options.get, options):
                raise InputError(f"{path}: --{name.replace('_', '-')} is not for a trace of {kind}")

        if is_collection(Path(path)):
            refuse("demands", slot_seconds=slot_seconds, slot_events=slot_events, columns=columns, stream=stream)
            self._audience = read_demands(Path(path), slots or PAPER_SLOTS, day)
            return
        text = read_text(path)
        if sndlib.is_native(text) or "<demands" in text.content:
            raise text.error(None, "this is one SNDlib file: a trace is a folder or an archive of demand matrices")
        if not columns and (table := find_table(text, events.REQUIRED)):
            refuse("events", day=day, slot_events=slot_events)
            self._audience = self._events(table, slot_seconds, stream)
        elif log := find_log(text, columns or {}):
            refuse("sessions", day=day, stream=stream)
            self._audience = read_sessions(*log, slots or PAPER_SLOTS, slot_seconds, slot_events)
        else:
            forms = "slot, node, event or node, start, end: `--columns` names those of a log of viewers"
            raise text.error(1, f"found no header with the columns {forms}")

    def _events(self, table: Table, slot_seconds: float | None, stream: str | None) -> Audience:
        rows, profiles = events.read_events(table, slot_seconds)
        names = list(dict.fromkeys(row.stream for row in rows))
        if stream is not None:
            chosen = [stream] if stream in names else [name for name in names if name.partition("/")[2] == stream]
            if len(chosen) != 1:
                known = ", ".join(chosen or names) or "unnamed"
                raise table.text.error(None, f"{stream!r} is not just one of its streams, which are {known}")
            self._slots = self._slots or max(row.slot for row in rows)
            rows, names = [row for row in rows if row.stream == chosen[0]], chosen
        if profiles:
            self.source, self.streams = profiles[names[0]][1][events.SOURCE], len(names)
        elif len(names) > 1:
            table.text.warn(None, "without a file of streams, all its rows are taken as those of one")
        lines: dict[str, int | None] = {}
        for row in rows:
            lines.setdefault(row.name, row.line)
        return Audience(table.text, Names.NODES, lines, lambda nodes: events.trace_of(rows, nodes))

    def on(self, graph: nx.Graph, source: str, placement: str | None = None, seed: int = 0) -> Trace:
        if self.streams > 1:
            raise self._audience.text.error(None, f"it is a recording of {self.streams} streams: choose one")
        if self._audience.kind is Names.NODES and placement:
            raise self._audience.text.error(None, "placement is for sessions and demands, and not for events")
        destinations = Destinations(source, NodeFinder(graph), nx.node_connected_component(graph, source))
        nodes = place(self._audience, destinations, placement, seed, warn=not self._warned)
        trace, self._warned = self._audience.trace(nodes), True
        return Trace(trace.changes, self._slots or trace.slots)


def load_trace(
    path: str | Path,
    graph: nx.Graph,
    source: str,
    *,
    slots: int | None = None,
    slot_seconds: float | None = None,
    slot_events: int | None = None,
    day: str | None = None,
    columns: Mapping[str, str] | None = None,
    stream: str | None = None,
    placement: str | None = None,
    seed: int = 0,
) -> Trace:
    """Read a trace, with the flags of `obsta simulate`. `slots` cuts it short or lets its last group stay."""
    file = TraceFile(
        path, slots=slots, slot_seconds=slot_seconds, slot_events=slot_events, day=day, columns=columns, stream=stream
    )
    return file.on(graph, source, placement, seed)
