"""The SQLite file of the operator's overrides."""

import contextlib
import os
import resource
import signal
import sqlite3
import subprocess
import sys

import pytest

from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.store import state_file
from obsta_ryu.store.state_file import StateFile

ROWS = {
    "drain/2": True,
    "drain/1/18446744073709551615": True,
    "weight/1/2": 0.1,
    "join/3/1/239.1.1.1": False,
    "join/3/4294967294/232.1.1.1/10.0.0.1": True,
}


@pytest.fixture
def file(tmp_path):
    file = StateFile(str(tmp_path / "tv #1?ü%41.db"))
    assert file.load() == {}
    file.save(ROWS)
    return file


def sql(file, script):
    with contextlib.closing(sqlite3.connect(file.path)) as database:
        database.executescript(script)


def test_version_1_as_the_manual_describes_it(tmp_path):
    file = StateFile(str(tmp_path / "state.db"))
    sql(
        file,
        """PRAGMA application_id = 190291968; PRAGMA user_version = 1;
        CREATE TABLE writes (key TEXT PRIMARY KEY, value TEXT NOT NULL); CREATE INDEX copy ON writes (key, value);
        INSERT INTO writes VALUES ('drain/2', 'true'), ('drain/1/18446744073709551615', 'true'), ('weight/1/2', '0.1'),
        ('join/3/1/239.1.1.1', 'false'), ('join/3/4294967294/232.1.1.1/10.0.0.1', 'true');""",
    )
    assert file.load() == ROWS


def test_changes_and_removals_are_kept(file):
    file.save(rows := {"weight/1/2": 7.0, "drain/9": True})
    assert (file.load(), os.listdir(file.path.parent)) == (rows, [file.path.name])


def test_no_damage_passes_for_other_overrides(file):
    whole = file.path.read_bytes()
    damaged = [whole[:length] for length in range(0, len(whole), 1021)]
    damaged += [whole[:at] + bytes([byte ^ 1]) + whole[at + 1 :] for at, byte in enumerate(whole) if byte or at < 100]
    damaged += [whole[:at] + bytes(4096) + whole[at + 4096 :] for at in range(0, len(whole), 4096)]
    refused = 0
    for content in damaged:
        file.path.write_bytes(content)
        try:
            assert file.load() == ROWS
        except InputError as error:
            assert str(file.path) in str(error) and "\n" not in str(error)
            assert file.path.read_bytes() == content
            refused += 1
    assert refused > 500


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("PRAGMA user_version = 2", "has version 2, and this release reads only version 1"),
        ("PRAGMA application_id = 0", "not one of obsta's"),
        ("DROP TABLE writes", "is damaged .no such table"),
        ("INSERT INTO writes VALUES ('weight/1/3', 'NaN')", "'weight/1/3' = 'NaN' is not an override"),
        ("INSERT INTO writes VALUES ('weight/3/1', '1')", "is not an override"),
        ("INSERT INTO writes VALUES ('weight/3', '1')", "is not an override"),
        ("INSERT INTO writes VALUES ('drain/3', 'false')", "is not an override"),
        ("INSERT INTO writes VALUES ('join/3/1/10.0.0.1', 'true')", "is not an override"),
        ("INSERT INTO writes VALUES (NULL, 'true')", "is not an override"),
    ],
)
def test_what_is_not_ours_is_neither_read_nor_written(file, script, cause):
    sql(file, script)
    before = file.path.read_bytes()
    with pytest.raises(InputError, match=cause):
        file.load()
    with pytest.raises(UnavailableError, match=cause):
        file.save({})
    assert file.path.read_bytes() == before


def test_a_damaged_file_that_is_moved_away_is_written_anew(file):
    file.path.write_bytes(b"")
    with pytest.raises(UnavailableError, match=r"is damaged \(it is empty\). Move it away"):
        file.save(ROWS)
    file.path.unlink()
    file.save(ROWS)
    assert file.load() == ROWS


def test_a_lock_and_a_wrong_place(file, monkeypatch):
    monkeypatch.setattr(state_file, "BUSY_TIME", 0.01)
    with contextlib.closing(sqlite3.connect(file.path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(UnavailableError, match=r"cannot write .*: database is locked"):
            file.save({})
    for path in (file.path.parent, file.path / "state.db"):
        with pytest.raises(InputError, match="must be a file in a folder that exists"):
            StateFile(str(path)).load()


FILL = """
import sys
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store.state_file import StateFile
file, rows = StateFile(sys.argv[1]), {}
try:
    while len(rows) < 100_000:
        more = rows | {f"drain/{len(rows) + n}": True for n in range(40)}
        file.save(more)
        rows = more
except UnavailableError as error:
    print(len(rows) > 0, file.load() == rows, error)
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to mount a small file system")
def test_a_full_disk_keeps_all_that_was_confirmed(tmp_path):
    script = 'mount -t tmpfs -o size=96k none "$1" && exec "$2" -c "$3" "$1/state.db"'
    command = ["unshare", "--mount", "sh", "-c", script, "sh", tmp_path, sys.executable, FILL]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output == f"True True state: cannot write {tmp_path}/state.db: database or disk is full\n"


def test_a_crash_in_the_middle_of_a_commit_is_rolled_back(file):
    """The limit on a file's size kills the process when it has written its journal and a part of the file."""
    code = "import signal, sys; from obsta_ryu.store.state_file import StateFile\n"
    code += "signal.signal(signal.SIGXFSZ, signal.SIG_DFL)\n"
    code += "StateFile(sys.argv[1]).save({f'drain/{n}': True for n in range(5000)})"

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    assert subprocess.run([sys.executable, "-Bc", code, file.path], preexec_fn=limit).returncode == -signal.SIGXFSZ
    assert len(os.listdir(file.path.parent)) == 2
    assert file.load() == ROWS
