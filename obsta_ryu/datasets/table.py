"""CSV as people save it: any usual separator, a title above the header, any case and order of the columns."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from obsta_ryu.datasets.text import Text

HEADER_WITHIN = 30  # lines
SEPARATORS = ",;\t|"
ALIASES = {"from": "source", "src": "source", "to": "target", "dst": "target", "cost": "weight"}


def _column(cell: str) -> str:
    name = re.sub(r"[\W_]+", "_", cell.lower()).strip("_")
    return ALIASES.get(name, name)


class Table:
    def __init__(self, text: Text, separator: str, header_line: int, columns: list[str]) -> None:
        self.text = text
        self.columns = columns
        self.header_line = header_line
        self._separator = separator
        self._decimal_marks: set[str] = set()

    def rows(self, wanted: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line number, and its cells in those of the wanted columns that the table has."""
        for name in wanted:
            if self.columns.count(name) > 1:
                raise self.text.error(self.header_line, f"there are two columns named {name}")
        places = {name: self.columns.index(name) for name in wanted if name in self.columns}
        lines = islice(io.StringIO(self.text.content), self.header_line, None)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True)
        try:
            for row in reader:
                line, cells = self.header_line + reader.line_num, [cell.strip() for cell in row]
                comment = cells and cells[0].startswith("#") and (cells[0][1:2] == " " or not any(cells[1:]))
                if not any(cells) or comment or all(_column(c) == n for c, n in zip(cells, self.columns, strict=False)):
                    continue
                if any(cells[len(self.columns) :]):
                    raise self.text.error(line, "more cells than the header has: is a decimal comma unquoted?")
                if len(cells) <= max(places.values()):
                    raise self.text.error(line, "fewer cells than the header has: is the file cut off?")
                yield line, {name: cells[place] for name, place in places.items()}
        except csv.Error as error:
            raise self.text.error(self.header_line + reader.line_num, str(error)) from None

    def number(self, line: int, row: Mapping[str, str], column: str) -> float:
        """A comma is the decimal mark, except where it could as well separate thousands."""
        cell = row[column].removesuffix("%").strip() if column == "loss" else row[column]
        self._decimal_marks |= set(cell) & {".", ","}
        if len(self._decimal_marks) > 1:
            raise self.text.error(line, f"{column} {cell!r}: the file has both '.' and ',' in its numbers")
        if self._separator != ";" and re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise self.text.error(line, f"{column} {cell!r} is ambiguous: write it with a decimal point, or none")
        number = self.text.number(line, column, cell.replace(",", "."))
        return number / 100 if row[column].endswith("%") else number


def find_table(text: Text, required: Sequence[str]) -> Table | None:
    """The table under the first line that names all the required columns."""
    for number, line in enumerate(islice(io.StringIO(text.content), HEADER_WITHIN), 1):
        for separator in SEPARATORS:
            columns = list(map(_column, line.split(separator)))
            if set(required) <= set(columns):
                return Table(text, separator, number, columns)
    return None
