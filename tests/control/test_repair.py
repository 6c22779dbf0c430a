"""When a failure breaks many trees, they are repaired locally first and optimised afterwards."""

import pytest

from obsta_ryu.control.operator import overrides
from obsta_ryu.control.streams.repair import FEW
from obsta_ryu.forwarding.pipeline import channel_of
from obsta_ryu.forwarding.rules import IN_PORT, PutFlow, PutGroup
from tests.model.crowd import Crowd, busiest, cables
from tests.model.world import KINDS, World, ring, weighted

STREAMS = 40


def cut(world, ends=None):
    """Take a link down, and run what follows at once."""
    world.set_ports(ends or busiest(world), up=False)
    world.run(0)


def streams(world):
    return {stream.channel.group: stream for stream in world.controller.sources}


@pytest.mark.parametrize("seed", range(8))
def test_all_are_served_before_any_is_optimised_and_nothing_is_lost_after(seed):
    world = World(weighted(seed, 14, 17 + seed), seed)
    crowd, updates = Crowd(world, STREAMS), world.controller.journal.updates
    ends = busiest(world)
    cut(world, ends)
    assert updates["patch"] > FEW
    assert updates["repair"] == 0
    assert world.logged(f"reconnecting {updates['patch']} trees first")
    crowd.assert_served()
    crowd.keep_sending()
    if seed % 2:  # the tree that was planned before is right again, but not its rules
        world.set_ports(ends, up=True)
    world.run(3)
    assert crowd.copies().keys() == {1}
    assert updates["repair"] == updates["patch"]
    crowd.finish()


@pytest.mark.parametrize("seed", range(4))
def test_those_whom_the_failure_spares_lose_nothing_to_the_local_repair(seed):
    world = World(weighted(seed, 14, 20), seed)
    crowd, ends = Crowd(world, STREAMS), busiest(world)
    for group, stream in streams(world).items():
        ports = crowd.streams[group][1]
        ports -= {port for port in ports if any(hop.out in ends for hop in stream.tree.route.path_to(port.switch))}
    world.set_ports(ends, up=False)
    crowd.keep_sending()
    world.run(2)
    assert world.controller.journal.updates["patch"]
    assert crowd.copies().keys() == {1}


@pytest.mark.parametrize("ends", [(1, 2), (2, 3), (3, 4)])
def test_a_local_repair_may_turn_back_at_either_end(ends):
    world = World(ring(9))
    crowd = Crowd(world, FEW + 1, 3, source=1, among=[2, 3, 4])
    cut(world, world.ends(*ends))
    turning = [f for dpid in world.switches for f in world.flows(dpid) if channel_of(f.key)]
    assert any(output.port == IN_PORT for flow in turning for output in flow.outputs)
    crowd.assert_served()
    crowd.finish()


@pytest.mark.parametrize("seed", range(10))
def test_failures_in_quick_succession(seed):
    world = World(weighted(seed, 12, 22), seed)
    crowd = Crowd(world, STREAMS)
    crowd.keep_sending()
    dead = [ends for ends in cables(world) if 5 in (ends[0].switch, ends[1].switch)]  # a whole switch
    for ends in dead if seed % 2 else [busiest(world), *world.random.sample(cables(world), 3)]:
        world.set_ports(ends, up=False)
        world.steps(world.random.choice((1, 5, 50, 300, 3000)))
    world.run(0)
    assert crowd.copies().keys() <= {0, 1}
    crowd.assert_served()
    crowd.finish()


def test_the_highest_priority_is_reconnected_first():
    world = World(ring(5), stream_priorities="239.2.0.128/25=2,239.2.0.64/26=1")
    crowd = Crowd(world, 192, 1, source=1, among=[2], kinds=KINDS[:1])
    groups = {stream.tree.replicas[1].group: stream.reservation.priority for stream in world.controller.sources}
    world.sent.clear()
    cut(world, world.ends(1, 2))
    order = [groups[o.message.group.key] for _, o in world.sent if isinstance(o.message, PutGroup)]
    assert order == [2] * 64 + [1] * 64 + [0] * 64
    assert sum(isinstance(o.message, PutFlow) and o.cause == "repair" for _, o in world.sent) == 3  # one lane for all
    crowd.assert_served()


def test_a_few_trees_get_their_algorithms_new_tree_at_once():
    world = World(ring(5))
    crowd = Crowd(world, FEW, 1, source=1, among=[2])
    cut(world, world.ends(1, 2))
    assert world.controller.journal.updates["patch"] == 0
    assert all(stream.settled for stream in world.controller.sources)
    crowd.assert_served()


def test_neither_a_drain_nor_a_stream_that_keeps_its_order_is_repaired_locally():
    world = World(ring(5), keep_order="239.2.0.0/30")
    crowd = Crowd(world, 16, 1, source=1, among=[2], kinds=KINDS[:1])
    for drained in (True, False):
        world.override(overrides.drain_link, 1, 2, drained)
        world.run(0)
        assert world.controller.journal.updates["patch"] == 0
    crowd.assert_served()
    cut(world, world.ends(1, 5))
    assert [group for group, stream in streams(world).items() if not stream.tree.detoured] == list(crowd.streams)[:4]


@pytest.mark.parametrize("seed", range(3))
def test_local_repairs_keep_to_the_reservations(seed):
    world = World(ring(5), seed, link_capacity=20, stream_rates="239.2.0.0/24=1", stream_priorities="239.2.0.8/29=1")
    crowd = Crowd(world, 16, 1, source=1, among=[2], kinds=KINDS[:1])
    crowd.grow(10, 1, source=4, among=[3])
    cut(world, world.ends(1, 2))
    assert world.controller.journal.updates["patch"]
    for _ in range(2):  # all 26 now need the link from 4 to 3
        served = {group for group in crowd.streams if crowd.reached(group)}
        assert len(served) == 20
        assert served >= set(list(crowd.streams)[8:16])
        world.run(3)
