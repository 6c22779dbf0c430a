"""Write the controller's joins and leaves to a file, as they happen."""

import contextlib
import csv
import io
import logging
import os
import time
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from itertools import count
from pathlib import Path
from typing import Any

from obsta_ryu.datasets.events import RECORDED, RECORDING_VERSION, VERSION
from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import native_path

_COLUMNS = [field.name for field in RECORDED]
_HEADER = ",".join(_COLUMNS).encode() + b"\n"

log = logging.getLogger("obsta")


def check_folder(path: str) -> None:
    if native_path(path).is_dir() or not native_path(path).parent.is_dir():
        raise InputError(f"record_trace: {path} must be a file in a folder that exists")


class Recording:
    """A CSV file of joins and leaves. It overwrites nothing: after `evening.csv` comes `evening-2.csv`."""

    def __init__(self, path: str) -> None:
        first = native_path(path)
        try:
            self.path = next(
                filter(_is_free, (first.with_stem(f"{first.stem}-{n}") if n > 1 else first for n in count(1)))
            )
            self._file = self.path.open("wb", buffering=0)
            self._size = self._file.write(_HEADER)
        except OSError as error:
            raise InputError(f"record_trace: cannot write {path}: {error.strerror}") from None
        self._epoch = time.time() - time.monotonic()
        log.info("recording joins and leaves in %s", self.path)

    def close(self) -> None:
        self._file.close()

    def write(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Append rows. A gap would falsify the trace, so the first failure ends the file after its last whole row."""
        if not rows or self._file.closed:
            return
        writer = csv.DictWriter(lines := io.StringIO(), _COLUMNS, lineterminator="\n")
        for row in rows:
            moment = datetime.fromtimestamp(self._epoch + row["time"], timezone.utc).isoformat(timespec="milliseconds")
            shown = {"mbps": row["mbps"] and f"{row['mbps']:.6g}", "keep_order": str(row["keep_order"]).lower()}
            writer.writerow({**row, **shown, "time": moment, VERSION.name: RECORDING_VERSION})
        rest = data = lines.getvalue().encode()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            self._size += len(data)
        except OSError as error:
            log.error("the recording in %s ends here, and forwarding goes on: %s", self.path, error.strerror)
            with contextlib.suppress(OSError), self._file:
                self._file.truncate(self._size)


def _is_free(path: Path) -> bool:
    """Whether a file is missing or has no row. Reusing those keeps a crash loop from leaving many empty ones."""
    if not os.path.lexists(path):
        return True
    return path.is_file() and path.stat().st_size <= len(_HEADER) and path.read_bytes() in (b"", _HEADER)
