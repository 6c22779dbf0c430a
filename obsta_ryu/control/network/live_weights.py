"""Link weights that follow delay and loss, as in the paper: `(delay_ms / 100) / (1 − loss)`.

Delay is half the round trip of a link's echo. Loss and load come from the counters of its two ports.
"""

import math
from collections import deque
from functools import partial
from statistics import median

from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.rules import Port, PortCounters

WINDOW = 5  # rounds over which measurements are smoothed
LEAST_DELAY = 0.010  # seconds: the paper's shortest link. Below it, we would measure the controller's jitter.
MOST_LOSS = 0.9
LEAST_PACKETS = 100  # in a window; with fewer, counters read a moment apart look like loss
HYSTERESIS = 1.5  # a weight changes only by at least this factor
LEAST_FOREIGN_SHARE = 0.2


def weight_of(delay: float, loss: float) -> float:
    return max(delay, LEAST_DELAY) * 10 / (1 - min(loss, MOST_LOSS))


class Gauge:
    """One link's measurements, and the weight that they justify.

    A queue that our own trees fill would follow them to any other path, so congestion counts only in proportion to the
    traffic that is not ours. A link clears when a tree leaves it, so a weight that such traffic has raised comes down
    only once that traffic has halved.
    """

    def __init__(self) -> None:
        self.weight = weight_of(0, 0)
        self.delay = self.loss = 0.0
        self._delays: deque[float] = deque(maxlen=WINDOW)
        self._counters: deque[tuple[PortCounters, PortCounters]] = deque(maxlen=WINDOW + 1)
        self._idle_delay = math.inf
        self._raised_by = math.inf  # foreign bytes in a window

    def add_delay(self, seconds: float) -> None:
        self._delays.append(max(seconds, 0))

    def add_counters(self, one: PortCounters, other: PortCounters) -> bool:
        """Add a reading of the two ends' counters. Returns whether the weight has changed."""
        self._counters.append((one, other))
        if len(self._counters) <= WINDOW or len(self._delays) < WINDOW:
            return False
        a, b = (
            PortCounters(*(max(new - old, 0) for new, old in zip(last, first, strict=True)))
            for last, first in zip(self._counters[-1], self._counters[0], strict=True)
        )
        sender, receiver = (a, b) if b.received_bytes >= a.received_bytes else (b, a)  # the busier direction
        offered = sender.sent + sender.dropped
        self.loss = max(1 - receiver.received / offered, 0) if offered >= LEAST_PACKETS else 0
        self.delay = median(self._delays)
        self._idle_delay = min(self._idle_delay, self.delay)
        foreign = max(receiver.received_bytes - receiver.tunnelled_bytes, 0)
        share = foreign / receiver.received_bytes if offered >= LEAST_PACKETS and foreign else 0
        if share < LEAST_FOREIGN_SHARE:
            share = 0
        weight = weight_of(self._idle_delay + share * (self.delay - self._idle_delay), share * self.loss)
        rises = weight > self.weight * HYSTERESIS
        if not (rises or (weight < self.weight / HYSTERESIS and foreign < self._raised_by / 2)):
            return False
        self.weight = weight
        self._raised_by = foreign if share and weight > weight_of(self._idle_delay, 0) * HYSTERESIS else math.inf
        return True


class LiveWeights(Feature):
    """Measures every link once a round.

    The request for a switch's counters follows its echoes, so its answer times the control channel.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._gauges: dict[Link, Gauge] = {}
        self._counters: dict[Port, PortCounters] = {}
        self._answered: dict[int, float] = {}
        self._echoed: dict[Port, float] = {}
        self._topology.unmeasured_weight = weight_of(0, 0)

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.echoed:
            self._echoed.setdefault(arrival.port, self._fabric.now)

    def _counters_read(self, dpid: int, counters: dict[int, PortCounters] | None) -> None:
        if counters is not None:
            self._answered[dpid] = self._fabric.now
            self._counters.update({Port(dpid, number): each for number, each in counters.items()})

    def next_round(self) -> None:
        topology = self._topology
        self._gauges = {link: self._gauges.get(link) or Gauge() for link in topology.up}
        for link, gauge in self._gauges.items():
            for end in link:
                if end in self._echoed and end.switch in self._answered:
                    gauge.add_delay((self._echoed[end] - self._answered[end.switch]) / 2)
            read = [self._counters[end] for end in link if end in self._counters]
            if len(read) == 2 and gauge.add_counters(*read):
                measured = f"delay {gauge.delay * 1000:.0f} ms, loss {gauge.loss:.1%}"
                self._journal.note("weight", f"{topology.link_title(link)} weighs {gauge.weight:.3g}: {measured}")
                topology.stale = True
        topology.measured = {link: gauge.weight for link, gauge in self._gauges.items()}
        for reading in (self._counters, self._answered, self._echoed):
            reading.clear()
        for switch in self._fabric.switches.values():
            if switch.ready:
                switch.read_counters(partial(self._counters_read, switch.dpid))
