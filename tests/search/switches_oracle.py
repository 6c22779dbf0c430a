"""Judge numbered packets by the rule "never worse than no controller".

The switches *serve* a packet if it reaches the receiver over their links, and not by way of the controller. From the
first such packet on, a receiver is owed every one. An *outage* lasts from one served packet to the next, and what it
loses is excused only if a fault of the data plane began it. Where the switches held a bypass for that fault, it is
excused only until they could notice, and otherwise until the controller had a clear path to repair it by. The packets'
paths come from a tap on every port, and on what is sent into a cut.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Set
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

SLACK = 0.3  # seconds by which a packet's fate may lag behind its sending, or the datapath's cache behind the tables
TRANSIT = 0.05  # seconds in which switches that keep up pass a packet through the whole network
RETURN_TIME = 4  # seconds in which a mended link becomes live: a BFD session that is down sends once a second
SINK = "sink"  # and the cable's index: the interface that gets a copy of each frame that is sent into a cut cable


@dataclass
class Fault:
    """A cable that was down or cut, be it a link or a bond's member, or switches that lost their rules."""

    title: str
    switches: set
    cable: object  # None for a fault of the switches themselves
    start: float
    done: float  # by then it was in full effect
    unnoticed: float  # for how many seconds more it may go unnoticed
    bypassed: Set = frozenset()  # each (switch, group) that the rules would have gone on serving with no controller
    mended: float = math.inf  # for switches, by when the controller has had time to fill them again
    member: bool = False  # the cable is one of the bond of the host on the only switch


class Crossing(NamedTuple):
    """A packet's arrival at a switch."""

    time: float
    cable: object  # None at the source's port
    sender: str | None
    switch: str


class Stream:
    """One sender's packets, and where each of them went."""

    def __init__(self, group, source, times, frames, links):
        """`times` says when each packet was sent from the switch `source`. `frames` are a tap's, and `links` cables."""
        self.group, self.source, self.times = group, source, times
        sinks = {f"{SINK}{index}": link for index, link in enumerate(links)}
        self._swallowed = {(frame.number, sinks[frame.interface]) for frame in frames if frame.interface in sinks}
        self._frames = [frame for frame in frames if frame.interface not in sinks]
        ends = {into.interface: (link, out.node, into.node) for link in links for out, into in (link, link[::-1])}
        self._crossings = defaultdict(list)
        for frame in self._frames:
            end = ends.get(frame.interface, (None, None, frame.interface.partition("-")[0]))
            self._crossings[frame.number].append(Crossing(frame.time, *end))

    def circling(self):
        """Yields a finding if a frame came to one port twice with the same addresses. A way round has others."""
        counts = Counter((frame.number, frame.interface, frame.eth_dst, frame.eth_src) for frame in self._frames)
        for (number, interface, *_), count in counts.most_common(1):
            if count > 1:
                yield self.times[number], f"packet {number} of {self.group} came to {interface} {count} times"

    def duplicates(self, switch, arrivals):
        counts = Counter(number for number, _ in arrivals)
        if again := sorted(number for number, count in counts.items() if count > 1):
            copies = len(arrivals) - len(counts)
            yield self.times[again[0]], f"{switch} got {len(again)} packets of {self.group} again, in {copies} copies"

    def outages(self, switch, arrivals, owed, faults, obstacles):
        """Yields when each outage with loss began, its description, and the fault that excuses it, if any.

        The receiver is on `switch`, and is owed no packet from number `owed` on.
        """
        paths = {number: path for number, at in arrivals if number < owed and (path := self._path(number, switch, at))}
        arrived = {number for number, _ in arrivals}
        for last, resumed in pairwise([*sorted(paths), owed]):
            if lost := [number for number in range(last + 1, resumed) if number not in arrived]:
                began, seconds = self.times[last + 1], self.times[resumed - 1] - self.times[last]
                way = " ".join(f"{each.sender}>{each.switch}" for each in paths[last])
                text = f"{switch} lost {len(lost)} packets of {self.group} in {seconds:.2f} s; it was served by {way}"
                causes = [each for each in faults if self._broke(each, switch, last, paths[last], faults)]
                excuse = next((each for each in causes if not self._overdue(each, switch, resumed, faults)), None)
                if causes and not excuse:
                    text += f", and had a bypass for {causes[0].title}"
                elif excuse and (late := next(self._avoidable(switch, lost, obstacles), None)):
                    text, excuse = f"{text}; {excuse.title} began that, but {late}", None
                yield began, text, excuse

    def _avoidable(self, switch, lost, obstacles):
        """Describes each of these lost packets that a repair should have saved."""
        for number in lost:
            if path := obstacles.clear_path(self.group, self.source, switch, self.times[number]):
                seconds = self.times[number] - self.times[lost[0]]
                yield f"after {seconds:.2f} s the path {'>'.join(path)} had been clear for long enough"

    def _overdue(self, fault, switch, resumed, faults):
        """Whether the bypass for a fault should have served a receiver before packet `resumed`."""
        due = fault.done + fault.unnoticed + SLACK
        alone = not any(fault.start < other.start <= due + SLACK for other in faults)
        return alone and (switch, self.group) in fault.bypassed and self.times[resumed - 1] > due

    def _path(self, number, switch, until):
        """The crossings of links that can have led a packet to a switch, in their order."""
        path, reached = [], {switch}
        for crossing in sorted(self._crossings[number], key=lambda each: -each.time):
            if crossing.cable and crossing.time <= until and crossing.switch in reached:
                path.insert(0, crossing)
                reached.add(crossing.sender)
        return path

    def _overtaken(self, number, moment):
        """Whether the switches had forwarded the next packet well before a moment, and so were not lagging."""
        return any(each.cable and each.time < moment - TRANSIT for each in self._crossings[number + 1])

    def _broke(self, fault, switch, last, path, faults):
        """Whether a fault stopped the packet after `last`, which had taken `path`."""
        sent, crossings = self.times[last + 1], self._crossings[last + 1]
        if fault.member:
            at_an_end = bool(fault.switches & {self.source, switch})
            return at_an_end and fault.start - SLACK <= sent <= min(fault.done + fault.unnoticed, fault.mended) + SLACK
        if not fault.start - SLACK <= sent <= fault.mended + SLACK or self._overtaken(last + 1, fault.start):
            return False
        if fault.cable:
            on_path = any(each.cable == fault.cable for each in path)
        else:
            on_path = any(fault.switches & {each.sender, each.switch} for each in path)
        if on_path and self.times[last] <= fault.done + SLACK:
            return True
        # Or the packet took a new way into the fault: moved by a controller that could not know yet, or by a
        # fast-failover group whose link had returned.
        if not any(each.switch in fault.switches for each in crossings):
            return False
        if fault.cable and fault.unnoticed and (last + 1, fault.cable) not in self._swallowed:
            return False
        if fault.unnoticed and sent <= fault.done + fault.unnoticed:
            return True
        new = {each.cable for each in crossings} - {each.cable for each in self._crossings[last]}
        return any(other.cable in new and -SLACK <= sent - other.mended <= RETURN_TIME for other in faults)
