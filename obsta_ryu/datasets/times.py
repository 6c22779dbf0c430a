"""Times and durations in a table, as seconds."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from statistics import median

from obsta_ryu.datasets.fields import Field, split_unit
from obsta_ryu.datasets.table import Table

NUMBERS = "seconds"  # the notation of numbers without a unit
SERIAL_DATES = (30_000, 70_000)  # a spreadsheet's days since 1900, from 1982 to 2091
UNIX_MILLISECONDS = (5e11, 5e12)

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)")
_DAY_FIRST = re.compile(r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})")


def read_time(table: Table, line: int, row: Mapping[Field, str], field: Field) -> tuple[float, str]:
    """A cell's time in seconds, and the notation that it was in."""
    cell = row[field]
    if clock := _CLOCK.fullmatch(cell):
        return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3] or 0), "times of day"
    if not re.search(r"\d[-/:]\d|\.\d+\.", cell):
        return table.quantity(line, row, field), NUMBERS
    try:
        moment = datetime.fromisoformat(_as_iso(cell))
    except ValueError:
        raise table.text.error(line, f"write {field.name} {cell!r} as seconds, or as YYYY-MM-DD HH:MM:SS") from None
    notation = "timestamps with a zone" if moment.tzinfo else "timestamps without a zone"
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp(), notation


def _as_iso(cell: str) -> str:
    """A timestamp in ISO 8601, also from 2025/3/1 and 1.3.2025. In 1/3/2025 the day cannot be told from the month."""
    cell = re.sub(r" ?(Z|UTC)$", "+00:00", cell.upper())
    if date := _YEAR_FIRST.match(cell) or _DAY_FIRST.match(cell):
        clock = re.sub(r"^,? +(?=\d:)", " 0", cell[date.end() :])
        return f"{date['year']}-{date['month']:0>2}-{date['day']:0>2}{clock}"
    return cell


def read_duration(table: Table, line: int, row: Mapping[Field, str], field: Field) -> float:
    if (clock := _CLOCK.fullmatch(row[field])) and not clock[3]:
        raise table.text.error(line, f"the duration {row[field]!r} could be in hours or in minutes: write H:MM:SS")
    return read_time(table, line, row, field)[0] if clock else table.quantity(line, row, field)


def has_unit(table: Table, row: Mapping[Field, str], field: Field) -> bool:
    """Whether a cell is more than a bare number in a column that names no unit."""
    column = table.column(field)
    return bool((column and column.factor) or ":" in row[field] or split_unit(row[field], field.units)[1])


def unit_of(table: Table, starts: Sequence[float], lengths: Sequence[float]) -> float:
    """Guess the unit of bare times, in seconds. Sessions hardly last under a second, or start after the year 17,000."""
    first, last = min(starts), max(starts)
    brief = median(lengths) < 1 if lengths else last - first < 366
    fractions = any(number % 1 for number in (*starts, *lengths))
    if SERIAL_DATES[0] <= first <= last <= SERIAL_DATES[1] and brief and fractions:
        unit, name = 86400.0, "a spreadsheet's dates, in days"
    elif UNIX_MILLISECONDS[0] <= first <= last <= UNIX_MILLISECONDS[1]:
        unit, name = 0.001, "milliseconds"
    else:
        return 1.0
    table.text.warn(None, f"its times are taken as {name}; a column's name can give another unit, as in start_s")
    return unit
