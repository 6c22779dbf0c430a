"""The one place where a file becomes text: unpacked, decoded, and within a size limit."""

import codecs
import gzip
import io
import logging
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import native_path

MAX_BYTES = 64 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

log = logging.getLogger("obsta")


class Text(NamedTuple):
    name: str
    content: str  # lines end in \n

    def error(self, line: int | None, cause: str) -> InputError:
        return InputError(self._at(line, cause))

    def warn(self, line: int | None, warning: str) -> None:
        """Say how something was read that could have been meant otherwise."""
        log.warning("%s", self._at(line, warning))

    def _at(self, line: int | None, words: str) -> str:
        return f"{self.name}{f', line {line}' if line else ''}: {' '.join(words.split())[:300]}"

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines, numbered and stripped, without empty ones and `#` comments."""
        for number, line in enumerate(io.StringIO(self.content), 1):
            if line := line.partition("#")[0].strip():
                yield number, line

    def number(self, line: int | None, what: str, value: object, least: float = 0) -> float:
        try:
            number = float(str(value).replace("−", "-").replace("_", "?"))
        except ValueError:
            number = math.nan
        if not least <= number < math.inf or number == -math.inf:
            kind = "a number" if least == -math.inf else f"a number of {least:g} or more"
            raise self.error(line, f"{what} must be {kind}, not {value!r}")
        return number


def read_limited(name: str, file: IO[bytes]) -> bytes:
    data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{name}: larger than the limit of {MAX_BYTES >> 20} MiB")
    return data


def read_text(path: str | Path, *, may_be_empty: bool = False) -> Text:
    try:
        with open(native_path(path), "rb") as file:
            return decode(str(path), read_limited(str(path), file), may_be_empty=may_be_empty)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def decode(name: str, data: bytes, *, may_be_empty: bool = False) -> Text:
    if data.startswith(b"\x1f\x8b"):
        try:
            data = read_limited(name, gzip.GzipFile(fileobj=io.BytesIO(data)))  # type: ignore[arg-type]
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name}: a damaged or cut-off gzip file ({error})") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name}: a spreadsheet or an archive, not text: save it as CSV")
    encoding = _encoding(name, data)
    try:
        content = data.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f"{name}: not valid {encoding} text: save it as UTF-8, or set OBSTA_ENCODING") from None
    content = content.rstrip("\x1a\0").replace("\ufeff", "").replace("\u200b", "")
    if content.startswith("Topology:"):  # BRITE's C++ version ends its model's line with a NUL
        content = content.replace("\0", "")
    if "\0" in content:
        raise InputError(f"{name}: not a text file")
    if not (content.strip() or may_be_empty):
        raise InputError(f"{name}: the file is empty")
    return Text(name, re.sub(r"(?<!\r)\r+\n", "\n", content).replace("\r", "\n"))


def _encoding(name: str, data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) % 4 == 0 and data[:4].count(0) == 3:
        return "utf-32-be" if data[0] == 0 else "utf-32-le"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", data):
            return declared[1].decode()
        if chosen := os.environ.get("OBSTA_ENCODING"):
            return chosen
        line = data.count(b"\n", 0, error.start) + 1
        advice = "if names look wrong, save it as UTF-8 or set OBSTA_ENCODING"
        log.warning("%s, line %d: not UTF-8, so read as Windows-1252; %s", name, line, advice)
        return "cp1252"
    return "utf-8"
