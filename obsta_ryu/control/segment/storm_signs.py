"""Tell a storm from heavy traffic, by the rates on the links and by samples of the flood."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import networkx as nx

from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding import segment
from obsta_ryu.forwarding.rules import Match, Port, Traffic

BUSY_LINK = 1000  # frames a second that no flow of ours has taken
GAIN = 1.5  # forwarding without a loop or a flood sends out as many frames as it takes in
REPEATS = 100  # frames of a sample that come in by a port for a second time or more


class Rates(NamedTuple):
    """One switch's frames a second. The dicts are by port."""

    flood: float
    received: dict[int, float]
    sent: dict[int, float]
    foreign: dict[int, float]  # of the ports on which most frames, and many, are not for our flows from links

    @classmethod
    def between(cls, before: Traffic, after: Traffic, seconds: float) -> "Rates":
        """Work out the rates from two readings. A counter that has been reset counts as standing still."""

        def rate(earlier: int, later: int) -> float:
            return max(later - earlier, 0) / seconds

        flood, ours = 0.0, defaultdict[int | None, float](float)
        for key, packets in after.packets.items():
            if segment.is_flood(key):
                flood += rate(before.packets.get(key, packets), packets)
            elif key.table == 0 and isinstance(key.match, Match):
                ours[key.match.in_port] += rate(before.packets.get(key, 0), packets)
        ports = {number: (before.ports.get(number, now), now) for number, now in after.ports.items()}
        received = {number: rate(then.received, now.received) for number, (then, now) in ports.items()}
        sent = {number: rate(then.sent, now.sent) for number, (then, now) in ports.items()}
        foreign = {number: each - ours[number] for number, each in received.items()}
        return cls(flood, received, sent, {n: each for n, each in foreign.items() if each >= max(BUSY_LINK, ours[n])})


class ForeignLoop(NamedTuple):
    switches: list[int]
    rate: float


def find_foreign_loop(rates: Mapping[int, Rates], link_at: Mapping[Port, Link]) -> ForeignLoop | None:
    """Find a cycle of links that are busy with frames which are not ours, and more so than hosts can account for.

    Our own flood keeps to a tree. Another app's unicast may use a whole cycle, but then it enters and leaves by other
    ports at the same rate.
    """
    busy: dict[Link, float] = {}
    for dpid, each in rates.items():
        for number, rate in each.foreign.items():
            if (link := link_at.get(Port(dpid, number))) and rates.keys() >= set(link.switches):
                busy[link] = max(rate, busy.get(link, 0))
    graph = nx.MultiGraph([(*link.switches, link, {}) for link in busy])
    for switches in nx.connected_components(graph):
        try:
            cycle = nx.find_cycle(graph, min(switches))
        except nx.NetworkXNoCycle:
            continue
        others = [(rates[s], n) for s in switches for n in rates[s].received if link_at.get(Port(s, n)) not in busy]
        entering = sum(each.received[number] for each, number in others)
        leaving = sum(each.sent[number] for each, number in others)
        rate = min(busy[link] for *_, link in cycle)
        if max(rate, leaving) > GAIN * entering:
            return ForeignLoop(sorted(dpid for dpid, *_ in cycle), rate)
    return None


class FloodSample:
    """Flooded frames, and the host ports by which each has come in."""

    def __init__(self) -> None:
        self._counts: defaultdict[bytes, Counter[Port]] = defaultdict(Counter)
        self._most: Counter[Port] = Counter()  # of any one frame
        self._repeats: Counter[tuple[Port, Port | None]] = Counter()  # by port, and another that has had the same frame

    def __contains__(self, port: Port) -> bool:
        return port in self._most

    def add(self, port: Port, frame: bytes) -> None:
        counts = self._counts[frame]
        counts[port] += 1
        self._most[port] = max(self._most[port], counts[port])
        if counts[port] > 1:
            self._repeats.update([(port, None), *((port, other) for other in counts if other != port)])

    def circles_with(self, port: Port, frame: bytes) -> Port | None:
        """Returns another port that repeats this frame and others, as this one does. Frames circle a loop both ways."""
        for other in self._counts.get(frame, ()):
            if other != port and min(self._repeats[port, other], self._repeats[other, None]) >= REPEATS:
                return other
        return None

    def has_repeats(self, port: Port) -> bool:
        """Whether many of a port's frames have come in by it before."""
        return self._repeats[port, None] >= REPEATS

    def repeats_one_frame(self, port: Port) -> bool:
        return self._most[port] >= 2 * REPEATS
