"""The operator's writes in etcd. The leader adds to them, and every controller follows them."""

import threading
from collections.abc import Callable

from obsta_ryu.control.operator.writes import Changes
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store.etcd import MOST_STEPS, Etcd, Stored
from obsta_ryu.store.rows import VERSION, Rows, changed, other_version, parse_rows

LEADER_KEY = "cluster/leader"
VERSION_KEY = "cluster/version"  # of the format. It is put again with each write, so its revision tells of a change
FOLDER = "writes/"


class SharedWrites:
    def __init__(self, etcd: Etcd, rows: Rows, on_change: Callable[[Rows], None]) -> None:
        """An etcd that has never had a write, or has lost its data, gets the `rows` that we know."""
        self.rows = rows
        self._etcd = etcd
        self._on_change = on_change
        self._revision = 0
        self._turn = threading.Lock()

    def commit(self, changes: Changes, lease: int) -> None:
        """Only while that lease holds the leader's key."""
        etcd = self._etcd
        steps = [*(etcd.put(FOLDER + key, value) for key, value in changes.items()), etcd.put(VERSION_KEY, VERSION)]
        with self._turn:
            try:
                stored = etcd.transact([etcd.held_by(LEADER_KEY, lease)], steps)
            except UnavailableError as error:
                raise UnavailableError(f"the write is not confirmed: {error}") from None
            if not stored:
                raise UnavailableError("the write is refused: in etcd, this controller no longer leads")
            self._set(changed(self.rows, changes))

    def follow(self, etcd: Etcd, version: Stored | None) -> bool:
        """Whether `rows` are now as new as that record. It does not wait for a commit, since a lease may be due."""
        if not self._turn.acquire(blocking=False):
            return False
        try:
            if version is None:
                self._revision = 0
                return not self.rows or self._fill(etcd)
            if version.value != str(VERSION):
                raise UnavailableError(f"what etcd holds {other_version(version.value)}")
            if version.modified != self._revision:
                self._set(parse_rows((key, each.value) for key, each in etcd.read(FOLDER).items()))
                self._revision = version.modified
            return True
        except ValueError as error:
            raise UnavailableError(f"what etcd holds is damaged: {error}") from None
        finally:
            self._turn.release()

    def _fill(self, etcd: Etcd) -> bool:
        steps = [*(etcd.put(FOLDER + key, value) for key, value in self.rows.items()), etcd.put(VERSION_KEY, VERSION)]
        parts = (steps[start : start + MOST_STEPS] for start in range(0, len(steps), MOST_STEPS))
        return all(etcd.transact([etcd.absent(VERSION_KEY)], part) for part in parts)

    def _set(self, rows: Rows) -> None:
        if rows != self.rows:
            self.rows = rows
            self._on_change(rows)
