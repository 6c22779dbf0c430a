"""A day of SNDlib demand matrices as joins and leaves.

A node is a member while it receives more than its own mean over the day.
"""

import lzma
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from statistics import fmean

from obsta_ryu.datasets.builder import node_name
from obsta_ryu.datasets.nodes import natural_order
from obsta_ryu.datasets.sndlib import read_sndlib
from obsta_ryu.datasets.text import MAX_BYTES, Text, decode, read_limited, read_text
from obsta_ryu.errors import InputError

MAX_FILES = 5000
MAX_TOTAL_BYTES = 512 << 20


def is_collection(path: Path) -> bool:
    return path.is_dir() or path.name.lower().endswith((".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz"))


def _is_matrix(name: str) -> bool:
    path = PurePosixPath(name.lower().removesuffix(".gz"))
    return path.suffix in (".txt", ".xml") and not path.name.startswith((".", "readme", "license"))


def _texts(path: Path) -> Iterator[Text]:
    """Nothing is extracted to disk, and a member's size is checked before it is unpacked."""
    files = total = 0

    def admit(size: int) -> None:
        nonlocal files, total
        files, total = files + 1, total + size
        if files > MAX_FILES or size > MAX_BYTES or total > MAX_TOTAL_BYTES:
            limits = f"{MAX_FILES} files, {MAX_BYTES >> 20} MiB each and {MAX_TOTAL_BYTES >> 20} MiB in all"
            raise InputError(f"{path}: beyond the limit of {limits}: give one day's matrices")

    def unpacked() -> Iterator[Text]:
        if path.is_dir():
            for file in path.rglob("*"):
                admit(0)
                if file.is_file() and _is_matrix(file.name):
                    yield read_text(file)
        elif path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                for member in archive.infolist():
                    admit(member.file_size)
                for name in filter(_is_matrix, archive.namelist()):
                    yield decode(f"{path}:{name}", read_limited(name, archive.open(name)))
        else:
            with tarfile.open(path) as tar:
                for entry in tar:
                    admit(entry.size)
                    if entry.isfile() and _is_matrix(entry.name) and (content := tar.extractfile(entry)):
                        yield decode(f"{path}:{entry.name}", content.read())

    characters = 0
    try:
        for text in unpacked():
            characters += len(text.content)  # members may be gzipped in their turn
            total = max(total, characters)
            yield text
    except (OSError, EOFError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: cannot be read as an archive: {str(error).splitlines()[0]}") from None


def busy_nodes(path: Path, slots: int) -> tuple[list[str], list[set[str]]]:
    """All the nodes that the matrices name, and each slot's members. The files' names give their order."""
    nodes: set[str] = set()
    matrices: dict[str, Counter[str]] = {}
    for text in _texts(path):
        instance = read_sndlib(text)
        declared = {node_name(node) for _, node, *_ in instance.nodes}
        received = matrices[text.name] = Counter()
        for line, target, value in instance.demands:
            if node_name(target) not in declared:
                raise text.error(line, f"a demand names the unknown node {target!r}")
            received[node_name(target)] += text.number(line, "a demand's value", value)  # type: ignore[assignment]
        nodes |= declared
    if len(matrices) < 2:
        raise InputError(f"{path}: a trace needs at least two SNDlib matrices, as .txt or .xml files")
    day = [matrices[name] for name in sorted(matrices, key=natural_order)]
    means = {node: fmean(matrix[node] for matrix in day) * (1 + 1e-9) for node in nodes}
    sampled = (day[slot * len(day) // slots] for slot in range(slots))
    return sorted(nodes, key=natural_order), [{n for n in nodes if matrix[n] > means[n]} for matrix in sampled]
