"""Hosts and routers that move, and the probes that must not disturb them, on the model switches."""

from socket import inet_aton

import pytest

from obsta_ryu.control.streams import moves
from tests.model import frames
from tests.model.frames import address, mac
from tests.model.world import GROUP, World, host, line, ring

SOURCE, OLD, NEW = host(1), host(3), host(5)
VRRP = bytes.fromhex("00005e000133")


@pytest.fixture
def world():
    world = World(ring(6), unicast=True)
    world.introduce([SOURCE, OLD])
    return world


def migrate(world, group=GROUP):
    world.members[OLD].remove(group)
    world.members[NEW].add(group)
    world.answering[NEW] = world.answering.pop(OLD)
    world.inject(NEW, frames.rarp(mac(OLD)))


@pytest.mark.parametrize("group", [GROUP, "ff15::1"])
def test_a_migrated_machine_gets_its_stream_at_once_and_its_unicast_after_the_check(world, group):
    world.stream(SOURCE, [OLD], group)
    world.stream(SOURCE, [OLD], "239.2.2.2")  # of a host that stays
    world.run(2)
    migrate(world, group)
    world.run(0.01)
    assert world.reached(SOURCE, group) == {OLD: 1, NEW: 1}
    world.run(2.5)
    assert world.reached_plain(SOURCE, mac(OLD)) == {NEW: 1}
    world.run(14)
    assert world.reached(SOURCE, group) == {NEW: 1}
    assert world.reached(SOURCE, "239.2.2.2") == {OLD: 1}


def test_a_host_that_was_never_known_is_asked_too(world):
    world.stream(SOURCE, [])
    world.members[NEW].add(GROUP)
    world.inject(NEW, frames.rarp(mac(NEW)))
    world.run(0.01)
    assert world.reached(SOURCE) == {NEW: 1}


def test_a_thief_takes_no_stream_away(world):
    world.stream(SOURCE, [OLD])
    world._hear_query = lambda *_: None
    for _ in range(30):
        world.inject(NEW, frames.rarp(mac(OLD)))
        world.run(1)
    assert world.reached(SOURCE) == {OLD: 1}


def test_when_a_members_port_goes_down_the_others_are_asked():
    world = World(line(5))
    world.stream(SOURCE, [OLD])
    world.members[NEW] = world.members.pop(OLD)
    world.set_ports([OLD], up=False)
    world.run(0.3)
    assert world.reached(SOURCE) == {NEW: 1}


def test_a_second_port_that_goes_down_does_not_wait_for_the_first_ones_repeat():
    world = World(line(5))
    world.stream(SOURCE, [OLD, host(2)])
    world.set_ports([host(2)], up=False)
    world.run(0.3)
    world.members[NEW] = world.members.pop(OLD)
    world.set_ports([OLD], up=False)
    world.run(0.3)
    assert world.reached(SOURCE) == {NEW: 1}


@pytest.mark.parametrize(("flags", "asked"), [(0x0E, False), (0x3C, True), (0x0D, True)])
def test_a_neighbour_is_asked_when_its_port_starts_to_forward_or_its_tree_changes(flags, asked):
    world = World(line(5))
    world.stream(SOURCE, [], group := f"vlan10:{GROUP}")
    world.run(2)
    world.members[NEW].add(group)
    world.queries.clear()
    for _ in range(10):
        world.inject(NEW, frames.bpdu(NEW, flags))
        world.run(2)
        assert bool(world.reached(SOURCE, group)) == asked
    assert world.queries[NEW, 10, False] == 2 * asked


def test_bpdus_cannot_use_up_the_controller():
    world = World(line(5), packet_in_rate=50)
    world.queries.clear()
    for flags in (0, 1) * 100:
        world.inject(NEW, frames.bpdu(NEW, flags))
        world.run(0)
    assert world.queries[NEW, 0, False] == 1
    assert world.logged("its BPDU packets are kept from the controller")


def test_ports_that_keep_going_down_cause_only_so_many_queries():
    world = World(line(60), query_interval=3000)
    world.run(2)
    world.queries.clear()
    world.set_ports([host(7)], up=False)  # without members
    world.run(3)
    assert not world.queries
    for _ in range(50):
        world.set_ports([OLD], up=True)
        world.join(OLD)
        world.run(0.1)
        world.set_ports([OLD], up=False)
        world.run(0.1)
    others = sum(count for (port, *_), count in world.queries.items() if port != OLD)
    assert 120 < others <= 11 * moves.PORTS_PER_SECOND


@pytest.mark.parametrize("virtual", [VRRP, bytes.fromhex("00005e000233"), bytes.fromhex("00000c07ac01")])
def test_a_virtual_router_moves_with_its_first_frame_and_loses_none_of_its_clients(world, virtual):
    for master, backup in ((OLD, NEW), (NEW, OLD), (OLD, NEW)):
        assert backup in world.reached_plain(master, source=virtual)
        for _ in range(30):
            assert world.reached_plain(SOURCE, virtual) == world.reached_plain(host(2), virtual) == {master: 1}
            world.run(0.01)
    assert not world.controller.journal.problems


def test_a_virtual_routers_frames_cannot_move_it_without_end(world):
    passed = [bool(world.reached_plain(port, source=VRRP)) for _ in range(50) for port in (OLD, NEW)]
    assert all(passed[:10])
    assert len(world.logged("another router has taken over")) <= 11


def test_no_arp_request_of_ours_is_a_conflict_for_a_host_that_checks_its_address(world):
    """RFC 5227, section 2.1.1."""
    world.answering.clear()
    world.inject(SOURCE, mac(NEW) + frames.tcp(address(SOURCE), address(NEW), 80, b"")[6:])
    world.inject(host(2), mac(SOURCE) + frames.tcp(address(host(2)), address(SOURCE), 80, b"")[6:])
    world.run(160)
    for port in (NEW, OLD, host(2)):
        requests = [frame for frame in world.captured[port] if frames.asks_for(frame, port)]
        assert requests
        for sender_mac, sender_address in ((frame[22:28], frame[28:32]) for frame in requests):
            assert sender_address != inet_aton(address(port))
            assert any(sender_address) or sender_mac == mac(port)
