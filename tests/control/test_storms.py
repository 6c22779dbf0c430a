"""Loops through neighbours, edge ports and storms, on the model switches."""

from collections import Counter

import pytest

from obsta_ryu.control import events
from obsta_ryu.control.operator import diagnosis
from obsta_ryu.control.segment import loops
from obsta_ryu.control.segment.storm_signs import Rates, find_foreign_loop
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.addresses import NEW_HOST_COOKIE
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.forwarding.rules import Port
from tests.model import frames
from tests.model.world import GROUP, World, host, line, ring

SENDER, ONE, OTHER = host(2), host(1, 2), host(3, 2)
MDNS = "vlan10:224.0.0.251"
BPDU = frames.bpdu(ONE)
ROUNDS_PER_SECOND = 400


class Neighboured(World):
    """A world with a plain switch on two host ports, which passes the frames that `passes` chooses."""

    def __init__(self, graph, ends=(ONE, OTHER), **settings):
        self.ends, self.passes = ends, lambda frame: False
        self.circling = []
        self.rounds_per_second = ROUNDS_PER_SECOND
        super().__init__(graph, **settings)

    def _reach_host(self, port, frame, hops):
        if port not in self.ends or not self.passes(frame):
            super()._reach_host(port, frame, hops)
            return
        far = self.ends[self.ends.index(port) - 1]
        if frames.read_data(frame):
            self.circling.append((far, frame))
        else:
            self.inject_as_is(far, frame)

    def storm(self, seconds):
        """Let the data frames go round for a time. Returns how many are still at it."""
        for _ in range(int(seconds * self.rounds_per_second)):
            circling, self.circling = self.circling, []
            for port, frame in circling:
                self.inject_as_is(port, frame)
            self.run(1 / self.rounds_per_second)
        return len(self.circling)

    def forwarding(self):
        return [port for port in self.ends if self.controller.host_ports.is_forwarding(port)]


def vlan_10(frame):
    return frames.untagged(frame)[0] == 10


def only_data(frame):
    return frames.read_data(frame) is not None


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize("settings", [{}, {"port_vlans": "*=10"}, {"access_ports": "s1:2=10"}, {"bonds": "s1:2+9"}])
def test_bpdus_pass_by_rules_alone_whatever_the_vlans(unicast, settings):
    world = World(ring(3), unicast=unicast, **settings)
    world.stop_controller()
    for world.edge.turn in (0, 1):
        world.captured.clear()
        world.inject(ONE, BPDU)
        world.run(0)
        assert {port: each for port, each in world.captured.items() if each} == {
            host(dpid, number): [BPDU] for dpid in world.switches for number in (1, 2) if host(dpid, number) != ONE
        }
    world.start_controller()
    world.run(2)
    world.inject(ONE, BPDU)
    world.run(0)
    assert not world.controller.journal.problems


@pytest.mark.parametrize("unicast", [False, True])
def test_bpdus_can_be_kept_from_a_neighbour_with_a_bpdu_guard(unicast):
    world = World(ring(3), unicast=unicast, forward_bpdus=False)
    for _ in range(2):
        world.inject(ONE, BPDU)
        world.run(0.1)
    assert not any(BPDU in captured for captured in world.captured.values())


@pytest.mark.parametrize("unicast", [False, True])
def test_a_port_that_has_sent_before_our_first_start_floods_no_tagged_frame_for_one_hello_time(unicast):
    world = World(line(3), unicast=unicast)
    for switch in world.switches.values():
        switch.flows.clear()
    world.arrived = Counter([ONE])
    world.start_controller()
    world.run(1)
    world.introduce([SENDER], vlan=10)
    assert ONE in world.reached(SENDER, "224.0.0.251")
    assert world.reached(ONE, MDNS) == {}
    assert {ONE, OTHER} & world.reached(SENDER, MDNS).keys() == {OTHER}
    assert diagnosis.diagnose(world.controller, MDNS, "s1:2")[0].code == "held"
    assert not world.controller.flood.settled
    world.run(2.1)
    assert ONE in world.reached(SENDER, MDNS)
    assert SENDER in world.reached(ONE, MDNS)
    assert world.controller.flood.settled


@pytest.mark.parametrize("in_use", ["before", "after"])
def test_a_loop_in_a_vlan_in_use_is_found_before_any_frame_circles(in_use):
    world = Neighboured(line(3))
    world.set_ports([OTHER], up=False)
    world.passes = vlan_10
    for step in ("before", "up", "after"):
        if step == "up":
            world.set_ports([OTHER], up=True)
        elif step == in_use:
            world.join(SENDER, f"vlan10:{GROUP}")
        world.run(1)
    world.leave(SENDER, f"vlan10:{GROUP}")
    for _ in range(3):
        world.send(SENDER, MDNS)
        assert world.storm(0.02) == 0
        world.run(300)
        world.start_controller()
        world.run(3)
    assert len(world.forwarding()) == 1


@pytest.mark.parametrize("size", [3, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("passes", [vlan_10, only_data])
def test_any_other_loop_is_noticed_and_blocked_within_seconds(passes, size):
    world = Neighboured(line(size))
    world.run(2)
    world.passes = passes
    world.send(SENDER, MDNS)
    assert world.storm(0.5) == 2
    assert world.storm(2 if size == 3 else 4) == 0
    world.run(60)
    assert len(world.forwarding()) == 1
    assert world.logged("is kept out of the flood")
    assert not world.controller.flood.sampled


def test_with_unicast_the_port_that_echoes_a_hosts_frames_is_blocked():
    world = Neighboured(line(3), unicast=True)
    world.introduce([OTHER], vlan=10)
    world.run(2)
    world.passes = only_data
    world.send(OTHER, MDNS)
    world.circling.append((ONE, frames.data(frames.address(OTHER), MDNS, world.packets)))
    assert world.storm(0.2) == 1
    world.controller.handle(events.PacketIn(OTHER, world.circling[0][1], NEW_HOST_COOKIE), world.now)  # a late copy
    world.rounds_per_second *= 2
    assert world.storm(2.5) == 0
    assert world.forwarding() == [OTHER]


@pytest.mark.parametrize("unicast", [False, True])
def test_a_host_cannot_get_another_blocked_by_repeating_its_frames(unicast):
    world, victim = World(line(1), unicast=unicast), host(1, 2)
    world.introduce([host(1), victim])
    frame = frames.data(frames.address(victim), "224.0.0.251", 0)
    for step in range(3 * ROUNDS_PER_SECOND):
        for port in [host(1)] * 2 + [victim] * (step % 10 == 0):
            world.inject(port, frame)
        world.send(host(1), "224.0.0.251")
        world.send(host(1), "224.0.0.251")
        world.run(1 / ROUNDS_PER_SECOND)
    assert world.controller.host_ports.is_forwarding(victim)


def test_a_loop_behind_one_port_is_blocked():
    world = Neighboured(line(3), ends=(ONE,))
    world.run(2)
    world.passes = vlan_10
    world.join(SENDER, f"vlan10:{GROUP}")
    world.run(1)
    assert world.forwarding() == []


@pytest.mark.parametrize("end", ["its time is up", "the other port goes down"])
def test_a_port_that_a_storm_has_blocked_comes_back(end):
    world = Neighboured(line(3))
    world.run(2)
    world.passes = only_data
    world.send(SENDER, MDNS)
    world.storm(2.5)
    world.start_controller()
    world.run(5)
    world.send(OTHER, MDNS)
    world.run(1)
    assert world.forwarding() == [ONE]
    assert "have circled between it and s1 port 2" in diagnosis.diagnose(world.controller, MDNS, "s3:2")[0].text
    world.passes = lambda frame: False
    if end == "its time is up":
        world.run(loops.HOLD_TIME)
    else:
        world.set_ports([ONE], up=False)
    world.run(2)
    world.send(OTHER, MDNS)
    world.run(1)
    assert OTHER in world.forwarding()
    assert not [f for dpid in world.switches for f in world.flows(dpid) if f.key.priority == Priority.LOOP_MARKER]


@pytest.mark.parametrize("source", [SENDER, ONE, OTHER])
def test_a_stream_goes_only_once_to_two_ports_that_lead_to_each_other_and_never_back_to_its_source(source):
    world, group = Neighboured(line(3)), f"vlan10:{GROUP}"
    world.passes = vlan_10
    world.stream(source, [ONE, OTHER, host(1)], group)
    world.storm(1)
    world.run(2)
    world.circling.clear()
    assert world.reached(source, group) == {host(1): 1}
    assert len(world.circling) == (source == SENDER)
    if source == SENDER:
        assert "leads to the same hosts as s1 port 2" in diagnosis.diagnose(world.controller, group, "s3:2")[0].text
        world.passes = lambda frame: False
        world.run(2)
        assert world.reached(source, group) == {host(1): 1, ONE: 1, OTHER: 1}


@pytest.mark.parametrize("unicast", [False, True])
def test_a_heavy_flood_is_no_storm(unicast):
    world = World(line(3), unicast=unicast)
    world.introduce([ONE, OTHER])
    sent, sampled = [], 0
    for _ in range(4 * ROUNDS_PER_SECOND):
        sent += [world.send(port, "224.0.0.251") for port in (ONE, OTHER)]
        world.run(1 / ROUNDS_PER_SECOND)
        sampled += bool(world.controller.flood.sampled)
    assert 0 < sampled < 2 * ROUNDS_PER_SECOND
    assert {world.received[SENDER][number] for number in sent} == {1}
    assert not world.controller.journal.problems


def test_frames_that_circle_by_other_rules_are_reported():
    world = World(ring(3), probe_interval=30)
    for _ in range(40):
        for dpid in world.switches:
            world.arrived[world.ends(dpid, dpid % 3 + 1)[1]] += 500
        world.run(0.1)
    (warning,) = world.logged("by rules that are not ours")
    assert "5000 frames a second are circling through s1, s2, s3," in warning


@pytest.mark.parametrize(
    ("on_links", "entering", "leaving", "is_loop"),
    [
        ((5000, 5000, 5000), 0, 0, True),
        ((5000, 5000, 5000), 3300, 13000, True),  # a host answers each copy
        ((5000, 5000, 5000), 5000, 5000, False),  # unicast between neighbours
        ((5000, 5000, 0), 0, 5000, False),  # a flood along a tree
    ],
)
def test_busy_links_are_a_loop_only_if_hosts_cannot_account_for_them(on_links, entering, leaving, is_loop):
    links = [Link.between(Port(dpid, 2), Port(dpid % 3 + 1, 3)) for dpid in (1, 2, 3)]
    rates = {
        dpid: Rates(0, {1: entering, 2: rate, 3: 0}, {1: leaving, 2: 0, 3: rate}, {2: rate} if rate else {})
        for dpid, rate in enumerate(on_links, 1)
    }
    assert bool(find_foreign_loop(rates, {end: link for link in links for end in link})) == is_loop


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize(("edge_ports", "at_once"), [("", False), ("s1:2", True), ("*", True), ("s1:1", False)])
def test_an_edge_port_forwards_as_soon_as_it_is_up(edge_ports, at_once, unicast):
    world = World(line(3), edge_ports=edge_ports, unicast=unicast)
    for up in (False, True):
        world.set_ports([ONE], up)
        world.run(0)
    assert (SENDER in world.reached(ONE, "224.0.0.251")) == (ONE in world.reached(SENDER, "224.0.0.251")) == at_once


@pytest.mark.parametrize("overtakes", [False, True])
@pytest.mark.parametrize(("edge_ports", "arrives"), [("s1:2", True), ("*", True), ("s1:1", False)])
def test_a_frame_that_comes_with_the_carrier_is_not_lost(edge_ports, arrives, overtakes):
    world = World(line(3), edge_ports=edge_ports, unicast=True)
    world.set_ports([ONE], up=False)
    world.run(1)
    world.set_ports([ONE], up=True)
    number = world.send_plain(ONE)
    world._packet_step()
    if overtakes:
        world.to_controller[1].reverse()
    world.run(1)
    assert world.received[SENDER][number] == arrives


def test_a_loop_between_edge_ports_is_broken_at_once_and_the_port_waits_for_its_test_next_time():
    world = Neighboured(line(3), edge_ports="*", listed_links_only=True, topology="given")
    world.passes = lambda frame: True
    for first in (True, False):
        world.set_ports([OTHER], up=False)
        world.run(1)
        world.set_ports([OTHER], up=True)
        forwarded = []
        world.on_step = lambda seen=forwarded: seen.append(OTHER in world.forwarding())
        world.run(0)
        assert (any(forwarded), world.forwarding()) == (first, [ONE])
        world.run(1)
    assert world.logged("s3 port 2 is kept out of the flood: it leads to s1 port 2")


def test_with_all_as_edge_ports_no_link_forwards_before_its_turn():
    world = World(ring(4), edge_ports="*")
    ends = world.plug(1, 3)
    world.run(2)
    assert len(world.controller.topology.up) == 5
    assert not world.controller.journal.problems["loop"]
    world.on_step = lambda: not any(map(world.controller.host_ports.is_forwarding, ends)) or pytest.fail("it forwards")
    for up in (False, True):
        world.set_ports(ends, up)
        world.run(1)
    assert set(world.reached(SENDER, "224.0.0.251").values()) == {1}
