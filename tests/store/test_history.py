"""Which copy of the overrides counts, when a controller's and etcd's differ."""

import contextlib
import sqlite3

import pytest

from obsta_ryu.store import history as histories
from obsta_ryu.store.history import REMEMBERED, Copy, History
from obsta_ryu.store.state_file import StateFile
from tests.network.support import aside
from tests.store.cluster import etcdctl, restore


@aside
def test_overrides_made_on_a_restored_etcd_are_merged_with_those_of_a_controller_that_was_away(etcd, stand, tmp_path):
    away = stand("away")
    away.leads()
    away.commit({"drain/1": True, "drain/2": True, "weight/1/2": 1.0})
    away.election.resign()
    stale = away.overrides.copy
    etcdctl("snapshot", "save", tmp_path / "snapshot")
    away = stand("away", *stale)
    away.leads()
    many = {f"drain/{dpid}": True for dpid in range(100, 350)}  # more than one transaction takes
    away.commit(many)
    away.commit({"drain/1": None, "drain/3": True, "weight/1/2": 2.0})
    away.election.resign()

    restore(etcd, tmp_path / "snapshot")
    leader = stand("leader", *stale)
    leader.leads()
    leader.commit({"drain/2": None, "drain/4": True, "weight/1/2": 3.0})
    back = stand("back", *away.overrides.copy)
    for each in (leader, back, late := stand("late", *stale)):
        each.has(many | {"drain/3": True, "drain/4": True, "weight/1/2": 3.0})
    back.takes_turns(1)
    ((text, kept),) = back.conflicts
    assert text.endswith("has taken since: no drain/2, drain/4 = true, weight/1/2 = 3.0")
    assert (kept, leader.conflicts, late.conflicts) == (away.overrides.rows, [], [])

    foreign = stand("of another network", {"drain/9": True}, History("other").extended("somebody"))
    foreign.has(leader.overrides.rows)
    assert [kept for _, kept in foreign.conflicts] == [{"drain/9": True}]


def test_a_history_stays_short_and_in_order_though_the_clock_runs_backwards(monkeypatch):
    clock = iter(range(10**12, 0, -(10**6)))
    monkeypatch.setattr(histories.time, "time_ns", lambda: next(clock))
    line = [History("origin")]
    for number in range(3 * REMEMBERED):
        line.append(line[-1].extended(f"author {number // 2}", [f"drain/{number}"]))
    monkeypatch.undo()
    assert (len(line[-1].authors), len(line[-1].keys)) == (REMEMBERED, REMEMBERED)
    for one, first in enumerate(line):
        assert [first.includes(second) for second in line] == [other <= one for other in range(len(line))]


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM writes",
        "UPDATE history SET value = replace(value, 'me', 'you')",
        "UPDATE history SET value = x'ff'",
    ],
)
def test_a_files_history_counts_only_for_the_overrides_that_it_was_saved_with(tmp_path, change):
    file, copy = StateFile(str(tmp_path / "state.db")), Copy({"weight/1/2": 2.0}, History("origin").extended("me"))
    file.save(*copy)
    assert file.load_copy() == copy
    with contextlib.closing(sqlite3.connect(file.path)) as database:
        database.executescript(change)
    assert file.load_copy().history is None
