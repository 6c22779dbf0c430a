"""Unicast and broadcast, on the model switches."""

import random

import pytest

from obsta_ryu.control import events
from obsta_ryu.control.operator import overrides, views
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Priority
from tests.model import frames
from tests.model.frames import mac
from tests.model.switch import ModelSwitch
from tests.model.world import World, host, line, ring, weighted

A, B, C = host(1), host(3), host(5)
SHORT, LONG = {(1, 2), (2, 3)}, {(1, 6), (6, 5), (5, 4), (4, 3)}


@pytest.fixture
def world():
    world = World(ring(6), unicast=True)
    world.introduce([A, B])
    assert way(world) == SHORT
    return world


def way(world):
    assert world.reached_plain(A, mac(B)) == {B: 1}
    return world.links_used()


def places(world):
    return {each["address"]: host(each["switch"], each["port"]) for each in views.hosts(world.controller)}


def test_it_is_off_by_default():
    world = World(line(2))
    assert world.reached_plain(A) == world.reached_plain(A, mac(host(2))) == {}


def test_first_frames_arrive_and_each_host_takes_one_rule_on_each_switch():
    world = World(weighted(3), unicast=True)
    everyone = {host(dpid, n): 1 for dpid in world.switches for n in (1, 2)}
    assert world.reached_plain(A) == {port: 1 for port in everyone if port != A}
    assert world.reached_plain(B, mac(A)) == {A: 1}
    assert world.reached_plain(B, mac(C)) == {port: 1 for port in everyone if port != B}
    world.run(0.1)
    for dpid in world.switches:
        assert sum(flow.key.priority == Priority.PATH for flow in world.flows(dpid)) == 2
        assert not world.groups(dpid)
    assert not world.controller.journal.problems


def test_a_host_that_only_listens_is_learnt(world):
    world.answering[C] = C
    world.inject(A, mac(C) + frames.tcp(frames.address(A), frames.address(C), 80, b"")[6:])
    world.run(0.1)
    assert places(world)[frames.address(C)] == C


def test_what_no_bridge_passes_on(world):
    for sender in (A, C):  # by rules, and as a first frame
        assert world.reached_plain(sender, bytes.fromhex("0180c2000002")) == {}
    assert len(world.reached_plain(A, bytes.fromhex("0180c2000010"))) == 11


def test_repair_and_drains(world):
    world.set_ports(world.ends(2, 3), up=False)
    world.run(0.2)
    assert way(world) == LONG
    world.set_ports(world.ends(2, 3), up=True)
    world.run(0.2)
    assert way(world) == SHORT
    sent = []
    world.on_step = lambda: sent.append(world.send_plain(A, mac(B)))
    for drained, expected in ((True, LONG), (False, SHORT)):
        world.override(overrides.drain_switch, 2, drained)
        world.run(1)
        assert way(world) == expected
    assert {world.received[B][number] for number in sent} == {1}


def test_nothing_crosses_a_split_by_way_of_the_controller(world):
    world.set_ports(world.ends(2, 3) + world.ends(4, 5), up=False)
    world.run(0.3)
    assert world.reached_plain(A, mac(B)) == {}
    assert world.logged("are dropped: there is no path")
    assert {port.switch for port in world.reached_plain(A, mac(host(4)))} == {1, 2, 5, 6}


def test_hosts_talk_without_the_controller_and_through_its_restart(world):
    before = places(world)
    for dpid in world.switches:
        world.disconnect(dpid)
    world.run(1000)
    assert way(world) == SHORT
    assert len(world.reached_plain(B)) == 11
    sent = []
    world.on_step = lambda: sent.append(world.send_plain(A, mac(B)))
    world.start_controller()
    world.sent.clear()
    world.run(5)
    assert {world.received[B][number] for number in sent} == {1}
    assert not [sent for _, sent in world.sent if sent.cause == "relay"]
    assert places(world) == before
    world.assert_tables_as_wanted()


def test_a_switch_that_returns_empty(world):
    world.disconnect(2)
    world.switches[2] = ModelSwitch()
    world.connect(2)
    world.run(1)
    assert way(world) == SHORT


@pytest.mark.parametrize("obstacle", ["no connection", "a full table"])
def test_a_new_hosts_paths_go_around_a_switch_that_takes_no_rules(world, obstacle):
    if obstacle == "no connection":
        world.disconnect(2)
    else:
        world.switches[2].flow_limit = len(world.flows(2))
    world.introduce([host(3, 2)])
    for _ in range(10):
        world.run(2)
        assert world.reached_plain(A, mac(host(3, 2))) == {host(3, 2): 1}
        assert world.links_used() == LONG


def test_a_host_moves_at_once_if_its_old_port_is_down(world):
    world.set_ports([B], up=False)
    world.run(0)
    assert world.reached_plain(C, mac(A), source=mac(B)) == {A: 1}
    assert world.reached_plain(A, mac(B)) == {C: 1}


def test_a_host_moves_in_seconds_if_its_old_port_stays_up(world):
    world.run(2)
    world.answering = {A: A, C: B}
    world.inject(C, frames.arp(B))
    world.run(2.1)
    assert C in world.reached_plain(A, mac(B))
    world.inject(C, frames.arp(B))
    world.run(0.2)
    assert world.reached_plain(A, mac(B)) == {C: 1}


@pytest.mark.parametrize("life", ["answers", "sends", "answers after a restart", "cannot be heard"])
def test_a_live_hosts_address_cannot_be_taken(world, life):
    if life == "answers after a restart":
        world.start_controller()
        world.run(3)
    elif life != "answers":
        del world.answering[B]
    if life == "cannot be heard":
        world.disconnect(3)
    for _ in range(40):
        if life == "sends":
            assert world.reached_plain(B, mac(A)) == {A: 1}
        assert world.reached_plain(C, source=mac(B)) == {}
        world.run(0.4)
        assert world.reached_plain(A, mac(B)) == {B: 1}
    assert world.logged("at s5 port 1 are dropped: that address is at s3 port 1")


@pytest.mark.parametrize("source", [addresses.OWN, addresses.REPLICA | 5, addresses.TUNNEL | 99, 0, 0x01005E000001])
def test_addresses_that_no_host_may_use(world, source):
    assert world.reached_plain(C, source=addresses.mac_bytes(source)) == {}
    assert world.controller.journal.problems == {"host-refused": 1}
    assert len(places(world)) == 2


def test_a_tunnels_frame_that_has_lost_its_way_is_dropped(world):
    world.sent.clear()
    assert world.reached_plain(world.ends(2, 1)[0], addresses.mac_bytes(addresses.TUNNEL | 99), mac(A)) == {}
    assert not world.sent


def test_only_hosts_that_neither_send_nor_answer_age_out():
    world = World(line(5), unicast=True, host_timeout=30)
    empty = [set(world.flows(dpid)) for dpid in world.switches]
    world.introduce([A, B, C])
    del world.answering[B], world.answering[C]
    for second in range(100):
        world.run(1)
        if second % 10 == 0:
            world.send_plain(B)
        assert set(places(world).values()) == ({A, B, C} if second < 29 else {A, B})
    world.answering.clear()
    world.run(32)
    assert [set(world.flows(dpid)) for dpid in world.switches] == empty


def test_a_changed_address_is_noticed(world):
    world.answering.clear()
    world.run(152)
    world.inject(B, frames.arp(B)[:28] + bytes([10, 9, 9, 9]) + bytes(10))
    world.run(0)
    assert places(world)["10.9.9.9"] == B


def test_limits_refuse_the_newcomer_and_its_flood_is_stopped_at_its_switch():
    world = World(line(5), unicast=True, max_unicast_hosts=6, max_unicast_hosts_per_port=3, packet_in_rate=30)
    world.introduce([A, B])
    for port, numbers in ((C, range(100)), (host(4), range(100, 105))):
        for number in numbers:
            world.send_plain(port, source=bytes([6, 0, 0, 0, 0, number]))
        world.run(0.1)
    assert world.logged("max_unicast_hosts_per_port (3) is reached")
    assert world.logged("max_unicast_hosts (6) is reached")
    assert world.logged("s5 port 1 sends more than packet_in_rate")
    hosts = world.controller.hosts.by_mac.values()
    assert len(hosts) == 6
    known = next(addresses.mac_bytes(each.name.mac) for each in hosts if each.port == C)
    assert world.reached_plain(C, mac(A), known) == {A: 1}


def test_frames_to_nobody_are_limited_and_stop_no_others():
    world = World(line(5), unicast=True, packet_in_rate=30)
    world.introduce([A, B])
    for _ in range(200):
        world.send_plain(A, mac(C))
    world.run(0)
    assert 25 < world.received[C].total() < 35
    assert world.reached_plain(A, mac(B)) == {B: 1}


def test_a_switch_that_is_gone_is_forgotten_with_its_hosts(world):
    world.disconnect(3)
    world.set_ports(world.ends(2, 3) + world.ends(3, 4), up=False)
    world.run(305)
    assert 3 not in world.controller.fabric.switches
    assert list(places(world).values()) == [A]


def test_fuzzed_frames_break_nothing():
    world, choose = World(ring(6), unicast=True, packet_in_rate=10**6, max_unicast_hosts_per_port=20), random.Random(1)
    world.introduce([A, B])
    samples = [
        frames.arp(C),
        frames.arp(B),
        frames.pim_hello("10.0.0.9"),
        frames.query("10.0.0.9"),
        frames.advertisement("10.0.0.9"),
    ]
    samples.append(frames.tcp(frames.address(C), "10.0.0.1", 80, b""))
    cookies = [addresses.COOKIE, addresses.NEW_HOST_COOKIE, addresses.UNKNOWN_UNICAST_COOKIE, addresses.COPY_COOKIE]
    for _ in range(20_000):
        frame = bytearray(choose.choice(samples))
        for _ in range(choose.randrange(4)):
            frame[choose.randrange(len(frame))] = choose.randrange(256)
        length = choose.choice((len(frame), choose.randrange(len(frame))))
        world.controller.handle(events.PacketIn(C, bytes(frame[:length]), choose.choice(cookies)), world.now)
    world.controller.fabric.take_output()  # the model's hosts take well-formed frames only
    assert world.controller.journal.problems["host-refused"] > 100
    assert way(world) == SHORT
