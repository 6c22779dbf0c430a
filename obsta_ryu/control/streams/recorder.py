"""The recording of the setting `record_trace`."""

from collections.abc import Iterable, Set
from typing import NamedTuple

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.pipeline import Channel

RATE_RISE = 1.25  # a measured rate is noted again once it has risen by this factor


class Change(NamedTuple):
    slot: int
    node: str
    event: str
    stream: str
    source: str
    mbps: float | None
    priority: int
    keep_order: bool
    time: float  # on the controller's clock


class TraceRecorder(Feature):
    """Notes each stream's joins and leaves, as a trace that the simulator can replay.

    All streams share one count of slots. As in the controller, a slot ends early when a stream's members change again,
    so every set of members for which a tree was asked has a slot of its own.
    """

    def __init__(self, context: Context, slots: Slots) -> None:
        super().__init__(context)
        self._members: dict[Stream, frozenset[int]] = {}
        self._rates: dict[Stream, float] = {}  # the highest that have been noted
        self._slot = 0
        self._slot_began = 0.0
        self._changed: set[Channel] = set()  # in this slot
        self._changes: list[Change] = []
        slots.watchers.append(self._slot_ended)

    def take(self) -> list[Change]:
        changes, self._changes = self._changes, []
        return changes

    def _slot_ended(self, stream: Stream, switches: Set[int]) -> None:
        before, now = self._members.get(stream, frozenset()), self._fabric.now
        if switches == before:
            return
        passed = int((now - self._slot_began) / self._settings.slot + 1e-6) if self._slot else 1
        if passed or stream.channel in self._changed:
            self._slot, self._slot_began = self._slot + max(passed, 1), now
            self._changed.clear()
        self._changed.add(stream.channel)
        self._note(stream, "leave", before - switches)
        self._note(stream, "join", switches - before)
        if switches:
            self._members[stream] = frozenset(switches)
        else:
            del self._members[stream], self._rates[stream]

    def next_round(self) -> None:
        """Note each rate that has risen, by repeating a join. A rate is measured only after the first joins."""
        for stream, members in self._members.items():
            if stream.reservation.rate > RATE_RISE * self._rates[stream]:
                self._note(stream, "join", [min(members)])

    def _note(self, stream: Stream, event: str, switches: Iterable[int]) -> None:
        name, reservation, channel = self._topology.inventory.name, stream.reservation, stream.channel
        profile = name(stream.ingress.switch), reservation.rate or None, reservation.priority, reservation.keep_order
        for dpid in sorted(switches):
            title = f"{channel.source}/{channel.group}"
            self._changes.append(Change(self._slot, name(dpid), event, title, *profile, self._fabric.now))
            self._rates[stream] = max(reservation.rate, self._rates.get(stream, 0))
