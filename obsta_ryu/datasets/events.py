"""Tables of joins and leaves: a researcher's, or the controller's recording."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.fields import SECONDS, Field
from obsta_ryu.datasets.table import Table
from obsta_ryu.datasets.times import read_time
from obsta_ryu.datasets.trace import MAX_SLOTS, Trace

SLOT, NODE, EVENT, STREAM = Field("slot"), Field("node"), Field("event"), Field("stream")
TIME, VERSION = Field("time", SECONDS), Field("obsta_version")
# A stream's profile: the columns of a file of streams, which a recording repeats in each row.
SOURCE, RATE = Field("source from src"), Field("mbps")
PRIORITY, KEEP_ORDER = Field("priority"), Field("keep_order")

REQUIRED = (SLOT, NODE, EVENT)
RECORDED = (*REQUIRED, STREAM, SOURCE, RATE, PRIORITY, KEEP_ORDER, TIME, VERSION)
RECORDING_VERSION = 1


class Event(NamedTuple):
    slot: int
    name: str
    joins: bool
    line: int
    stream: str


class Events(NamedTuple):
    rows: list[Event]
    profiles: dict[str, tuple[int, dict[Field, str]]]  # in a recording: the row that has each stream's highest rate


def is_recording(table: Table) -> bool:
    return table.column(VERSION) is not None


def read_events(table: Table, slot_seconds: float | None = None) -> Events:
    """Read a table's joins and leaves. With `slot_seconds`, the column of times decides their slots."""
    text, recording, events = table.text, is_recording(table), Events([], {})
    if slot_seconds and not table.column(TIME):
        raise text.error(None, "only sessions, and events with the column time, are cut into slots")
    for field in RECORDED if recording else ():
        if not table.column(field):
            raise text.error(table.header_line, f"a recording needs the column {field.name}")
    fields = RECORDED if recording else (*REQUIRED, STREAM, *[TIME] * bool(slot_seconds))
    moments, sources, peaks = list[float](), dict[str, str](), dict[str, float]()
    for line, row in table.rows(fields):
        stream = node_name(row.get(STREAM, ""))
        if recording:
            if table.quantity(line, row, VERSION) != RECORDING_VERSION:
                cause = f"its format has version {row[VERSION]}, and this release reads version {RECORDING_VERSION}"
                raise text.error(line, cause)
            if sources.setdefault(stream, row[SOURCE]) != row[SOURCE]:
                stream += f"@{row[SOURCE]}"  # a source that has moved starts another tree
            if (mbps := table.quantity(line, row, RATE) if row[RATE] else 0) > peaks.get(stream, -1):
                peaks[stream], events.profiles[stream] = mbps, (line, row)
        if (event := row[EVENT].lower()) not in ("join", "leave"):
            raise text.error(line, f"event must be join or leave, not {row[EVENT]!r}")
        if slot_seconds:
            moments.append(read_time(table, line, row, TIME)[0])
        slot = 0 if slot_seconds else _slot(table, line, row)
        events.rows.append(Event(slot, node_name(row[NODE]), event == "join", line, stream))
    if not events.rows:
        raise text.error(None, "there are no rows under the header")
    if slot_seconds:
        first = min(moments)
        if (max(moments) - first) / slot_seconds >= MAX_SLOTS:
            raise text.error(None, f"slots of {slot_seconds:g} s would be more than the limit of {MAX_SLOTS}")
        timed = sorted(zip(moments, events.rows, strict=True), key=lambda pair: pair[0])
        events.rows[:] = [row._replace(slot=int((time - first) / slot_seconds + 1e-9) + 1) for time, row in timed]
    return events


def _slot(table: Table, line: int, row: Mapping[Field, str]) -> int:
    slot = table.quantity(line, row, SLOT)
    if not (1 <= slot <= MAX_SLOTS and slot.is_integer()) or re.search(r"[.,]\d{3}$", row[SLOT]):
        raise table.text.error(line, f"slot must be a whole number from 1 to {MAX_SLOTS}, not {row[SLOT]!r}")
    return int(slot)


def trace_of(events: Iterable[Event], nodes: Mapping[str, str]) -> Trace:
    """The events as a trace. A node's events in one slot apply in order, or if the rows are not sorted, they cancel."""
    rows = [(each.slot, nodes[each.name], each.joins) for each in events]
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
