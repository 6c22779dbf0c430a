"""SNDlib demand matrices as joins and leaves.

A node is a member while it receives more than its own mean over the matrices that are read.
"""

import contextlib
import functools
import logging
import lzma
import re
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from statistics import fmean
from typing import Any, NamedTuple

from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.nodes import natural_order
from obsta_ryu.datasets.placement import Audience, Names
from obsta_ryu.datasets.sndlib import read_sndlib
from obsta_ryu.datasets.text import MAX_BYTES, Text, decode, read_limited
from obsta_ryu.datasets.trace import Trace
from obsta_ryu.errors import InputError

MAX_FILES, MAX_TOTAL_BYTES = 5000, 512 << 20  # of the matrices that are read
MAX_LISTED, MAX_LISTED_BYTES = 500_000, 16 << 30  # of a folder or archive in which a day is looked for

_STAMP = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(0[1-9]|1[0-2])-?([0-3]\d)(?:[-_T/]?(\d\d[-:]?\d\d)(?:\d\d)?)?(?!\d)")

log = logging.getLogger("obsta")


class Matrix(NamedTuple):
    name: str
    size: int
    open: Callable[[], Any]
    day: str  # YYYY-MM-DD, if its name has one
    time: str


def is_collection(path: Path) -> bool:
    return path.is_dir() or path.name.lower().endswith((".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz"))


def _is_matrix(name: str) -> bool:
    path = PurePosixPath(name.lower().removesuffix(".gz"))
    return path.suffix in (".txt", ".xml") and not path.name.startswith((".", "readme", "license"))


def _members(path: Path, stack: contextlib.ExitStack) -> Iterator[tuple[str, int, Callable[[], Any] | None]]:
    """The name and size of each entry of a folder or archive, and how to open it if it is a file."""
    if path.is_dir():
        for file in path.rglob("*"):
            size, opener = (file.stat().st_size, functools.partial(file.open, "rb")) if file.is_file() else (0, None)
            yield file.relative_to(path).as_posix(), size if _is_matrix(file.name) else 0, opener
    elif path.suffix.lower() == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        for member in archive.infolist():
            yield member.filename, member.file_size, functools.partial(archive.open, member)
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        for entry in tar:
            yield entry.name, entry.size, functools.partial(tar.extractfile, entry) if entry.isfile() else None


def _listed(path: Path, stack: contextlib.ExitStack) -> list[Matrix]:
    """The matrices in a folder or archive. Each size is checked before unpacking, and nothing goes to disk."""
    matrices, total = [], 0
    for number, (name, size, opener) in enumerate(_members(path, stack), 1):
        if number > MAX_LISTED or size > MAX_BYTES or (total := total + size) > MAX_LISTED_BYTES:
            limits = f"{MAX_LISTED:,} files, {MAX_BYTES >> 20} MiB each and {MAX_LISTED_BYTES >> 30} GiB in all"
            raise InputError(f"{path}: beyond the limit of {limits}")
        if opener and _is_matrix(name):
            *date, time = (_STAMP.findall(name) or [("",)])[-1]
            matrices.append(Matrix(name, size, opener, "-".join(date), time))
    return matrices


def _days(matrices: list[Matrix]) -> str:
    days = sorted({matrix.day for matrix in matrices})
    if not all(days):
        return "whose names do not all have a date"
    return f"of {days[0]}" if len(days) == 1 else f"of {len(days)} days from {days[0]} to {days[-1]}"


def _choose(path: Path, matrices: list[Matrix], day: str | None) -> list[Matrix]:
    chosen = matrices
    if day is not None:
        if not (found := _STAMP.fullmatch(day.strip())) or found[4]:
            raise InputError(f"write the day as YYYY-MM-DD, not as {day!r}")
        chosen = [matrix for matrix in matrices if matrix.day == "-".join(found.groups()[:3])]
        if matrices and not chosen:
            raise InputError(f"{path}: no matrix is of {day}; it has {len(matrices):,}, {_days(matrices)}")
    if len(chosen) < 2:
        raise InputError(f"{path}: a trace needs at least two SNDlib matrices, as .txt or .xml files")
    if len(chosen) > MAX_FILES or sum(matrix.size for matrix in chosen) > MAX_TOTAL_BYTES:
        raise _too_much(path, chosen)
    return chosen


def _too_much(path: Path, matrices: list[Matrix]) -> InputError:
    limits = f"{MAX_FILES:,} files and {MAX_TOTAL_BYTES >> 20} MiB"
    cause = f"its {len(matrices):,} matrices, {_days(matrices)}, are beyond the limit of {limits}"
    return InputError(f"{path}: {cause}: choose one day with --day")


def _received(text: Text) -> Counter[str]:
    """The demand that each node of a matrix receives."""
    instance = read_sndlib(text)
    received = Counter({node_name(node): 0 for _, node, *_ in instance.nodes})
    for line, target, value in instance.demands:
        if node_name(target) not in received:
            raise text.error(line, f"a demand names the unknown node {target!r}")
        received[node_name(target)] += text.number(line, "a demand's value", value)  # type: ignore[assignment]
    return received


def read_demands(path: Path, slots: int, day: str | None) -> Audience:
    read, characters = {}, 0
    try:
        with contextlib.ExitStack() as stack:
            matrices = _choose(path, _listed(path, stack), day)
            for matrix in matrices:  # in an archive's order, which is the only fast one
                name = f"{path}{'/' if path.is_dir() else ':'}{matrix.name}"
                with matrix.open() as file:
                    text = decode(name, read_limited(name, file))
                if (characters := characters + len(text.content)) > MAX_TOTAL_BYTES:  # members may be gzipped too
                    raise _too_much(path, matrices)
                read[matrix.name] = _received(text)
    except (OSError, EOFError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        kind = "a folder" if path.is_dir() else "an archive"
        raise InputError(f"{path}: cannot be read as {kind}: {str(error).splitlines()[0]}") from None
    dated = all(matrix.day for matrix in matrices)
    matrices.sort(key=lambda matrix: (dated and (matrix.day, matrix.time), natural_order(matrix.name)))
    series, text = [read[matrix.name] for matrix in matrices], Text(str(path), "")
    names = sorted(set().union(*series), key=natural_order)
    _log_summary(text, matrices, len(names), slots)
    means = {name: fmean(matrix[name] for matrix in series) * (1 + 1e-9) for name in names}
    busy = [[name for name in matrix if matrix[name] > means[name]] for matrix in series]
    sets = [busy[slot * len(busy) // slots] for slot in range(slots)]
    return Audience(
        text,
        Names.DEMANDS,
        dict.fromkeys(names),
        lambda nodes: Trace.of_sets({nodes[n] for n in each} for each in sets),
    )


def _log_summary(text: Text, matrices: list[Matrix], nodes: int, slots: int) -> None:
    said = f"read {len(matrices):,} matrices with {nodes} nodes, {_days(matrices)}, as {slots} slots"
    if len({matrix.day for matrix in matrices} - {""}) > 1:
        text.warn(None, f"{said}; --day chooses one day")
    else:
        log.info("%s: %s", text.name, said)
    stamps = Counter((matrix.day, matrix.time) for matrix in matrices if matrix.time)
    if twice := [stamp for stamp, count in stamps.items() if count > 1]:
        text.warn(None, f"several matrices are of {' '.join(twice[0])}, and each counts as an interval of its own")
