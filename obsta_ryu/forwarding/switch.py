"""One switch: the entries that it should hold, and the messages that make it so."""

from collections import deque
from collections.abc import Callable, Iterable, Set
from enum import Enum
from typing import Any, NamedTuple

from obsta_ryu.forwarding.addresses import IdPool
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.forwarding.port_map import PortMap
from obsta_ryu.forwarding.rules import (
    Barrier,
    Delete,
    Disconnect,
    Entry,
    Flow,
    FlowKey,
    Group,
    Key,
    Message,
    MeterKey,
    Outgoing,
    PortCounters,
    PutFlow,
    PutGroup,
    PutMeter,
    Read,
    ReadCounters,
    ReadTables,
    ReadTraffic,
    ReadUsage,
    Reply,
    Tables,
    Traffic,
    Usage,
)


class State(Enum):
    DISCONNECTED = "disconnected"
    READING = "reading"  # we have asked what it holds
    SYNCING = "syncing"  # we have sent the difference
    READY = "ready"


_DISCONNECTED, _READING, _SYNCING, _READY = State  # a member of an enum is slow to look up in Python 3.11
_BARRIER = Barrier()


class Damage(NamedTuple):
    """How a switch's tables differ from what it has confirmed."""

    missing: list[Key]
    altered: list[Key]
    foreign: list[Key]  # with our cookie or in our ranges of ids, but not written by us


class Switch:
    """The entries that a switch should hold, in `wanted`, and the messages that are on their way to it.

    Entries may be changed in any state. What cannot be sent now is sent by the next `synchronise`. They name bonds
    as ports, and `port_map` chooses the members on the way out.
    """

    def __init__(
        self,
        dpid: int,
        group_ids: range,
        meter_ids: range,
        port_map: PortMap,
        has_output: set["Switch"],
        closed: set[int],
    ) -> None:
        """Make a switch that keeps itself in `has_output` while it has messages, and in `closed` unless `open`."""
        self.dpid = dpid
        self.port_map = port_map
        self._closed = closed
        self.takes_flows = True
        self.set_state(_DISCONNECTED)
        self.epoch = 0  # changes with each connection
        self.wanted: dict[Key, Entry] = {}
        self.inherited: set[Key] = set()  # the wanted entries that an earlier run has left, until they are adopted
        self.refused: set[Key] = set()
        self.group_ids = IdPool(group_ids)
        self.meter_ids = IdPool(meter_ids)  # if the range is empty, only `read_meters` reads the meters
        self.takes_groups = True
        self.takes_failover_groups = True
        self._has_output = has_output
        self._outbox: list[Outgoing] = []
        self._sequence = 0
        self._present: set[Key] = set()  # groups and meters, which are added in one way and replaced in another
        self._failover_groups: set[Key] = set()  # the groups that other groups may refer to
        self._withdrawn: set[Key] = set()  # until the next `synchronise`
        self._unconfirmed: dict[Key, tuple[int, Message]] = {}  # each entry's last change, and its number
        self._last_barrier = 0
        self._barriers: deque[int] = deque()
        self._barrier_cause: str | None = None
        self._waiters: deque[tuple[int, Callable[[], None]]] = deque()
        self._readers: dict[int, tuple[type[Read], Callable[[Any], None]]] = {}  # by the number of the request
        self._changed_in_audit: set[Key] | None = None  # the audit may see either version of these

    def set_state(self, state: State) -> None:
        self.state = state
        self.ready = state is _READY
        self.open = self.ready and self.takes_flows  # whether it takes new flows now
        (self._closed.discard if self.open else self._closed.add)(self.dpid)

    def set_takes_flows(self, takes: bool) -> None:
        self.takes_flows = takes
        self.set_state(self.state)

    @property
    def oldest_barrier(self) -> int | None:
        """The number of the barrier that has waited longest for its answer."""
        return self._barriers[0] if self._barriers else None

    @property
    def in_doubt(self) -> bool:
        """Whether some change is still unconfirmed."""
        return bool(self._unconfirmed)

    @property
    def open_reads(self) -> dict[int, type[Read]]:
        """The kind of each request that waits for its answer, by its number."""
        return {sequence: kind for sequence, (kind, _) in self._readers.items()}

    def count_entries(self) -> tuple[int, int]:
        """How many flows and how many groups of ours it holds."""
        lacking = self.refused - self._present
        groups = sum(isinstance(key, int) for key in self._present)
        return len(self.wanted) - len(self._present) - len(lacking), groups

    def holds(self, key: Key) -> bool:
        """Whether the switch has confirmed this entry as we want it."""
        return key in self.wanted and key not in self._unconfirmed and key not in self.refused

    def put(self, entry: Entry, cause: str) -> None:
        """Add or replace an entry."""
        self.inherited.discard(entry.key)
        self._write(entry, cause)

    def _write(self, entry: Entry, cause: str) -> None:
        self.wanted[entry.key] = entry
        entry = self.port_map.to_members(entry)
        if isinstance(entry, Flow):
            self._change(entry.key, PutFlow(entry), cause, after=entry.needs)
            return
        if isinstance(entry, Group):
            self._change(entry.key, PutGroup(entry, entry.key in self._present), cause, after=entry.needs)
            if entry.failover:
                self._failover_groups.add(entry.key)
        else:
            self._change(entry.key, PutMeter(entry, entry.key in self._present), cause)
        self._present.add(entry.key)

    def ensure(self, entry: Entry, cause: str) -> None:
        """Put an entry, unless it is wanted in this form already, as an inherited one may be."""
        if self.wanted.get(entry.key) == entry:
            self.inherited.discard(entry.key)
        else:
            self.put(entry, cause)

    def replace(self, old: Iterable[Flow], new: Iterable[Flow], cause: str) -> None:
        """Send what differs between two sets of flows."""
        unwanted = dict.fromkeys(flow.key for flow in old)
        for flow in new:
            unwanted.pop(flow.key, None)
            self.ensure(flow, cause)
        for key in unwanted:
            self.remove(key, cause)

    def remove_all(self, keys: Iterable[Key], cause: str) -> None:
        """Remove entries, each after those that may refer to it. A switch may refuse to remove a chained group."""
        keys = sorted(keys, key=lambda key: (not isinstance(key, FlowKey), repr(key)))
        failover_groups = [key for key in keys if key in self._failover_groups]
        for key in keys:
            if key not in self._failover_groups:
                self.remove(key, cause)
        if failover_groups:
            self.fence(cause)
        for key in failover_groups:
            self.remove(key, cause)

    def remove(self, key: Key, cause: str) -> None:
        self.wanted.pop(key, None)
        self.inherited.discard(key)
        self._withdrawn.discard(key)
        if isinstance(key, int):
            self.group_ids.release(key)
            self._failover_groups.discard(key)
        elif isinstance(key, MeterKey):
            self.meter_ids.release(key.id)
        self._present.discard(key)
        self._change(key, Delete(key), cause)

    def set_working_members(self, working: Set[int]) -> None:
        """Say which members of its bonds may be sent to, and rewrite the entries that use another member now."""
        port_map = self.port_map
        if working != port_map.working:
            before = list(map(port_map.to_members, self.wanted.values()))
            port_map.working = working
            moved = [
                each
                for each, sent in zip(self.wanted.values(), before, strict=True)
                if port_map.to_members(each) != sent
            ]
            for entry in moved:
                self._write(entry, "repair")

    def withdraw(self, key: Key) -> None:
        """Take back an entry's last edit: the outputs that the next connection finds become the wanted ones."""
        self._withdrawn.add(key)

    def _change(self, key: Key, message: Message, cause: str, after: Iterable[Key] = ()) -> None:
        """Send a change, behind a barrier if it could overtake an earlier one of this entry or of those in `after`."""
        self.refused.discard(key)
        if self._changed_in_audit is not None:
            self._changed_in_audit.add(key)
        if self.state in (_DISCONNECTED, _READING):
            self._sequence += 1
        else:
            if self._sequence > self._last_barrier and any(map(self._may_be_overtaken, (key, *after))):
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

    def send_frame(self, ports: Iterable[int], frame: bytes, cause: str) -> None:
        """Send a frame, with the tag of its VLAN, out of some ports."""
        for message in self.port_map.packet_outs(tuple(ports), frame):
            self.send(message, cause)

    def _barrier(self, cause: str) -> None:
        self.send(_BARRIER, cause)
        self._last_barrier = self._sequence
        self._barriers.append(self._sequence)
        self._barrier_cause = None

    def fence(self, cause: str) -> None:
        """Send a barrier, if one is needed to keep later messages from overtaking earlier ones."""
        if self._sequence > self._last_barrier and self.state in (_SYNCING, _READY):
            self._barrier(cause)

    def request_barrier(self, cause: str) -> None:
        """End the current batch with a barrier. All who ask share one."""
        if self.state is not _DISCONNECTED:
            self._barrier_cause = cause
            self._has_output.add(self)

    def when_confirmed(self, callback: Callable[[], None], cause: str, fresh: bool = True) -> None:
        """Call back once every change so far is confirmed, on this connection or a later one.

        Unless it has to be `fresh`, a barrier that is on its way will do.
        """
        if not fresh and self._barriers and self._barriers[-1] == self._sequence:
            self._waiters.append((self._sequence - 1, callback))
        else:
            self._waiters.append((self._sequence, callback))
            self.request_barrier(cause)

    def take_output(self) -> list[Outgoing]:
        """Returns the messages to send, and forget them."""
        if self._barrier_cause is not None:
            self._barrier(self._barrier_cause)
        outbox, self._outbox = self._outbox, []
        return outbox

    def confirm(self, barrier: int) -> None:
        """Handle a barrier reply: the changes before it are confirmed, and their callbacks run."""
        if barrier not in self._barriers:
            return
        while self._barriers and self._barriers[0] <= barrier:
            self._barriers.popleft()
        if self.state is _READING:
            return  # changes are being held back, so this one does not cover them
        if barrier == self._sequence:
            self._unconfirmed.clear()
        elif self._unconfirmed:
            self._unconfirmed = {key: sent for key, sent in self._unconfirmed.items() if sent[0] > barrier}
        while self._waiters and self._waiters[0][0] < barrier:
            self._waiters.popleft()[1]()

    def refuse(self, sequence: int) -> Entry | None:
        """Handle the error reply to a message. Returns the entry that the switch lacks as a result."""
        for key, (sent, message) in self._unconfirmed.items():
            if sent == sequence and key in self.wanted:
                self.refused.add(key)
                if isinstance(message, PutGroup | PutMeter) and not message.replace:
                    self._present.discard(key)
                return self.wanted[key]
        return None

    def retry_refused(self) -> None:
        self.restore([key for key in self.wanted if key in self.refused])

    def restore(self, keys: Iterable[Key]) -> None:
        """Send these entries again."""
        self._put_all([self.wanted[key] for key in keys], "repair")

    def _put_all(self, entries: list[Entry], cause: str) -> None:
        """Send each entry after those that it may refer to, and after the flows that keep frames away from it.

        So the flows that drop come first. Last come those that lead to the second table, and the catch-all flows.
        """
        drops, others, entrances = stages = list[Entry](), list[Entry](), list[Entry]()
        for entry in sorted(entries, key=lambda each: (isinstance(each, Flow), each.key not in self._failover_groups)):
            if isinstance(entry, Flow) and (entry.goto is not None or entry.key.priority <= Priority.PIM):
                entrances.append(entry)
            elif isinstance(entry, Flow) and entry.drops and not entry.needs:
                drops.append(entry)
            else:
                others.append(entry)
        for place, stage in enumerate(filter(None, stages)):
            if place:
                self.fence(cause)
            for entry in stage:
                self._write(entry, cause)

    def start_reading(self) -> None:
        """Begin a connection with a barrier, so that no request overtakes an earlier core's messages on it."""
        self.set_state(_READING)
        self._barrier("read")

    def read(self, callback: Callable[[Tables | None], None]) -> None:
        """Ask what the switch holds. The callback gets None if there is no answer."""
        self._ask(ReadTables(bool(self.meter_ids.ids)), callback, "read")
        self.request_barrier("read")

    def read_meters(self, callback: Callable[[Tables | None], None]) -> None:
        """Ask for all its meters and nothing else. The callback is as for `read`."""
        self._ask(ReadTables(meters=True, rules=False), callback, "read")

    def read_counters(self, callback: Callable[[dict[int, PortCounters] | None], None]) -> None:
        """Ask for the counters of its ports. The callback is as for `read`."""
        self._ask(ReadCounters(), callback, "probe")

    def read_usage(self, port: int, eth_type: int | None, callback: Callable[[Usage | None], None]) -> None:
        """Ask for the counters of one ingress port's flows, and of their meters. The callback is as for `read`."""
        self._ask(ReadUsage(port, bool(self.meter_ids.used), eth_type), callback, "measure")

    def read_traffic(self, table: int, callback: Callable[[Traffic | None], None]) -> None:
        """Ask for the counters in which a storm shows. The callback is as for `read`."""
        self._ask(ReadTraffic(table), callback, "probe")

    def _ask(self, request: Read, callback: Callable[[Any], None], cause: str) -> None:
        if self.state is _DISCONNECTED:
            callback(None)
        else:
            self.send(request, cause)
            self._readers[self._sequence] = type(request), callback

    def answer(self, sequence: int, reply: Reply | None) -> None:
        """Hand a request its answer, or None to stop waiting for one."""
        if reader := self._readers.pop(sequence, None):
            reader[1](reply)

    def _ours(self, tables: Tables) -> dict[Key, Entry]:
        """The entries that have our cookie or are in our ranges of ids."""
        entries: list[Entry] = [*tables.flows, *(group for group in tables.groups if group.key in self.group_ids.ids)]
        entries += [meter for meter in tables.meters if meter.key.id in self.meter_ids.ids]
        return {entry.key: entry for entry in entries}

    def _differing(self, entries: Iterable[Entry], held: dict[Key, Entry]) -> list[Entry]:
        """Returns the entries that the switch does not hold as we would send them."""
        return [entry for entry in entries if held.get(entry.key) != self.port_map.to_members(entry)]

    @property
    def auditing(self) -> bool:
        return self._changed_in_audit is not None

    def audit(self, callback: Callable[[Damage | None], None]) -> None:
        """Compare the tables with `wanted` while changes go on. Without a whole answer the callback gets None."""
        if self._unconfirmed:
            self._barrier("read")
        skipped: set[Key] = set()
        self._changed_in_audit = skipped

        def compare(tables: Tables | None) -> None:
            self._changed_in_audit = None
            if tables is None or not tables.whole:
                callback(None)
                return
            held = self._ours(tables)
            gone = self._present - held.keys() - skipped
            self._present -= gone
            skipped.update(self.refused - gone)
            wrong = [entry.key for entry in self._differing(self.wanted.values(), held) if entry.key not in skipped]
            foreign = [key for key in held if key not in self.wanted and key not in skipped]
            callback(Damage([key for key in wrong if key not in held], [key for key in wrong if key in held], foreign))

        self.read(compare)

    def synchronise(self, tables: Tables, inherit: bool) -> list[Entry]:
        """Send the difference between `tables` and `wanted`.

        With `inherit`, entries of ours that we do not know are wanted as they are, and are returned.
        """
        held = self._ours(tables)
        self.set_state(_SYNCING)
        self._present = {key for key in held if not isinstance(key, FlowKey)}
        self._failover_groups.update(key for key, entry in held.items() if isinstance(entry, Group) and entry.failover)
        self._unconfirmed.clear()
        self.refused.clear()
        self._keep_withdrawn(held)
        self._put_all(self._differing(self.wanted.values(), held), "setup")
        unknown = {key: self.port_map.to_bonds(entry) for key, entry in held.items() if key not in self.wanted}
        if not inherit:
            if unknown:  # a group or a meter takes with it the flows that still refer to it
                self.fence("setup")
                self.remove_all(unknown, "setup")
            return []
        self.wanted |= unknown
        self.inherited.update(unknown)
        self._put_all(self._differing(unknown.values(), held), "setup")
        for key in unknown:
            if isinstance(key, int):
                self.group_ids.reserve(key)
            elif isinstance(key, MeterKey):
                self.meter_ids.reserve(key.id)
        return list(unknown.values())

    def _keep_withdrawn(self, held: dict[Key, Entry]) -> None:
        while self._withdrawn:
            key = self._withdrawn.pop()
            wanted, found = self.wanted.get(key), held.get(key)
            if isinstance(wanted, Flow) and isinstance(found, Flow):
                found = wanted._replace(outputs=found.outputs, group=found.group)
            if wanted and isinstance(found, Flow | Group) and all(needed in self.wanted for needed in found.needs):
                self.wanted[key] = self.port_map.to_bonds(found)

    def disconnect(self, close: bool = False) -> None:
        """Forget the connection, which is gone or, with `close`, is to be closed."""
        self._outbox.clear()
        if close:
            self.send(Disconnect(), "setup")
        self.set_state(_DISCONNECTED)
        self.epoch += 1
        self._barriers.clear()
        self._barrier_cause = None
        self._last_barrier = self._sequence
        for sequence in list(self._readers):
            self.answer(sequence, None)

    def abandon(self) -> None:
        """Run all callbacks that wait for the switch, since it will not return."""
        while self._waiters:
            self._waiters.popleft()[1]()
