"""Decide which host ports may be in the flood.

Two ports that lead to each other would close a loop, so each port is tested by knocks before it opens. Any switch of
ours answers a knock by rule, even without its controller. A port that has ever led to one of our switches may do so
again without a change of carrier, as a dead link does when it returns. It opens only after a host is heard there, and
keeps a shut gate even while it is down, which tells the next controller.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.frames import Probe
from obsta_ryu.control.network.throttle import Throttle
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import PacketOut, Port
from obsta_ryu.forwarding.segment import Gate
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

LOOP_PROBES = 3
LOOP_PROBE_PAUSE = 0.15  # seconds
PATIENT_STEPS = 10  # such pauses, for the switch that has answered to say which of its ports it was
FAILURES_TO_WARN = 10  # in a row. By then a link has been found, and a switch has had time to reconnect.


@dataclass(slots=True)
class _Test:
    nonce: int
    host_heard: bool
    in_recovery: bool
    steps: int = 0
    answers: int = 0
    arrivals: int = 0  # of its knocks, at switches that told us. Each of them answers too.
    met: set[Port] = field(default_factory=set)


class Gates(Feature):
    def __init__(self, context: Context, throttle: Throttle, recovery: Recovery, secret: bytes) -> None:
        super().__init__(context)
        self.of: dict[Port, Gate] = {}  # a host port has none until its first test is over
        self.changed: set[int] = set()  # switches, for the flood to take
        self._throttle = throttle
        self._recovery = recovery
        self._secret = secret
        self._nonce = 0
        self._tests: dict[Port, _Test] = {}
        self._timers: TimerQueue[Port] = TimerQueue()
        self._inherited: dict[Port, Gate] = {}
        self._neighbours: defaultdict[Port, set[Port]] = defaultdict(set)  # met since the carrier came up
        self._failures: dict[Port, int] = {}  # the shut ports

    def is_open(self, port: Port) -> bool:
        return self.of.get(port) is Gate.HOSTS

    def is_new(self, port: Port) -> bool:
        """Whether its first test is under way."""
        return port in self._tests and port not in self.of

    @property
    def settled(self) -> bool:
        return not any(self.is_new(port) and self._fabric.switches[port.switch].ready for port in self._tests)

    def explain(self, port: Port) -> str:
        """Why a host port is not open."""
        if port not in self.of:
            return "it has only just come up, and is being tested"
        if self.of[port] is Gate.LISTENING:
            return "it has led to one of our switches or is not live, and opens once a host sends there"
        others = ", ".join(map(self._topology.inventory.port_title, sorted(self._neighbours.get(port, ()))))
        return f"it leads to {others or 'a switch that holds our rules'} and is no link, so it could close a loop"

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        for number in sorted(found.link_ports | found.gates.keys()):
            port = Port(switch.dpid, number)
            if found.gates.get(number) and number not in found.link_ports:
                self._inherited[port] = Gate.HOSTS
            else:
                self._inherited[port] = Gate.SHUT
                self._topology.suspects.add(port)

    def switch_ready(self, switch: Switch) -> None:
        """Cables may have moved while we could not hear the switch."""
        self._inherited = {port: gate for port, gate in self._inherited.items() if port.switch != switch.dpid}
        for port in self._topology.host_ports(switch.dpid):
            self.test(port)

    def switch_lost(self, switch: Switch) -> None:
        for port in [port for port in self._tests if port.switch == switch.dpid]:
            self._cancel(port)
        self.changed.add(switch.dpid)

    def switch_abandoned(self, switch: Switch) -> None:
        self._topology.suspects -= {port for port in self._topology.suspects if port.switch == switch.dpid}
        self.changed.add(switch.dpid)

    def port_changed(self, change: PortChange) -> None:
        port = change.port
        if change.after is PortKind.HOST:
            self._set(port, Gate.SHUT if change.before is PortKind.LINK else self._inherited.pop(port, None))
            self._cancel(port)
            self.test(port)
            return
        if change.after is PortKind.DOWN or not self.is_new(port):
            self._cancel(port)
        self._set(port, None)
        if change.after is PortKind.DOWN:
            for other in self._neighbours.pop(port, set()) - {port}:
                self._neighbours[other].discard(port)

    def link_changed(self, link: Link, up: bool) -> None:
        self._meet(*link)
        self._topology.suspects.update(link)

    def _meet(self, one: Port, other: Port) -> None:
        for near, far in ((one, other), (other, one)):
            self._neighbours[near].add(far)
            if near in self._tests:
                self._tests[near].met.add(far)

    def _set(self, port: Port, gate: Gate | None) -> None:
        was_open = self.is_open(port)
        if gate is None:
            self.of.pop(port, None)
        else:
            self.of[port] = gate
        if gate is Gate.HOSTS:
            self._topology.suspects.discard(port)
        if gate is Gate.SHUT:
            self._failures.setdefault(port, 0)
        else:
            self._failures.pop(port, None)
        self.changed.add(port.switch)
        if was_open != self.is_open(port):
            for feature in self._features:
                feature.gate_changed(port, not was_open)

    # Tests

    def test(self, port: Port, host_heard: bool = False) -> None:
        if port not in self._tests and self._topology.is_host_port(port) and self._fabric.switches[port.switch].ready:
            self._nonce += 1
            self._tests[port] = _Test(self._nonce, host_heard, self._recovery.waiting)
            self._timers.set(port, self._fabric.now)

    def _cancel(self, port: Port) -> None:
        self._tests.pop(port, None)
        self._timers.discard(port)

    def next_round(self) -> None:
        for port in self._failures:
            self.test(port)

    def packet_in(self, arrival: Arrival) -> None:
        port, frame, trap = arrival.port, arrival.frame, arrival.trap
        if trap is not Trap.PROBE:
            if self.of.get(port) is Gate.LISTENING and not (trap is Trap.IGMP and frames.is_query(frame)):
                self._set(port, Gate.SHUT)
                self._cancel(port)
                self.test(port, host_heard=True)
        elif arrival.loop_probe:
            if loop_probe := Probe.decode_loop_probe(frame, self._secret):
                self._loop_probe_arrived(port, loop_probe, frames.is_loop_probe_answer(frame))
            else:
                text = f"{self._topology.inventory.port_title(port)} sent a knock that is not ours"
                self._journal.warn("forged-probe", port, text)
        elif self.is_open(port) and (hello := Probe.decode(frame, self._secret)) and self.is_open(hello.origin):
            self.test(hello.origin)  # the hello may be a recording, so it shuts nothing

    def _loop_probe_arrived(self, port: Port, loop_probe: Probe, is_answer: bool) -> None:
        if (test := self._tests.get(loop_probe.origin)) is None or test.nonce != loop_probe.nonce:
            return
        if not is_answer:
            test.arrivals += 1
            self._meet(loop_probe.origin, port)
        elif port == loop_probe.origin:
            test.answers += 1

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def advance(self) -> None:
        while port := self._timers.pop_due(self._fabric.now):
            self._step(port, self._tests[port])

    def _step(self, port: Port, test: _Test) -> None:
        """Each step waits for a barrier, so that a slow switch or a pause of ours is not taken for silence."""
        switch = self._fabric.switches[port.switch]
        explained = test.answers <= test.arrivals or port in self._topology.link_at
        last = test.steps >= (LOOP_PROBES if explained else PATIENT_STEPS)

        def confirmed() -> None:
            if self._tests.get(port) is not test:
                return
            if last:
                del self._tests[port]
                self._judge(port, test)
            else:
                self._timers.set(port, self._fabric.now + LOOP_PROBE_PAUSE)

        test.steps += 1
        if test.steps <= LOOP_PROBES and not (test.answers or test.arrivals):
            switch.send(PacketOut((port.number,), Probe(port, test.nonce).encode_loop_probe(self._secret)), "probe")
            if not self.is_open(port):  # a cable may work in the other direction only
                for other in filter(self.is_open, self._neighbours.get(port, ())):
                    self.test(other)
        switch.when_confirmed(confirmed, "probe")

    def _judge(self, port: Port, test: _Test) -> None:
        gate, topology = self.of.get(port), self._topology
        if gate is None and port in topology.not_live:  # as a link is that BFD has found dead
            topology.suspects.add(port)
        if port in topology.link_at:  # it may cross a bridge that has a third port of ours
            self.changed.add(port.switch)
            for other in filter(self.is_open, test.met):
                self._set(other, Gate.SHUT)
        elif self._could_loop(port, test):
            self._set(port, Gate.SHUT)
            self._failures[port] += 1
            if self._failures[port] == FAILURES_TO_WARN or gate is Gate.HOSTS:
                text = f"{topology.inventory.port_title(port)} is kept out of the flood: {self.explain(port)}"
                self._journal.warn("loop", port, text)
        elif gate is Gate.HOSTS or test.host_heard or (gate is None and not test.met and port not in topology.suspects):
            self._set(port, Gate.HOSTS)
        elif test.in_recovery or self._recovery.waiting:  # the earlier run's flood would pass for a host's frames
            self._set(port, Gate.SHUT)
        else:
            self._set(port, Gate.LISTENING)

    def _could_loop(self, port: Port, test: _Test) -> bool:
        if test.answers > test.arrivals or port in test.met:
            return True
        topology = self._topology  # an unproved end may be in an earlier run's flood
        if any(self.is_open(other) or other in topology.link_at or other in topology.unverified for other in test.met):
            return True
        unheard = any(not self._fabric.switches[other.switch].ready for other in self._neighbours.get(port, ()))
        return (unheard or self._throttle.blocks(port, Trap.PROBE)) and not self.is_open(port)
