"""The operator's overrides in an SQLite file."""

import contextlib
import json
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine.files import native_path, replacing
from obsta_ryu.store.history import Copy, History
from obsta_ryu.store.rows import VERSION, Rows, other_version, parse_rows

APPLICATION_ID = 0x0B57A000
BUSY_TIME = 2.0  # seconds to wait for another program's lock

# SQLite has no checksums, but its integrity check compares a table with its indexes. So one index holds a whole copy.
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE writes (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE INDEX copy ON writes (key, value);
"""
_PUT = "INSERT OR REPLACE INTO writes (key, value) VALUES (?, ?)"
# Earlier releases ignore this table, and a lone controller leaves it. The checksum shows if they have written.
_HISTORY = "CREATE TABLE IF NOT EXISTS history (value TEXT NOT NULL, checksum INTEGER NOT NULL)"


class StateFile:
    """The file of the setting `state`. It is open only while in use, and never changed if damaged or foreign."""

    def __init__(self, path: str) -> None:
        self.path = native_path(path).absolute()

    def load(self) -> Rows:
        return self.load_copy().rows

    def load_copy(self) -> Copy:
        """The overrides with their history. The copy is empty if there is no file yet."""
        if os.path.isdir(self.path) or not os.path.isdir(self.path.parent):
            raise InputError(f"state: {self.path} must be a file in a folder that exists")
        if not os.path.lexists(self.path):
            return Copy({})
        try:
            with _opened(self.path) as database:
                return Copy(rows := _read(database), _read_history(database, rows))
        except (sqlite3.Error, ValueError) as error:
            advice = "Restore a copy of it, or move it away to start without its overrides"
            raise InputError(f"state: {self._explain(error, 'read', advice)}") from None

    def save(self, rows: Rows, history: History | None = None) -> None:
        """Replace the file's overrides, in one transaction that is on the disk when this returns."""
        try:
            if os.path.lexists(self.path):
                with _opened(self.path) as database:
                    _write(database, rows, history)
            else:
                self._create(rows, history)
        except InputError as error:
            raise UnavailableError(f"state: {error}") from None
        except (sqlite3.Error, OSError, ValueError) as error:
            advice = "Move it away, and the next override makes a new one with all that is in force"
            raise UnavailableError(f"state: {self._explain(error, 'write', advice)}") from None

    def set_aside(self, rows: Rows) -> Path:
        """Keep these overrides in a new state file beside this one, and return its path."""
        name = f"{self.path}.replaced-{time.strftime('%Y%m%d-%H%M%S')}"
        while os.path.lexists(name):
            name += "+"
        (other := StateFile(name)).save(rows)
        return other.path

    def _create(self, rows: Rows, history: History | None) -> None:
        """Build the file under another name and move it here, so that an empty file always means lost content."""
        with replacing(self.path) as temporary, _opened(temporary) as database:
            database.executescript(_SCHEMA)
            _write(database, rows, history)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _explain(self, error: Exception, verb: str, advice: str) -> str:
        if isinstance(error, _ForeignError):
            return f"{self.path} {error}"
        transient = ("disk", "locked", "readonly", "unable to open")  # Python 3.10 does not give SQLite's codes
        if isinstance(error, OSError) or (
            isinstance(error, sqlite3.OperationalError) and any(word in str(error) for word in transient)
        ):
            return f"cannot {verb} {self.path}: {error}"
        return f"{self.path} is damaged ({' '.join(str(error).split()):.160}). {advice}"


class _ForeignError(ValueError):
    """The file is another program's, or another release's."""


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection to an existing file. What is not committed is rolled back."""
    address = f"{path.as_uri()}?mode=rw"
    with contextlib.closing(sqlite3.connect(address, timeout=BUSY_TIME, isolation_level=None, uri=True)) as database:
        database.execute("PRAGMA synchronous = EXTRA")  # the journal's removal too, or a power cut could undo a commit
        yield database


def _read(database: sqlite3.Connection) -> Rows:
    def ask(pragma: str) -> object:
        return database.execute(f"PRAGMA {pragma}").fetchone()[0]

    if not ask("page_count"):
        raise ValueError("it is empty")
    if ask("application_id") != APPLICATION_ID:
        raise _ForeignError("is an SQLite database, but not one of obsta's")
    if (version := ask("user_version")) != VERSION:
        raise _ForeignError(other_version(version))
    if (result := ask("integrity_check(1)")) != "ok":
        raise ValueError(result)
    return parse_rows(database.execute("SELECT key, value FROM writes"))


def _read_history(database: sqlite3.Connection, rows: Rows) -> History | None:
    """The history, if the file has one and it belongs to these rows."""
    if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'history'").fetchone():
        for text, checksum in database.execute("SELECT value, checksum FROM history"):
            if isinstance(text, str) and checksum == _checksum(text, rows):
                return History.parse(text)
    return None


def _checksum(history: str, rows: Rows) -> int:
    return zlib.crc32(json.dumps([history, rows], sort_keys=True).encode())


def _write(database: sqlite3.Connection, rows: Rows, history: History | None) -> None:
    before = _read(database)
    if before != rows or history:
        database.execute("BEGIN IMMEDIATE")
        database.executemany("DELETE FROM writes WHERE key = ?", [(key,) for key in before.keys() - rows.keys()])
        database.executemany(_PUT, [(key, json.dumps(value)) for key, value in rows.items() - before.items()])
        if history:
            text = json.dumps(history._asdict())
            database.execute(_HISTORY)
            database.execute("DELETE FROM history")
            database.execute("INSERT INTO history VALUES (?, ?)", (text, _checksum(text, rows)))
        database.execute("COMMIT")
