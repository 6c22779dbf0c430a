"""The operator's overrides in etcd. The leader changes them. Every controller keeps a copy, to undo a loss in etcd."""

import json
import secrets
import threading
from collections.abc import Callable, Mapping
from typing import TypeAlias

from obsta_ryu.control.operator.overrides import Changes
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store.etcd import MAX_STEPS, Etcd, NoSpaceError, Stored
from obsta_ryu.store.history import Copy, History, merge
from obsta_ryu.store.rows import VERSION, Rows, changed, difference, other_version, parse_rows

CLUSTER = "cluster/"
LEADER_KEY = "cluster/leader"
VERSION_KEY = "cluster/version"  # of the format. It is put again with each change, so its revision shows one
HISTORY_KEY = "cluster/history"  # put with each change, except by earlier releases
WRITER_KEY = "cluster/writer"  # put with each part of a change that takes several transactions, to stop any other
FOLDER = "writes/"

ATTEMPTS = 3  # to commit a change
LISTED = 20  # overrides in a line of the log

Records: TypeAlias = Mapping[str, Stored]


class SharedOverrides:
    def __init__(
        self, etcd: Etcd, copy: Copy, on_change: Callable[[Copy], None], on_conflict: Callable[[str, Rows | None], None]
    ) -> None:
        """`on_change` gets each new copy. `on_conflict` gets a text for the log, and any rows about to be replaced."""
        self.copy = copy
        self._etcd = etcd
        self._on_change = on_change
        self._on_conflict = on_conflict
        self._author = secrets.token_hex(6)
        self._compared = False  # whether our copy has ever been compared with etcd's
        self._agreed: tuple[int, str] | None = None  # etcd's marks when the two were last the same
        self._lock = threading.Lock()

    @property
    def rows(self) -> Rows:
        return self.copy.rows

    def commit(self, changes: Changes, lease: int) -> None:
        """Store the changes, provided that the lease holds the leader's key."""
        with self._lock:
            try:
                stored = self._commit(changes, lease)
            except UnavailableError as error:
                raise UnavailableError(f"the override is not confirmed: {error}") from None
        if not stored:
            raise UnavailableError("the override is refused: in etcd, this controller no longer leads")

    def _commit(self, changes: Changes, lease: int) -> bool:
        for _ in range(ATTEMPTS):
            records = self._etcd.records(CLUSTER)
            if LEADER_KEY not in records or records[LEADER_KEY].lease != lease:
                self._etcd.check_space()  # if etcd is full we may lead without the key, so name that cause
                return False
            if self._reconcile(self._etcd, records) and _marks(records) == self._agreed:
                history = (self.copy.history or History(self._author)).extended(self._author, changes)
                if self._store(self._etcd, records, changes, Copy(changed(self.rows, changes), history), lease):
                    return True
        raise UnavailableError("others keep changing the overrides in etcd")

    def follow(self, etcd: Etcd, records: Records) -> bool:
        """Bring our copy and etcd's into step, and say whether ours is now as new as those records of `CLUSTER`.

        It does not wait for a commit, since the lease may need renewing.
        """
        if not self._lock.acquire(blocking=False):
            return False
        try:
            return self._reconcile(etcd, records)
        except NoSpaceError:  # ours has all that etcd has, and the rest must wait
            return True
        finally:
            self._lock.release()

    def _reconcile(self, etcd: Etcd, records: Records) -> bool:
        """Adopt etcd's copy, or put ours back if it is newer. Returns False if another has changed etcd's meanwhile."""
        if _marks(records) == self._agreed:
            return True
        records = etcd.records("")
        theirs, ours = _parse(records), self.copy
        if VERSION_KEY not in records:
            return self._fill(etcd, records, theirs.rows)
        # Each controller derives the same origin for overrides that have no history yet.
        history = theirs.history or History(str(records[VERSION_KEY].created))
        whole = theirs.history is not None and records[HISTORY_KEY].modified >= records[VERSION_KEY].modified
        related = ours.history is not None and (theirs.history is None or ours.history.origin == history.origin)
        if ours.history and related and not history.includes(ours.history):
            older = whole and ours.history.includes(history)
            return self._put_back(etcd, records, theirs.rows, ours if older else self._merged(theirs.rows, history))
        news = difference(ours.rows, theirs.rows)
        if news and ours.rows and not related and (ours.history or not self._compared):
            text = "this controller's overrides do not come from this etcd, whose own replace them"
            self._on_conflict(f"{text}: {_listed(news)}", ours.rows)
        self._adopt(theirs)
        if whole:
            self._agreed = _marks(records)
        else:  # a release that keeps no history has written last
            known = news if ours.history == history else ()
            self._store(etcd, records, {}, Copy(theirs.rows, history.extended(self._author, known)))
        return True

    def _fill(self, etcd: Etcd, records: Records, found: Rows) -> bool:
        """Store our overrides in an etcd that has never had any, or has lost its data."""
        if self.copy.history:
            return self._put_back(etcd, records, found, self.copy)
        if not self.rows:
            self._agreed = _marks(records)
            return True
        first = Copy(self.rows, History(self._author).extended(self._author))
        return self._store(etcd, records, difference(found, self.rows), first)

    def _merged(self, rows: Rows, history: History) -> Copy:
        ours = self.copy.history or history
        return Copy(merge(self.rows, ours, rows, history), ours.joined(history).extended(self._author))

    def _put_back(self, etcd: Etcd, records: Records, found: Rows, newer: Copy) -> bool:
        before, changes = self.rows, difference(found, newer.rows)
        try:
            if not self._store(etcd, records, changes, newer):
                return False
        except NoSpaceError:
            self._adopt(self.copy._replace(rows=newer.rows))
            raise
        if changes:
            text = "etcd has lost overrides, as by a restore from a snapshot, and this controller has put them back"
            text += f": {_listed(changes)}"
            if news := difference(before, newer.rows):
                text += f". They are merged with those that etcd has taken since: {_listed(news)}"
            self._on_conflict(text, before if news else None)
        return True

    def _store(self, etcd: Etcd, records: Records, changes: Changes, result: Copy, lease: int = 0) -> bool:
        """Change etcd's copy, unless that has changed since `records`. The result is then ours too."""
        assert result.history
        steps, history = [etcd.put(FOLDER + key, value) for key, value in changes.items()], result.history._asdict()
        revisions = {key: records[key].modified if key in records else 0 for key in (VERSION_KEY, WRITER_KEY)}
        while True:
            conditions = [etcd.modified_at(key, revision) for key, revision in revisions.items()]
            conditions += [etcd.held_by(LEADER_KEY, lease)] if lease else []
            part, steps = steps[:MAX_STEPS], steps[MAX_STEPS:]
            marks = {WRITER_KEY: self._author} if steps else {VERSION_KEY: VERSION, HISTORY_KEY: history}
            if not (revision := etcd.transact(conditions, [*part, *map(etcd.put, marks, marks.values())])):
                return False
            if not steps:
                self._agreed = (revision, json.dumps(history))
                self._adopt(result)
                return True
            revisions[WRITER_KEY] = revision

    def _adopt(self, copy: Copy) -> None:
        self._compared = True
        if copy != self.copy:
            self.copy = copy
            self._on_change(copy)


def _marks(records: Records) -> tuple[int, str]:
    """A fingerprint of etcd's copy. The revision alone would not do, since it can recur after a restore."""
    version, history = records.get(VERSION_KEY), records.get(HISTORY_KEY)
    return version.modified if version else 0, history.value if history else ""


def _parse(records: Records) -> Copy:
    if VERSION_KEY in records and records[VERSION_KEY].value != str(VERSION):
        raise UnavailableError(f"what etcd holds {other_version(records[VERSION_KEY].value)}")
    try:
        rows = parse_rows((key[len(FOLDER) :], each.value) for key, each in records.items() if key.startswith(FOLDER))
    except ValueError as error:
        raise UnavailableError(f"what etcd holds is damaged: {error}") from None
    return Copy(rows, History.parse(records[HISTORY_KEY].value) if HISTORY_KEY in records else None)


def _listed(changes: Changes) -> str:
    said = [f"no {key}" if value is None else f"{key} = {json.dumps(value)}" for key, value in sorted(changes.items())]
    return ", ".join(said[:LISTED]) + (f" and {len(said) - LISTED} more" if len(said) > LISTED else "")
