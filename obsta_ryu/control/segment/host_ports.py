"""Test host ports for loops, and keep the state of each.

Two host ports that lead to each other would close a loop, so each sends loop-detection probes before it forwards. Any
switch of ours answers such a probe by rule, even without its controller. A trunk may drop untagged frames, so the
probes go out in every VLAN in use as well. An edge port forwards at once, and is tested meanwhile.

A port that has ever led to one of our switches may do so again with no change of carrier, as a dead link does when it
returns. It forwards only after a host is heard there. It keeps its blocking flow even while it is down, which tells the
next controller.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.base.vlans import tag_for, with_tag
from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.frames import Probe
from obsta_ryu.control.network.throttle import Throttle
from obsta_ryu.control.segment.loops import Loops
from obsta_ryu.control.segment.port_states import (
    BLOCKING,
    DISABLED,
    FORWARDING,
    LEARNING,
    LISTENING,
    TRANSITIONS,
    Event,
)
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.segment import PortState
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

PROBES = 3  # in one test
PROBE_PAUSE = 0.15  # seconds
MOST_STEPS = 10  # such pauses, for the switch that has answered to say which of its ports it was
FAILURES_TO_WARN = 10  # in a row. By then a link has been found, and a switch has had time to reconnect.


@dataclass(slots=True)
class _LoopTest:
    nonce: int
    host_heard: bool
    in_takeover: bool
    vlans: set[int]
    in_all_vlans: bool
    next_vlans: set[int] = field(default_factory=set)  # that a further test must cover
    of_edge_port: bool = False  # it is the first test of a port that has not waited for it
    has_blocked: bool = False  # a forwarding port, before its end
    steps: int = 0
    answers: int = 0
    arrivals: int = 0  # probes that a switch has reported. Each of those is answered too.
    reached: set[Port] = field(default_factory=set)
    crossings: set[tuple[Port, int]] = field(default_factory=set)  # the ports that were reached, each with a VLAN


class HostPorts(Feature):
    """Moves each host port between the states of `port_states.py`."""

    follows = ("Slots",)  # so that streams are repaired before the rest of the traffic

    def __init__(self, context: Context, throttle: Throttle, recovery: Recovery, secret: bytes) -> None:
        super().__init__(context)
        self._throttle = throttle
        self._recovery = recovery
        self._secret = secret
        self._states: dict[Port, PortState] = {}  # the others are disabled
        self._changed_switches: set[int] = set()
        self._nonce = 0
        self._tests: dict[Port, _LoopTest] = {}
        self._timers: TimerQueue[Port] = TimerQueue()
        self._inherited: dict[Port, Event] = {}  # how each port of an earlier run is to come up
        self._neighbours: defaultdict[Port, set[Port]] = defaultdict(set)  # reached since the carrier came up
        self._loops = Loops(context)
        self._failures: dict[Port, int] = {}  # of each blocking port's tests

    def state(self, port: Port) -> PortState:
        return self._states.get(port, DISABLED)

    def is_forwarding(self, port: Port) -> bool:
        return self._states.get(port) is FORWARDING

    def is_new(self, port: Port) -> bool:
        """Whether a port's first test is under way. That goes on if the port proves to be the end of a link."""
        return port in self._tests and (self._tests[port].of_edge_port or self.state(port) in (LISTENING, DISABLED))

    @property
    def settled(self) -> bool:
        testing = any(self.is_new(port) and self._fabric.switches[port.switch].ready for port in self._tests)
        return not (testing or self._changed_switches)

    def explain(self, port: Port) -> str:
        """Returns why a host port is not forwarding."""
        if self.state(port) is LISTENING:
            return "it has only just come up, and is being tested"
        if self.state(port) is LEARNING:
            return "it has led to one of our switches or is not live, and forwards once a host sends there"
        if other := self._loops.held_for(port):
            return f"flooded frames have circled between it and {self._topology.inventory.port_title(other)}"
        others = ", ".join(map(self._topology.inventory.port_title, sorted(self._neighbours.get(port, ()))))
        return f"it leads to {others or 'a switch that holds our rules'} and is no link, so it could close a loop"

    def take_changed_switches(self) -> set[int]:
        """Returns the switches whose ports may need other flows, since the last call."""
        changed, self._changed_switches = self._changed_switches, set()
        return changed

    def _move(self, port: Port, event: Event) -> None:
        before = self.state(port)
        after = self._states[port] = TRANSITIONS[before][event]
        if after is DISABLED:
            del self._states[port]
        if after is FORWARDING:
            self._topology.possible_links.discard(port)
        if after is BLOCKING:
            self._failures.setdefault(port, 0)
        else:
            self._failures.pop(port, None)
        self._changed_switches.add(port.switch)
        if (before is FORWARDING) != (after is FORWARDING):
            for feature in self._features:
                feature.forwarding_changed(port, after is FORWARDING)

    # Switches, ports and links

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        self._loops.inherit(switch.dpid, found)
        for number in sorted(found.link_ports | found.forwarding.keys()):
            port = Port(switch.dpid, number)
            if found.forwarding.get(number) and number not in found.link_ports:
                self._inherited[port] = Event.UP_AS_FORWARDING
            else:
                self._inherited[port] = Event.UP_AS_BLOCKING
                self._topology.possible_links.add(port)

    def switch_ready(self, switch: Switch) -> None:
        """Test all its host ports again, since cables may have moved while we could not hear the switch."""
        self._inherited = {port: event for port, event in self._inherited.items() if port.switch != switch.dpid}
        for port in self._topology.host_ports(switch.dpid):
            self.test(port)

    def switch_lost(self, switch: Switch) -> None:
        for port in [port for port in self._tests if port.switch == switch.dpid]:
            self._cancel(port)
        self._changed_switches.add(switch.dpid)

    def switch_abandoned(self, switch: Switch) -> None:
        self._topology.possible_links -= {port for port in self._topology.possible_links if port.switch == switch.dpid}
        self._changed_switches.add(switch.dpid)

    def port_changed(self, change: PortChange) -> None:
        port = change.port
        if change.after is PortKind.HOST:
            was_link = change.before is PortKind.LINK
            event = Event.UP_AS_BLOCKING if was_link else self._inherited.pop(port, Event.UP)
            is_edge = event is Event.UP and self._is_edge_port(change)
            self._move(port, Event.UP_AS_FORWARDING if is_edge else event)
            self._cancel(port)
            self.test(port)
            if port in self._tests:
                self._tests[port].of_edge_port = is_edge
            return
        self._loops.forget(port)
        if change.after is PortKind.DOWN or not self.is_new(port):
            self._cancel(port)
        self._move(port, Event.DOWN)
        if change.after is PortKind.DOWN:
            for other in self._neighbours.pop(port, set()) - {port}:
                self._neighbours[other].discard(port)

    def _is_edge_port(self, change: PortChange) -> bool:
        """Whether a port need not wait for its test. The ports that a switch connects with may all be links."""
        config = self._topology.port_config
        listed = change.port in config.edge_ports or (config.all_are_edge_ports and change.just_plugged)
        return listed and change.port not in self._topology.possible_links

    def vlan_changed(self, vlan: int, in_use: bool) -> None:
        for port in sorted(self._states) if in_use else ():
            if self._topology.port_config.allows(port, vlan) and (self.is_forwarding(port) or port in self._tests):
                self.test(port, vlan=vlan)

    def needs_vlan(self, vlan: int) -> bool:
        return any(vlan == each for loops in self._topology.loops.values() for _, each in loops)

    def link_changed(self, link: Link, up: bool) -> None:
        self._note_neighbours(*link)
        self._topology.possible_links.update(link)

    def _note_neighbours(self, one: Port, other: Port) -> None:
        for near, far in ((one, other), (other, one)):
            self._neighbours[near].add(far)
            if near in self._tests:
                self._tests[near].reached.add(far)

    # Loop tests

    def test(self, port: Port, host_heard: bool = False, vlan: int | None = None) -> None:
        """Have a host port tested for a loop, in one VLAN or in all. A test that is under way may do."""
        if vlan is None:
            allowed = (each for each in self._topology.vlans if self._topology.port_config.allows(port, each))
            vlans = {0, *allowed} - {self._fabric.layout.access.get(port)}
        else:
            vlans = {vlan}
        if under_way := self._tests.get(port):
            under_way.next_vlans |= vlans - under_way.vlans
        elif self._topology.is_host_port(port) and self._fabric.switches[port.switch].ready:
            self._nonce += 1
            self._tests[port] = _LoopTest(self._nonce, host_heard, self._recovery.waiting, vlans, vlan is None)
            self._timers.set(port, self._fabric.now)

    def block(self, port: Port, other: Port, vlan: int) -> None:
        """Block a forwarding port, since a storm shows that it leads to another."""
        self._loops.hold(port, other, vlan)
        self._move(port, Event.LOOP)
        self._warn(port)

    def _warn(self, port: Port) -> None:
        text = f"{self._topology.inventory.port_title(port)} is kept out of the flood: {self.explain(port)}"
        self._journal.warn("loop", port, text)

    def _cancel(self, port: Port) -> None:
        self._tests.pop(port, None)
        self._timers.discard(port)

    def next_round(self) -> None:
        for port in (*self._failures, *self._topology.loops):
            self.test(port)

    def packet_in(self, arrival: Arrival) -> None:
        port, frame, trap = arrival.port, arrival.frame, arrival.trap
        if trap is not Trap.PROBE:
            if self._states.get(port) is LEARNING and not (trap is Trap.IGMP and frames.is_query(frame)):
                self._move(port, Event.HOST_HEARD)
                self._cancel(port)
                self.test(port, host_heard=True)
        elif arrival.loop_probe:
            if probe := Probe.decode_loop_probe(frame, self._secret):
                self._probe_arrived(arrival, probe)
            else:
                text = f"{self._topology.inventory.port_title(port)} sent a loop-detection probe that is not ours"
                self._journal.warn("forged-probe", port, text)
        elif self.is_forwarding(port):
            hello = Probe.decode(frame, self._secret)
            if hello and self.is_forwarding(hello.origin):
                self.test(hello.origin)  # the hello may be a recording, so by itself it blocks nothing

    def _probe_arrived(self, arrival: Arrival, probe: Probe) -> None:
        """Count a probe or its answer. One that shows a loop between forwarding ports ends that at once."""
        origin, port, config = probe.origin, arrival.port, self._topology.port_config
        if (test := self._tests.get(origin)) is None or test.nonce != probe.nonce:
            return
        if frames.is_loop_probe_answer(arrival.frame):
            test.answers += port == origin
            return
        test.arrivals += 1
        if arrival.vlan and not (arrival.link or config.allows(port, arrival.vlan)):
            return
        self._note_neighbours(origin, port)
        test.crossings.add((port, arrival.vlan or config.access.get(port, 0)))
        if self.is_forwarding(origin) and self._may_flood(port):
            self._move(origin, Event.LOOP)
            test.has_blocked = True

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def advance(self) -> None:
        while port := self._timers.pop_due(self._fabric.now):
            self._step(port, self._tests[port])

    def _step(self, port: Port, test: _LoopTest) -> None:
        """Send a test's next probe, or end it.

        Each step waits for a barrier, so that a slow switch or a pause of ours is not taken for silence.
        """
        switch = self._fabric.switches[port.switch]
        explained = test.answers <= test.arrivals or port in self._topology.link_at
        last = test.steps >= (PROBES if explained else MOST_STEPS)

        def confirmed() -> None:
            if self._tests.get(port) is not test:
                return
            if last:
                del self._tests[port]
                self._finish(port, test)
            else:
                self._timers.set(port, self._fabric.now + PROBE_PAUSE)

        test.steps += 1
        if test.steps <= PROBES and not (test.answers or test.arrivals):
            probe = Probe(port, test.nonce).encode_loop_probe(self._secret)
            for vlan in sorted(test.vlans):
                switch.send_frame([port.number], with_tag(probe, tag_for(vlan)), "probe")
            if not self.is_forwarding(port):  # a cable may work in the other direction only
                for other in filter(self.is_forwarding, self._neighbours.get(port, ())):
                    self.test(other)
        switch.when_confirmed(confirmed, "probe")

    def _finish(self, port: Port, test: _LoopTest) -> None:
        before, topology = self.state(port), self._topology
        if before in (LISTENING, DISABLED) and port in topology.not_live:  # as is a link that BFD has found dead
            topology.possible_links.add(port)
        if port in topology.link_at:  # the link may cross a bridge that has a third port of ours
            self._changed_switches.add(port.switch)
            for other in filter(self.is_forwarding, test.reached):
                self._move(other, Event.LOOP)
            return
        crossings = {each for each in test.crossings if each[0] != port and topology.is_host_port(each[0])}
        self._loops.tested(port, crossings, test.in_all_vlans)
        if (result := self._result(port, test)) is Event.LOOP or test.in_all_vlans:
            self._move(port, result)
        if result is Event.LOOP:
            self._failures[port] += 1
            if test.of_edge_port:
                topology.possible_links.add(port)
            if self._failures[port] == FAILURES_TO_WARN or before is FORWARDING or test.has_blocked:
                self._warn(port)
        if test.next_vlans:
            self.test(port)

    def _result(self, port: Port, test: _LoopTest) -> Event:
        if self._could_loop(port, test):
            return Event.LOOP
        if test.host_heard:
            return Event.HOST_CONFIRMED
        if self.state(port) is LISTENING and not test.reached and port not in self._topology.possible_links:
            return Event.NEVER_A_LINK
        return Event.NO_LOOP_IN_TAKEOVER if test.in_takeover or self._recovery.waiting else Event.NO_LOOP

    def _could_loop(self, port: Port, test: _LoopTest) -> bool:
        if test.answers > test.arrivals or port in test.reached:
            return True
        held_for = self._loops.held_for(port)
        if any(map(self._may_flood, test.reached)) or (held_for and self.is_forwarding(held_for)):
            return True
        unheard = any(not self._fabric.switches[other.switch].ready for other in self._neighbours.get(port, ()))
        return (unheard or self._throttle.blocks(port, Trap.PROBE)) and not self.is_forwarding(port)

    def _may_flood(self, port: Port) -> bool:
        """Whether frames may enter the flood by a port. An unverified link may be in an earlier run's flood."""
        return self.is_forwarding(port) or port in self._topology.link_at or port in self._topology.unverified
