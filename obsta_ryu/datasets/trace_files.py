"""Traces from files: CSV events, CSV sessions, or SNDlib demand matrices."""

import logging
import math
import re
from collections import Counter, defaultdict
from datetime import datetime, timezone
from pathlib import Path

import networkx as nx

from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.demands import busy_nodes, is_collection
from obsta_ryu.datasets.nodes import NodeFinder, natural_order
from obsta_ryu.datasets.table import Table, find_table
from obsta_ryu.datasets.text import Text, read_text
from obsta_ryu.datasets.trace import MAX_SLOTS, PAPER_SLOTS, Trace
from obsta_ryu.errors import InputError

EVENT_COLUMNS, SESSION_COLUMNS = ("slot", "node", "event"), ("node", "start", "end")

log = logging.getLogger("obsta")


class Destinations:
    def __init__(self, graph: nx.Graph, source: str) -> None:
        self.source = source
        self.finder = NodeFinder(graph)
        self.reachable: set[str] = nx.node_connected_component(graph, source)

    def find(self, text: Text, line: int, cell: str) -> str:
        try:
            node = self.finder.find(node_name(cell))
        except InputError as error:
            raise text.error(line, str(error)) from None
        if node not in self.reachable:
            raise text.error(line, f"{cell!r} cannot be reached from the source, {self.source}")
        return node


def load_trace(
    path: str | Path,
    graph: nx.Graph,
    source: str,
    *,
    slots: int | None = None,
    slot_seconds: float | None = None,
    slot_events: int | None = None,
) -> Trace:
    """`slots` cuts a trace short or lets its last group stay. The other two say how sessions become slots."""
    destinations, text = Destinations(graph, source), None if is_collection(Path(path)) else read_text(path)
    if text and (table := find_table(text, SESSION_COLUMNS)):
        trace = _sessions(table, destinations, slots or PAPER_SLOTS, slot_seconds, slot_events)
    elif slot_seconds or slot_events:
        raise InputError(f"{path}: only sessions, with the columns node, start and end, are cut into slots")
    elif text is None:
        trace = _demands(Path(path), destinations, slots or PAPER_SLOTS)
    elif table := find_table(text, EVENT_COLUMNS):
        trace = _events(table, destinations)
    else:
        raise text.error(1, "found no header with the columns slot, node, event or node, start, end")
    if not trace.changes:
        raise InputError(f"{path}: there are no rows under the header")
    return Trace(trace.changes, slots or trace.slots)


def _events(table: Table, destinations: Destinations) -> Trace:
    if "stream" in table.columns:
        log.warning("%s: without a file of streams, all its rows are taken as those of one", table.text.name)
    return trace_of([read_event(table, line, row, destinations) for line, row in table.rows(EVENT_COLUMNS)])


def read_event(table: Table, line: int, row: dict[str, str], destinations: Destinations) -> tuple[int, str, bool]:
    """The slot, the node, and whether it joins."""
    text, slot, event = table.text, table.number(line, row, "slot"), row["event"].lower()
    if not (1 <= slot <= MAX_SLOTS and slot.is_integer()) or re.search(r"[.,]\d{3}$", row["slot"]):
        raise text.error(line, f"slot must be a whole number from 1 to {MAX_SLOTS}, not {row['slot']!r}")
    if event not in ("join", "leave"):
        raise text.error(line, f"event must be join or leave, not {row['event']!r}")
    return int(slot), destinations.find(text, line, row["node"]), event == "join"


def trace_of(rows: list[tuple[int, str, bool]]) -> Trace:
    """A node's events in one slot apply in their order. If the rows are not sorted, joins and leaves cancel."""
    changes: defaultdict[int, dict[str, bool]] = defaultdict(dict)
    balance: Counter[tuple[int, str]] = Counter()
    for slot, node, joins in rows:
        changes[slot][node] = joins
        balance[slot, node] += 1 if joins else -1
    if rows != sorted(rows, key=lambda row: row[0]):
        for (slot, node), surplus in balance.items():
            changes[slot][node] = surplus > 0
            if not surplus:
                del changes[slot][node]
    return Trace(dict(changes), max(changes, default=0))


def _time(table: Table, line: int, row: dict[str, str], column: str) -> tuple[float, str]:
    """Seconds, and the notation that they were in."""
    cell = row[column]
    if clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", cell):
        return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3] or 0), "times of day"
    if not re.search(r"\d[-/:]\d|\.\d+\.", cell):
        return table.number(line, row, column), "seconds"
    try:
        moment = datetime.fromisoformat(re.sub(r"(?i)\s*(Z|UTC)$", "+00:00", cell))
    except ValueError:
        raise table.text.error(line, f"write {column} {cell!r} as seconds, or as YYYY-MM-DD HH:MM:SS") from None
    notation = "timestamps with a zone" if moment.tzinfo else "timestamps without a zone"
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp(), notation


def _sessions(table: Table, destinations: Destinations, slots: int, seconds: float | None, events: int | None) -> Trace:
    """A session with no end lasts to the end of the trace."""
    sessions, notations = [], set()
    for line, row in table.rows(SESSION_COLUMNS):
        start, notation = _time(table, line, row, "start")
        end, other = _time(table, line, row, "end") if row["end"] else (math.inf, notation)
        notations |= {notation, other}
        if len(notations) > 1:
            raise table.text.error(line, f"the file mixes {' and '.join(sorted(notations))}")
        if end < start:
            raise table.text.error(line, "the session ends before it starts")
        sessions.append((destinations.find(table.text, line, row["node"]), start, end))
    if not sessions:
        return Trace({}, 0)
    if events:
        return Trace.of_events([event for _, event in _joins_and_leaves(sessions)], events)
    times = [time for _, *span in sessions for time in span if time < math.inf]
    first, length = min(times), seconds or (max(times) - min(times)) / slots or 1
    if (max(times) - first) / length > MAX_SLOTS:
        raise table.text.error(None, f"slots of {length:g} s would be more than the limit of {MAX_SLOTS}")
    spans = []  # a node is a member in every slot that its session touches
    for node, start, end in sessions:
        joins = math.floor((start - first) / length + 1e-9) + 1
        leaves = max(math.ceil((end - first) / length - 1e-9), joins) + 1 if end < math.inf else end
        spans.append((node, float(joins), leaves))
    changes: defaultdict[int, dict[str, bool]] = defaultdict(dict)
    for slot, (node, member) in _joins_and_leaves(spans):
        changes[int(slot)][node] = member
    last = max(int(joins if leaves == math.inf else leaves - 1) for _, joins, leaves in spans)
    return Trace(dict(changes), last if seconds else slots)


def _joins_and_leaves(sessions: list[tuple[str, float, float]]) -> list[tuple[float, tuple[str, bool]]]:
    """In order of time. Sessions of one node that overlap or touch are one."""
    edges = [(start, False, node) for node, start, _ in sessions]
    edges += [(end, True, node) for node, _, end in sessions if end < math.inf]
    running: Counter[str] = Counter()
    events = []
    for time, ends, node in sorted(edges):
        running[node] += -1 if ends else 1
        if running[node] == (0 if ends else 1):
            events.append((time, (node, not ends)))
    return events


def _demands(path: Path, destinations: Destinations, slots: int) -> Trace:
    names, sets = busy_nodes(path, slots)
    try:
        nodes = {name: destinations.finder.find(name) for name in names}
    except InputError:
        log.info("%s is from another network, so its nodes are mapped in order of their names", path)
        ours = sorted(destinations.reachable, key=natural_order)
        nodes = {name: ours[place % len(ours)] for place, name in enumerate(names)}
    if stranded := set(nodes.values()) - destinations.reachable:
        raise InputError(f"{path}: {min(stranded)!r} cannot be reached from the source, {destinations.source}")
    return Trace.of_sets({nodes[name] for name in members} for members in sets)
