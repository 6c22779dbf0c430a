"""Read a log of viewing sessions as a trace."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from obsta_ryu.datasets import times
from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.fields import SECONDS, Field
from obsta_ryu.datasets.placement import Audience, Names
from obsta_ryu.datasets.table import Table, find_table
from obsta_ryu.datasets.text import Text
from obsta_ryu.datasets.trace import MAX_SLOTS, Trace
from obsta_ryu.errors import InputError

Session = tuple[str, float, float]  # who, from when and until when


class Log(NamedTuple):
    """The columns of a log. It needs one of the first two, a start, and one of the last two."""

    node: Field = Field("node node_id switch city town site pop location place region")
    viewer: Field = Field("viewer viewer_id user user_id client client_id subscriber subscriber_id device_id ip id")
    start: Field = Field(
        "start start_time started started_at begin from joined joined_at join_time timestamp time", SECONDS
    )
    end: Field = Field("end end_time ended ended_at stop stop_time to until left left_at leave_time", SECONDS)
    duration: Field = Field("duration length watch_time", SECONDS)


def find_log(text: Text, columns: Mapping[str, str]) -> tuple[Table, list[Field], Names] | None:
    """Find a log's table, its fields (who, start, and end or duration), and what kind of names it has."""
    for role in columns.keys() - Log._fields:
        raise InputError(f"columns: {role!r} is none of {', '.join(Log._fields)}")
    log = Log(**{role: getattr(Log(), role).called(name) for role, name in columns.items()})

    def choices(*roles: str) -> list[Field]:
        return [getattr(log, role) for role in [role for role in roles if role in columns] or roles]

    for who in choices("node", "viewer"):
        for until in choices("end", "duration"):
            if table := find_table(text, fields := [who, log.start, until]):
                return table, fields, Names.PLACES if who is log.node else Names.VIEWERS
    if columns:
        wanted = ", ".join(map(repr, columns.values()))
        raise text.error(
            1, f"found no header with {wanted}, among a node or a viewer, a start, and an end or a duration"
        )
    return None


def read_sessions(
    table: Table, fields: list[Field], kind: Names, slots: int, seconds: float | None, events: int | None
) -> Audience:
    """Read a log's rows. A session with no end lasts to the end of the trace."""
    text, (who, begin, until) = table.text, fields
    lasting, lines = until.name == "duration", dict[str, int | None]()
    rows: list[tuple[str, float, float]] = []  # with the end or the duration
    notations, bare = set[str](), dict.fromkeys((begin, until), True)
    for line, row in table.rows(fields):
        if not (name := node_name(row[who])):
            raise text.error(line, f"the {who.name} is missing")
        start, notation = times.read_time(table, line, row, begin)
        last, other = math.inf, notation
        if row[until] and lasting:
            last = times.read_duration(table, line, row, until)
        elif row[until]:
            last, other = times.read_time(table, line, row, until)
        notations |= {notation, other}
        if len(notations) > 1:
            raise text.error(line, f"the file mixes {' and '.join(sorted(notations))}")
        if last < start and not lasting:
            advice = ": past midnight, write 24:15 or add the dates" * (notation == "times of day")
            raise text.error(line, f"the session ends before it starts{advice}")
        bare = {field: was and not times.has_unit(table, row, field) for field, was in bare.items()}
        lines.setdefault(name, line)
        rows.append((name, start, last))
    if not rows:
        raise text.error(None, "there are no rows under the header")
    unit = 1.0
    if notations == {times.NUMBERS} and bare[begin] and (lasting or bare[until]):
        lengths = [] if lasting else [end - start for _, start, end in rows if end < math.inf]
        unit = times.unit_of(table, [start for _, start, _ in rows], lengths)
    if lasting and bare[until]:
        text.warn(None, "its durations are taken as seconds; a column's name can give another unit, as in duration_min")

    def seconds_of(time: float) -> float:
        """Convert a time. A spreadsheet's days are rounded to seconds, or they could reach into the next slot."""
        return round(time * unit, 0) if unit > 1 else time * unit

    sessions = [
        (name, seconds_of(start), seconds_of(start) + last if lasting else seconds_of(last))
        for name, start, last in rows
    ]

    def trace(nodes: Mapping[str, str]) -> Trace:
        placed = [(nodes[name], start, end) for name, start, end in sessions]
        if events:
            return Trace.of_events([event for _, event in _joins_and_leaves(placed)], events)
        return _cut(text, placed, slots, seconds)

    return Audience(text, kind, lines, trace)


def _cut(text: Text, sessions: list[Session], slots: int, seconds: float | None) -> Trace:
    """Cut sessions into slots. A node is a member in every slot that one of its sessions touches."""
    moments = [time for _, *span in sessions for time in span if time < math.inf]
    first, whole = min(moments), max(moments) - min(moments)
    length = seconds or whole / slots or 1
    if whole / length > MAX_SLOTS:
        raise text.error(None, f"slots of {length:g} s would be more than the limit of {MAX_SLOTS}")
    if seconds and 0 < whole < seconds:
        text.warn(None, f"its times span {whole:g} s, which is less than one slot: are they in another unit?")
    spans = []
    for node, start, end in sessions:
        joins = math.floor((start - first) / length + 1e-9) + 1
        leaves = max(math.ceil((end - first) / length - 1e-9), joins) + 1 if end < math.inf else end
        spans.append((node, float(joins), leaves))
    changes: defaultdict[int, dict[str, bool]] = defaultdict(dict)
    for slot, (node, member) in _joins_and_leaves(spans):
        changes[int(slot)][node] = member
    last = max(int(joins if leaves == math.inf else leaves - 1) for _, joins, leaves in spans)
    return Trace(dict(changes), last if seconds else slots)


def _joins_and_leaves(sessions: list[Session]) -> list[tuple[float, tuple[str, bool]]]:
    """The sessions' joins and leaves, in order of time. A node's sessions merge if they overlap or touch."""
    edges = [(start, False, node) for node, start, _ in sessions]
    edges += [(end, True, node) for node, _, end in sessions if end < math.inf]
    running: Counter[str] = Counter()
    events = []
    for time, ends, node in sorted(edges):
        running[node] += -1 if ends else 1
        if running[node] == (0 if ends else 1):
            events.append((time, (node, not ends)))
    return events
