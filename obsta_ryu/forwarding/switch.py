"""One switch: the entries that it should hold, and the messages that make it so."""

from collections import deque
from collections.abc import Callable
from enum import Enum

from obsta_ryu.forwarding.addresses import IdPool
from obsta_ryu.forwarding.rules import (
    Barrier,
    Delete,
    Disconnect,
    Entry,
    Flow,
    Group,
    Key,
    Message,
    Outgoing,
    PutFlow,
    PutGroup,
    ReadTables,
    Tables,
)


class State(Enum):
    DISCONNECTED = "disconnected"
    READING = "reading"  # we have asked what it holds
    SYNCING = "syncing"  # we have sent the difference
    READY = "ready"


_DISCONNECTED, _READING, _SYNCING, _READY = State  # a member of an enum is slow to look up in Python 3.11


class Switch:
    """`wanted` may be edited in any state. What cannot be sent now is sent by the next `synchronise`."""

    def __init__(self, dpid: int, group_ids: range, has_output: set["Switch"]) -> None:
        self.dpid = dpid
        self.state: State = _DISCONNECTED
        self.wanted: dict[Key, Entry] = {}
        self.inherited: set[Key] = set()  # left by an earlier controller, and perhaps still forwarding
        self.refused: set[Key] = set()
        self.group_ids = IdPool(group_ids)
        self.takes_flows = True
        self.takes_groups = True
        self._has_output = has_output
        self._outbox: list[Outgoing] = []
        self._sequence = 0
        self._groups_present: set[int] = set()
        self._unconfirmed: dict[Key, tuple[int, Message]] = {}
        self._last_barrier = 0
        self._barriers: deque[int] = deque()
        self._barrier_cause: str | None = None
        self._waiters: deque[tuple[int, Callable[[], None]]] = deque()
        self._readers: deque[Callable[[Tables | None], None]] = deque()

    @property
    def ready(self) -> bool:
        return self.state is _READY

    @property
    def open(self) -> bool:
        """Whether it takes new flows now."""
        return self.state is _READY and self.takes_flows

    @property
    def oldest_barrier(self) -> int | None:
        """The number of the barrier that has waited longest for its answer."""
        return self._barriers[0] if self._barriers else None

    @property
    def in_doubt(self) -> bool:
        return bool(self._unconfirmed)

    def holds(self, key: Key) -> bool:
        """Whether the switch has confirmed this entry as we want it."""
        return key in self.wanted and key not in self._unconfirmed and key not in self.refused

    def put(self, entry: Entry, cause: str) -> None:
        self.wanted[entry.key] = entry
        if isinstance(entry, Flow):
            self._change(entry.key, PutFlow(entry), cause, after=entry.group)
        else:
            self._change(entry.key, PutGroup(entry, replace=entry.key in self._groups_present), cause)
            self._groups_present.add(entry.key)

    def remove(self, key: Key, cause: str) -> None:
        self.wanted.pop(key, None)
        if isinstance(key, int):
            self._groups_present.discard(key)
            self.group_ids.release(key)
        self._change(key, Delete(key), cause)

    def _change(self, key: Key, message: Message, cause: str, after: Key | None = None) -> None:
        self.inherited.discard(key)
        self.refused.discard(key)
        if self.state in (_DISCONNECTED, _READING):
            self._sequence += 1
        else:
            if self._may_be_overtaken(key) or (after is not None and self._may_be_overtaken(after)):
                self._barrier(cause)
            self.send(message, cause)
        self._unconfirmed[key] = (self._sequence, message)

    def _may_be_overtaken(self, key: Key) -> bool:
        return key in self._unconfirmed and self._unconfirmed[key][0] > self._last_barrier

    def send(self, message: Message, cause: str) -> None:
        if self.state is not _DISCONNECTED:
            self._sequence += 1
            self._outbox.append(Outgoing(self._sequence, message, cause))
            self._has_output.add(self)

    def _barrier(self, cause: str) -> None:
        self.send(Barrier(), cause)
        self._last_barrier = self._sequence
        self._barriers.append(self._sequence)
        self._barrier_cause = None

    def request_barrier(self, cause: str) -> None:
        """End the current batch with a barrier. All who ask share one."""
        if self.state is not _DISCONNECTED:
            self._barrier_cause = cause
            self._has_output.add(self)

    def when_confirmed(self, callback: Callable[[], None], cause: str) -> None:
        """Call back once every change so far is confirmed, on this connection or a later one."""
        self._waiters.append((self._sequence, callback))
        self.request_barrier(cause)

    def take_output(self) -> list[Outgoing]:
        if self._barrier_cause is not None:
            self._barrier(self._barrier_cause)
        outbox, self._outbox = self._outbox, []
        return outbox

    def confirm(self, barrier: int) -> None:
        """A barrier was answered."""
        if barrier not in self._barriers:
            return
        while self._barriers and self._barriers[0] <= barrier:
            self._barriers.popleft()
        if self.state is _READING:
            return  # changes are being held back, so this one does not cover them
        if self._unconfirmed:
            self._unconfirmed = {key: sent for key, sent in self._unconfirmed.items() if sent[0] > barrier}
        while self._waiters and self._waiters[0][0] < barrier:
            self._waiters.popleft()[1]()

    def refuse(self, sequence: int) -> Entry | None:
        """A message was answered with an error. Returns the entry that the switch lacks as a result."""
        for key, (sent, message) in self._unconfirmed.items():
            if sent == sequence and key in self.wanted:
                self.refused.add(key)
                if isinstance(message, PutGroup) and not message.replace:
                    self._groups_present.discard(message.group.key)
                return self.wanted[key]
        return None

    def retry_refused(self) -> None:
        self._put_all([self.wanted[key] for key in self.refused], "repair")

    def _put_all(self, entries: list[Entry], cause: str) -> None:
        for entry in sorted(entries, key=lambda entry: isinstance(entry, Flow)):  # flows refer to groups
            self.put(entry, cause)

    def read(self, callback: Callable[[Tables | None], None]) -> None:
        """Ask what the switch holds. The callback gets None if there is no answer."""
        if self.state is _DISCONNECTED:
            callback(None)
            return
        self._readers.append(callback)
        self.send(ReadTables(), "read")
        self.request_barrier("read")

    def answer_read(self, tables: Tables) -> None:
        if self._readers:
            self._readers.popleft()(tables)

    def synchronise(self, tables: Tables, inherit: bool) -> list[Entry]:
        """Send the difference between `tables` and `wanted`.

        With `inherit`, entries of ours that we do not know stay until `remove` takes them, and are returned.
        """
        groups = [group for group in tables.groups if group.key in self.group_ids.ids]
        entries: list[Entry] = [*tables.flows, *groups]
        held: dict[Key, Entry] = {entry.key: entry for entry in entries}
        self.state = _SYNCING
        self._groups_present = {group.key for group in groups}
        self._unconfirmed.clear()
        self.refused.clear()
        self.inherited &= held.keys()
        self._put_all([entry for key, entry in self.wanted.items() if held.get(key) != entry], "setup")
        unknown = [entry for key, entry in held.items() if key not in self.wanted]
        if inherit:
            for entry in unknown:
                self.inherited.add(entry.key)
                if isinstance(entry, Group):
                    self.group_ids.reserve(entry.key)
            return unknown
        for entry in unknown:
            if entry.key not in self.inherited:
                self.remove(entry.key, "setup")
        return []

    def disconnect(self, close: bool = False) -> None:
        """The connection is gone or, with `close`, is to be closed."""
        self._outbox.clear()
        if close:
            self.send(Disconnect(), "setup")
        self.state = _DISCONNECTED
        self._barriers.clear()
        self._barrier_cause = None
        self._last_barrier = self._sequence
        while self._readers:
            self._readers.popleft()(None)

    def abandon(self) -> None:
        """The switch will not return: nobody need wait for it."""
        while self._waiters:
            self._waiters.popleft()[1]()
