"""Notice frames that circle, whatever the cause, from the switches' counters.

A storm reaches every switch, so a few are read at a time. If one of them is busy, all are read for some seconds.
"""

from collections import deque
from dataclasses import dataclass
from functools import partial

from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.segment.flood import Flood
from obsta_ryu.control.segment.host_ports import HostPorts
from obsta_ryu.control.segment.storm_signs import FloodSample, Rates, find_foreign_loop
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port, ReadTraffic, Traffic

INTERVAL = 1.0  # seconds between two readings of a switch
AT_ONCE = 4  # switches. Half of them change each time, since a rate takes two readings.
SURVEY_READINGS = 5
BUSY_FLOOD = 500  # frames a second
BUSY_PORT = 100
SAMPLE_FRAMES = 1000  # from one switch
PAUSE = 10.0  # seconds until the same traffic is looked at again
REFUSED_FRAMES = 256
STRIKES = 2  # readings in a row that must show a loop in other rules


@dataclass(slots=True)
class _Backoff:
    """Lets a costly look at heavy traffic be repeated only after a pause, or when the traffic has doubled."""

    until: float = 0.0
    rate: float = 0.0

    def allows(self, now: float, rate: float) -> bool:
        return now >= self.until or rate >= 2 * self.rate


class Storms(Feature):
    """Blocks a host port by which our flood comes back, and warns of a storm that no port of ours can end."""

    def __init__(self, context: Context, host_ports: HostPorts, flood: Flood) -> None:
        super().__init__(context)
        self._host_ports = host_ports
        self._flood = flood
        self._next_reading = 0.0
        self._rotation: deque[int] = deque()
        self._readings: dict[int, tuple[float, Traffic]] = {}  # each switch's latest, with its time
        self._rates: dict[int, Rates] = {}  # since the last round of readings
        self._survey_left = 0
        self._survey_backoff = _Backoff()
        self._sample_backoffs: dict[int, _Backoff] = {}
        self._frames_left: dict[int, int] = {}  # of each switch that is being sampled
        self._sample = FloodSample()
        self._sample_until = 0.0
        self._refused: dict[int, set[Port]] = {}  # by a frame's hash, the ports on which its sender was unknown
        self._strikes = 0

    @property
    def next_deadline(self) -> float:
        return self._next_reading

    def advance(self) -> None:
        now = self._fabric.now
        if now < self._next_reading:
            return
        self._next_reading = now + INTERVAL
        self._end_samples()
        self._judge_links()
        chosen = self._next_switches()
        self._readings = {dpid: self._readings[dpid] for dpid in chosen if dpid in self._readings}
        self._rates = {}
        for dpid in chosen:
            if ReadTraffic not in (switch := self._fabric.switches[dpid]).open_reads.values():
                switch.read_traffic(self._fabric.table, partial(self._read, dpid))

    def _next_switches(self) -> list[int]:
        ready = sorted(dpid for dpid, switch in self._fabric.switches.items() if switch.ready)
        self._survey_left = max(self._survey_left - 1, 0)
        if self._survey_left or len(ready) <= AT_ONCE:
            return ready
        for _ in range(min(AT_ONCE // 2, len(self._rotation))):
            self._rotation.popleft()
        if len(self._rotation) < AT_ONCE:
            self._rotation += ready
        return [dpid for dpid in dict.fromkeys(list(self._rotation)[:AT_ONCE]) if self._fabric.is_ready(dpid)]

    def _read(self, dpid: int, traffic: Traffic | None) -> None:
        now, before = self._fabric.now, self._readings.pop(dpid, None)
        if traffic is None:
            return
        self._readings[dpid] = now, traffic
        if before is None or now < before[0] + INTERVAL / 2:
            return
        rates = self._rates[dpid] = Rates.between(before[1], traffic, now - before[0])
        flood = rates.flood if rates.flood >= BUSY_FLOOD else 0
        foreign = [rate for number, rate in rates.foreign.items() if Port(dpid, number) in self._topology.link_at]
        if (busiest := max([flood, *foreign])) and self._survey_backoff.allows(now, busiest):
            self._survey_left = SURVEY_READINGS + 1
            pause = PAUSE + len(self._fabric.switches) * SURVEY_READINGS / (10 * AT_ONCE)
            self._survey_backoff = _Backoff(now + pause, busiest)
        if flood:
            self._look_at_flood(dpid, rates)
        else:
            self._sample_backoffs.pop(dpid, None)

    # Our own flood

    def _look_at_flood(self, dpid: int, rates: Rates) -> None:
        """Sample a busy flood on a switch at which it may be coming in, and test the ports that repeat frames."""
        now, members = self._fabric.now, self._fabric.layout.members
        busy = [
            port
            for port in filter(self._host_ports.is_forwarding, self._topology.host_ports(dpid))
            if sum(rates.received.get(number, 0) for number in members(port)) >= BUSY_PORT
        ]
        for port in filter(self._sample.repeats_one_frame, busy):
            self._host_ports.test(port)
            title = self._topology.inventory.port_title(port)
            text = f"the same frame comes in by {title} again and again: there may be a loop behind that port"
            self._journal.warn("storm", port, text)
        if busy and self._sample_backoffs.get(dpid, _Backoff()).allows(now, rates.flood):
            self._sample_backoffs[dpid] = _Backoff(now + PAUSE, rates.flood)
            self._frames_left[dpid], self._sample_until = SAMPLE_FRAMES, now + PAUSE / 2
            self._flood.set_sampled(dpid, True)

    def _end_samples(self) -> None:
        for dpid in self._frames_left:
            self._flood.set_sampled(dpid, False)
        self._frames_left.clear()
        if self._fabric.now >= self._sample_until:
            self._sample = FloodSample()

    def packet_in(self, arrival: Arrival) -> None:
        port, frame = arrival.port, arrival.frame
        if arrival.trap is Trap.NEW_HOST:
            self._refused.setdefault(hash(frame), set()).add(port)
            if len(self._refused) > REFUSED_FRAMES:
                del self._refused[next(iter(self._refused))]
        if arrival.trap is not Trap.FLOOD_SAMPLE or not self._frames_left.get(port.switch):
            return
        self._frames_left[port.switch] -= 1
        if not self._frames_left[port.switch]:
            self._flood.set_sampled(port.switch, False)
        if not self._host_ports.is_forwarding(port):
            return
        if port not in self._sample:
            self._host_ports.test(port)
        self._sample.add(port, frame)
        self._judge_frame(port, frame, arrival.vlan)

    def _judge_frame(self, port: Port, frame: bytes, vlan: int) -> None:
        """Block a port if a frame shows a loop. A host must not get another's port blocked by echoing its frames.

        With `unicast` a frame circles one way only, since the loop's other port refuses it for its sender's address.
        """
        echoing = [*filter(self._host_ports.is_forwarding, self._refused.get(hash(frame), set()) - {port})]
        if echoing and self._sample.has_repeats(port):
            ports = min(echoing), port
        elif other := self._sample.circles_with(port, frame):
            ports = max(port, other), min(port, other)
        else:
            return
        if all(map(self._host_ports.is_forwarding, ports)):
            self._host_ports.block(*ports, vlan)
            self._start_afresh()

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        if not forwarding and port in self._sample:
            self._start_afresh()

    def _start_afresh(self) -> None:
        """Forget the sample, since a port has been blocked. If the storm goes on, there is another loop."""
        self._end_samples()
        self._sample, self._survey_backoff = FloodSample(), _Backoff()
        self._sample_backoffs.clear()

    # Other rules

    def _judge_links(self) -> None:
        loop = find_foreign_loop(self._rates, self._topology.link_at)
        self._strikes = self._strikes + 1 if loop else 0
        if loop and self._strikes >= STRIKES:
            names = ", ".join(map(self._topology.inventory.switch_title, loop.switches))
            text = (
                f"{loop.rate:.0f} frames a second are circling through {names}, by rules that are not ours."
                " The usual cause is in-band control or a NORMAL flow: run obsta doctor where those switches are"
            )
            self._journal.warn("storm", None, text)
