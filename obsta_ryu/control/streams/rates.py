"""The streams' measured rates."""

from collections import defaultdict, deque
from functools import partial

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.rules import Port, Usage

ENTRIES_PER_SECOND = 25  # flow counters read, so that an idle controller stays nearly idle
LEAST_PAUSE = 1.0  # seconds between two readings of one port


class Rates(Feature):
    """Measures each stream's rate from its root flow's counter, and reports what its meter drops.

    The sources' ports are read in turn, so with many streams each is read less often.
    """

    def __init__(self, context: Context, sources: Sources, admission: Admission) -> None:
        super().__init__(context)
        self._sources = sources
        self._loads = admission.planner.loads
        self._turns: deque[tuple[Port, list[Stream]]] = deque()
        self._next_pass = 0.0
        self._resting_until = 0.0

    def next_round(self) -> None:
        now = self._fabric.now
        if not self._turns and now >= self._next_pass:
            self._next_pass = now + LEAST_PAUSE - self._settings.probe_interval / 2
            by_port: defaultdict[Port, list[Stream]] = defaultdict(list)
            for stream in self._sources:
                by_port[stream.ingress].append(stream)
            self._turns.extend(by_port.items())
        self._resting_until = max(self._resting_until, now - 1)
        while self._turns and self._resting_until <= now:
            port, streams = self._turns.popleft()
            if (switch := self._fabric.switches.get(port.switch)) and switch.ready:
                self._resting_until += len(streams) / ENTRIES_PER_SECOND
                kinds = {stream.subnet.family.eth_type for stream in streams}
                switch.read_usage(port.number, kinds.pop() if len(kinds) == 1 else None, partial(self._read, streams))

    def _read(self, streams: list[Stream], usage: Usage | None) -> None:
        if usage is None:
            return
        self._resting_until += max(len(usage.bytes) - len(streams), 0) / ENTRIES_PER_SECOND
        for stream in streams:
            count = usage.bytes.get(stream.tree.root_key)
            if count is None or self._sources.get(stream.channel) is not stream:
                continue
            stream.gauge.add(self._fabric.now, count)
            if stream.tree.meter:
                self._note_policing(stream, usage.dropped.get(stream.tree.meter.id, 0))
            if not stream.reservation.declared and (stream.gauge.mbps or stream.reservation.rate):
                self._loads.set_rate(stream.reservation, stream.gauge.mbps or 0.0)

    def _note_policing(self, stream: Stream, dropped: int) -> None:
        more, stream.policed = dropped - stream.policed, dropped
        if more > 0:
            self._journal.policed += more
            text = f"{stream.channel} sends more than its declared {stream.reservation.rate:g} Mbit/s"
            self._journal.warn("policed", stream.channel, f"{text}, and its meter drops the rest", stream.channel.group)
