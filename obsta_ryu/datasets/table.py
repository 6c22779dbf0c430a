"""CSV as people save it: any usual separator, a title above the header, any case and order of the columns."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from obsta_ryu.datasets.fields import Column, Field, plain, scaled, split_unit
from obsta_ryu.datasets.text import Text

HEADER_WITHIN = 30  # lines that are not empty
SEPARATORS = ",;\t|"


class Table:
    def __init__(self, text: Text, separator: str, header_line: int, columns: list[str]) -> None:
        self.text = text
        self.columns = columns
        self.header_line = header_line
        self._separator = separator
        self._decimal_marks: set[str] = set()
        self._found: dict[Field, Column | None] = {}

    def column(self, field: Field) -> Column | None:
        if field not in self._found:
            self._found[field] = field.among(self.columns)
        return self._found[field]

    def rows(self, fields: Sequence[Field]) -> Iterator[tuple[int, dict[Field, str]]]:
        """Each row's line number, and its cells for the fields that the table has. Warns of other columns."""
        names = {field: column.name for field in fields if (column := self.column(field))}
        if ignored := [name for name in self.columns if name and name not in names.values()]:
            self.text.warn(None, describe_ignored(ignored))
        places = {field: self.columns.index(name) for field, name in names.items()}
        for line, cells in self.cells(list(names.values())):
            yield line, {field: cells[place] for field, place in places.items()}

    def cells(self, needed: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells, which reach as far as the needed columns."""
        text, warned = self.text, False
        for name in needed:
            if self.columns.count(name) > 1:
                raise text.error(self.header_line, f"there are two columns named {name}")
        last, line, word = max(map(self.columns.index, needed)), self.header_line, self.columns[0].partition("_")[0]
        lines = islice(io.StringIO(text.content), self.header_line, None)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True)
        try:
            for row in reader:
                before, line, cells = line, self.header_line + reader.line_num, list(map(str.strip, row))
                if not any(cells) or (cells[0][:1] == "#" and (cells[0][1:2] == " " or not any(cells[1:]))):
                    continue
                if (
                    word in cells[0].lower()
                    and list(map(plain, cells[: len(self.columns)])) == self.columns[: len(cells)]
                ):
                    continue  # the header again, as in files that were joined
                if not warned and (warning := self._warning(cells, line - before)):
                    text.warn(before + 1, warning)
                    warned = True
                if any(cells[len(self.columns) :]):
                    raise text.error(line, "more cells than the header has: is a decimal comma unquoted?")
                if len(cells) <= last:
                    raise text.error(line, "fewer cells than the header has: is the file cut off?")
                yield line, cells
        except csv.Error as error:
            raise text.error(self.header_line + reader.line_num, str(error)) from None

    def _warning(self, cells: list[str], lines: int) -> str | None:
        if cells[0][:1] == "#":
            return f"{cells[0]!r} is read as a value: a comment has a space after its #"
        if lines > 1 and any(self._separator in cell.partition("\n")[2] for cell in cells):
            return f"{lines} lines are read as one row: is a closing quote missing?"
        return None

    def number(self, line: int | None, what: str, value: object) -> float:
        """Parse a number. A comma is the decimal mark, except where it could as well separate thousands."""
        cell = str(value)
        marks = self._decimal_marks | (set(cell) & {".", ","})
        if len(marks) > 1:
            raise self.text.error(line, f"{what} {cell!r}: the file has both '.' and ',' in its numbers")
        if self._separator != ";" and re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise self.text.error(line, f"{what} {cell!r} is ambiguous: write it with a decimal point, or none")
        if self._separator == ";" and not self._decimal_marks and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell):
            self.text.warn(line, f"in {what} {cell!r} the point is taken as a decimal point, and not for thousands")
        number = self.text.number(line, what, cell.replace(",", "."))
        self._decimal_marks = marks
        return number

    def quantity(self, line: int, row: Mapping[Field, str], field: Field) -> float:
        """A cell's number, scaled by the unit that follows it or else by that of its column."""
        column, (cell, factor) = self.column(field), split_unit(row[field], field.units)
        assert column
        return scaled(self.number(line, column.name, cell), factor or column.factor)


def describe_ignored(columns: Sequence[str], kind: str = "column") -> str:
    names = ", ".join(map(repr, columns[:12])) + (", …" if columns[12:] else "")
    return f"the {kind}s {names} are ignored" if columns[1:] else f"the {kind} {names} is ignored"


def find_table(text: Text, required: Sequence[Field]) -> Table | None:
    """The table under the first line that has a column for each of the required fields."""
    filled = ((n, line) for n, line in enumerate(io.StringIO(text.content), 1) if line.strip(f'{SEPARATORS} "\n'))
    for number, line in islice(filled, HEADER_WITHIN):
        for separator in filter(line.__contains__, SEPARATORS):
            cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
            table = Table(text, separator, number, list(map(plain, cells)))
            if all(map(table.column, required)):
                return table
    return None
