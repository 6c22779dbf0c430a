"""The operator's writes in an SQLite file."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine.files import native_path, replacing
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


class StateFile:
    """A file that is damaged, or not ours, is never written to. It is open only while it is read or written."""

    def __init__(self, path: str) -> None:
        self.path = native_path(path).absolute()

    def load(self) -> Rows:
        """Nothing if there is no file yet."""
        if os.path.isdir(self.path) or not os.path.isdir(self.path.parent):
            raise InputError(f"state: {self.path} must be a file in a folder that exists")
        if not os.path.lexists(self.path):
            return {}
        try:
            with _opened(self.path) as database:
                return _read(database)
        except (sqlite3.Error, ValueError) as error:
            advice = "Restore a copy of it, or move it away to start without its writes"
            raise InputError(f"state: {self._explain(error, 'read', advice)}") from None

    def save(self, rows: Rows) -> None:
        """All of them, in one transaction that is on the disk when this returns."""
        try:
            if os.path.lexists(self.path):
                with _opened(self.path) as database:
                    _write(database, rows)
            else:
                self._create(rows)
        except InputError as error:
            raise UnavailableError(f"state: {error}") from None
        except (sqlite3.Error, OSError, ValueError) as error:
            advice = "Move it away, and the next write makes a new one with all that is in force"
            raise UnavailableError(f"state: {self._explain(error, 'write', advice)}") from None

    def _create(self, rows: Rows) -> None:
        """Under another name, so that an empty file can only be one that has lost its content."""
        with replacing(self.path) as temporary, _opened(temporary) as database:
            database.executescript(_SCHEMA)
            _write(database, rows)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _explain(self, error: Exception, verb: str, advice: str) -> str:
        if isinstance(error, _ForeignError):
            return f"{self.path} {error}"
        passing = ("disk", "locked", "readonly", "unable to open")  # Python 3.10 does not give SQLite's codes
        if isinstance(error, OSError) or (
            isinstance(error, sqlite3.OperationalError) and any(word in str(error) for word in passing)
        ):
            return f"cannot {verb} {self.path}: {error}"
        return f"{self.path} is damaged ({' '.join(str(error).split()):.160}). {advice}"


class _ForeignError(ValueError):
    """The file is another program's, or another release's."""


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """What is not committed is rolled back."""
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
    if (verdict := ask("integrity_check(1)")) != "ok":
        raise ValueError(verdict)
    return parse_rows(database.execute("SELECT key, value FROM writes"))


def _write(database: sqlite3.Connection, rows: Rows) -> None:
    before = _read(database)
    if before != rows:
        database.execute("BEGIN IMMEDIATE")
        database.executemany("DELETE FROM writes WHERE key = ?", [(key,) for key in before.keys() - rows.keys()])
        database.executemany(_PUT, [(key, json.dumps(value)) for key, value in rows.items() - before.items()])
        database.execute("COMMIT")
