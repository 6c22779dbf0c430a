"""Hosts that misbehave."""

import random

import networkx as nx
import pytest

from obsta_ryu.control import events
from obsta_ryu.forwarding import addresses
from tests.model import frames
from tests.model.world import GROUP, World, address, host, line


def links(world):
    return {link.switches for link in world.controller.topology.up}


def relay(world, one, other, seconds):
    """Two hosts pass each other's probes on as they come."""
    for _ in range(int(seconds * 10)):
        for heard, repeater in ((one, other), (other, one)):
            while world.captured[heard]:
                world.inject(repeater, world.captured[heard].pop())
        world.run(0.1)


def test_replayed_probes_make_no_link():
    world = World(line(3))
    for _ in range(5):  # later rounds replay the challenges too
        world.run(1)
        for heard, repeater in ((host(1), host(3)), (host(3), host(1)), (host(1), host(1))):
            assert world.captured[heard]
            for frame in list(world.captured[heard]):
                world.inject(repeater, frame)
    world.run(1)
    assert links(world) == {(1, 2), (2, 3)}


def test_altered_probes_are_counted():
    world = World(line(3))
    probe = world.captured[host(1)][0]
    world.inject(host(3), probe.replace(b"0000000000000001", b"0000000000000002"))
    world.run(1)
    assert world.controller.journal.problems["forged-probe"] == 1
    assert links(world) == {(1, 2), (2, 3)}


def test_live_relay_is_a_cable_unless_a_host_was_heard_or_the_file_forbids_it():
    world = World(line(3))
    relay(world, host(1), host(3), 1)
    assert (1, 3) in links(world)

    world = World(line(3))
    world.run(3)
    world.join(host(3))
    relay(world, host(1), host(3), 12)
    assert (1, 3) not in links(world)
    assert world.logged("a host has been heard there")

    world = World(line(3), listed_links_only=True, topology="given")
    relay(world, host(1), host(3), 2)
    assert links(world) == {(1, 2), (2, 3)}


def test_host_cannot_inject_into_a_tunnel():
    world = World(line(4))
    world.stream(host(1), [host(4)])
    ((bucket,),) = [group.outputs for group in world.groups(1)]
    forged = addresses.mac_bytes(bucket.eth_dst) + addresses.mac_bytes(bucket.eth_src)
    forged += frames.data(address(host(1)), GROUP, 999)[12:]
    for dpid in world.switches:
        world.inject(host(dpid, 2), forged)
    world.run(1)
    assert world.received[host(4)][999] == 0
    world.inject(world.ends(2, 1)[0], forged)  # the same frame is good from a link
    world.run(0)
    assert world.received[host(4)][999] == 1


def test_flood_is_stopped_at_its_switch_while_others_are_served():
    world = World(line(3), packet_in_rate=20)
    world.stream(host(1), [])
    broken = frames.report("10.0.0.9", frames.TO_EXCLUDE, [GROUP])[:-1] + b"\xff"
    for _ in range(10):
        for _ in range(100):
            world.inject(host(2), broken)
        world.run(0.05)
    problems = world.controller.journal.problems
    assert 20 <= problems["malformed"] <= 21
    assert problems["throttled"] < 100
    assert len(world.logged("s2 port 1")) <= 3
    world.join(host(3))
    world.run(0.1)
    assert world.reached(host(1)) == {host(3): 1}
    world.run(3)
    world.join(host(2))
    world.run(0.1)
    assert world.reached(host(1)) == {host(2): 1, host(3): 1}


@pytest.mark.parametrize("seed", range(6))
def test_a_port_is_asked_for_the_reports_that_its_block_kept_from_us(seed):
    world = World(line(2), seed, packet_in_rate=5)
    for _ in range(10):
        world.inject(host(2), frames.report("10.0.0.9", frames.TO_INCLUDE, [GROUP]))
    world.run(0.1)
    world.stream(host(1), [host(2)])
    assert world.reached(host(1)) == {}
    world.run(3)
    assert world.reached(host(1)) == {host(2): 1}


def test_limits_refuse_the_newcomer():
    world = World(nx.complete_graph([1, 2, 3]), max_trees=6, max_trees_per_port=3, max_sources_per_group=2)
    for n in range(10):
        world.stream(host(1), [host(3)], f"239.0.0.{n}")
    assert world.logged("max_trees_per_port (3) is reached")
    for port in (host(1, 2), host(2, 2)):
        world.stream(port, [], "239.0.0.0")
    assert world.logged("max_sources_per_group (2) is reached")
    for n in range(10):
        world.stream(host(2), [host(3)], f"239.0.1.{n}")
    assert world.logged("max_trees (6) is reached")
    assert len(list(world.controller.sources)) == 6
    assert world.reached(host(1), "239.0.0.2") == {host(3): 1}
    assert world.reached(host(1), "239.0.0.3") == {}
    assert world.reached(host(2), "239.0.1.1") == {host(3): 1}


def test_fuzzed_packet_ins_break_nothing_and_do_not_flood_the_log():
    world, choose = World(line(3), packet_in_rate=10**6, max_trees_per_port=50), random.Random(1)
    world.stream(host(1), [host(3)])
    samples = [
        world.captured[host(1)][0],
        frames.data("10.7.7.7", "239.7.7.7", 1),
        frames.report("10.7.7.7", frames.TO_EXCLUDE, ["239.7.7.8"]),
    ]
    for _ in range(20_000):
        frame = bytearray(choose.choice(samples))
        for _ in range(choose.randrange(4)):
            frame[choose.randrange(len(frame))] = choose.randrange(256)
        length = choose.choice((len(frame), choose.randrange(len(frame))))
        world.controller.handle(events.PacketIn(host(2), bytes(frame[:length])), world.now)
    world.run(1)
    assert world.controller.journal.problems["malformed"] > 1000
    assert len(world.logged("s2 port 1")) < 60
    assert world.reached(host(1)) == {host(3): 1}
    assert links(world) == {(1, 2), (2, 3)}


def test_links_are_found_by_switches_that_cut_packet_ins_and_no_part_of_a_packet_is_relayed():
    world = World(line(3))
    world.packet_in_length = 128
    world.start_controller()
    world.join(host(3))
    world.run(3)
    assert links(world) == {(1, 2), (2, 3)}
    world.inject(host(1), frames.data(address(host(1)), GROUP, 1, padding=200))
    world.run(0.1)
    assert not world.received[host(3)]
    assert world.logged("s1 port 1 passed on only a part of a packet")
    assert world.reached(host(1)) == {host(3): 1}


def test_a_host_on_a_cable_is_counted_and_does_not_take_it_down():
    world = World(line(2))
    end = world.ends(2, 1)[0]
    world.inject(end, frames.report("10.0.0.9", frames.TO_EXCLUDE, [GROUP]))
    world.inject(end, frames.data("10.0.0.9", GROUP, 1))
    world.run(1)
    assert (links(world), world.controller.groups()) == ({(1, 2)}, set())
    assert world.controller.journal.problems == {"host-on-link": 2}


def test_a_fast_start_is_announced_and_does_not_block_the_ports_next_stream():
    world = World(line(3))
    world.join(host(3))
    world.join(host(3), "239.2.2.2")
    world.run(0.1)
    for number in range(1500):
        world.controller.handle(
            events.PacketIn(host(1), frames.data(address(host(1)), GROUP, -number % 9999)), world.now
        )
    world.run(0.1)
    assert world.received[host(3)].total() == 1500
    assert world.controller.journal.problems == {"fast-start": 1}
    assert world.reached(host(1), "239.2.2.2") == {host(3): 1}
