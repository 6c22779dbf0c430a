"""`fast_failover`, and the ports' LIVE state, on the model switches."""

from itertools import combinations

import networkx as nx
import pytest

from obsta_ryu.control import events
from obsta_ryu.control.operator import overrides, views
from obsta_ryu.forwarding.rules import PutFlow, PutGroup
from tests.control.test_exactly_once import Audience
from tests.model.crowd import Crowd, busiest, cables
from tests.model.world import GROUP, World, host, line, ring, weighted


def network(seed):
    """Make a random graph. Sparse ones have bridges. Some have parallel links, or only equal weights."""
    graph = nx.MultiGraph(weighted(seed, 12, (13, 16, 22)[seed % 3]))
    if seed % 4 == 1:
        graph.add_edges_from(list(graph.edges(data=True))[::4])
    if seed % 4 == 2:
        nx.set_edge_attributes(graph, 1.0, "weight")
    return graph


def protected(graph, seed=0, **settings):
    return World(graph, seed, fast_failover=True, **settings)


def failover_groups(world):
    return [group for dpid in world.switches for group in world.groups(dpid) if group.failover]


def assert_any_link_may_fail(crowd):
    world = crowd.world
    assert views.topology(world.controller)["failover"]["settled"]
    world.stop_controller()
    for ends in cables(world):
        if all(end.number in world.ports[end.switch] and end not in world.dead for end in ends):
            world.set_ports(ends, up=False)
            crowd.assert_served()
            world.set_ports(ends, up=True)
    crowd.assert_served()


@pytest.mark.parametrize("seed", range(12))
def test_every_link_fails_in_turn_with_no_controller(seed):
    world = protected(network(seed), seed, algorithm=("obsta", "st", "spt", "obsta+")[seed // 3])
    crowd = Crowd(world, 6)
    for group, (_, ports) in crowd.streams.items():  # so that the trees have been edited too
        world.leave(gone := min(ports), group)
        ports.remove(gone)
        ports.add(new := host(world.random.choice(list(world.switches)), 2))
        world.join(new, group)
    world.run(2)
    assert_any_link_may_fail(crowd)


@pytest.mark.parametrize("receivers", [[2, 3, 4], [3], [2, 6], [4, 5]])
def test_a_ring_where_every_way_round_turns_back(receivers):
    assert_any_link_may_fail(Crowd(protected(ring(7)), 1, len(receivers), source=1, among=receivers))


@pytest.mark.parametrize("seed", range(4))
def test_a_second_failure_neither_loops_nor_duplicates(seed):
    world = protected(weighted(seed, 8, 12), seed)
    crowd, lost = Crowd(world, 3), 0
    world.stop_controller()
    for one, other in combinations(cables(world), 2):
        world.set_ports(one + other, up=False)
        for group in crowd.streams:
            reached = crowd.reached(group)
            assert set(reached.values()) <= {1}
            lost += len(crowd.connected(group) - reached.keys())
        world.set_ports(one + other, up=True)
    assert lost  # some second failure was on a bypass


@pytest.mark.parametrize("seed", range(8))
def test_the_controller_moves_the_trees_without_loss_and_protects_them_anew(seed):
    world = protected(network(seed), seed)
    crowd = Crowd(world, 12)
    for fail in (world.set_ports, world.set_live):
        ends = busiest(world)
        fail(ends, False)
        crowd.keep_sending()
        world.run(3)
        fail(ends, True)
        world.run(8)
        assert crowd.copies().keys() == {1}
    world.set_ports(ends, up=False)
    world.run(8)
    assert world.controller.journal.updates["repair"]
    assert_any_link_may_fail(crowd)
    world.start_controller()
    world.run(15)
    crowd.finish()


@pytest.mark.parametrize("seed", range(8))
def test_a_flapping_link(seed):
    world = protected(network(seed), seed)
    crowd = Crowd(world, 10)
    ends = busiest(world)
    crowd.keep_sending()
    for flap in range(16):
        world.set_ports(ends, up=bool(flap % 2))
        world.steps(world.random.choice((0, 3, 20, 100, 400)))
    world.run(3)
    copies = crowd.copies()
    assert copies.keys() <= {0, 1}
    assert copies[0] < copies[1] / 10  # those that were on the cable, or met a port that was not yet a link again
    crowd.finish()


def test_a_link_that_comes_back_is_not_used_before_it_has_been_found_again():
    world = protected(ring(5))
    crowd = Crowd(world, 1, 1, source=1, among=[2])
    world.ignore = lambda dpid, message: isinstance(message, PutGroup) and not message.group.failover  # no repair
    world.set_ports(world.ends(1, 2), up=False)
    world.run(0.1)
    world.stop_controller()
    world.set_ports(world.ends(1, 2), up=True)
    crowd.assert_served()


@pytest.mark.parametrize(("before", "after"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("seed", range(3))
def test_restart_without_loss(seed, before, after):
    world = World(network(seed), seed, fast_failover=before)
    crowd = Crowd(world, 8)
    ends = busiest(world)
    world.stop_controller()
    if before:
        world.set_ports(ends, up=False)
    world.settings = World(line(2), fast_failover=after).settings
    world.start_controller()
    crowd.keep_sending()
    world.run(15)
    assert crowd.copies().keys() == {1}
    assert bool(failover_groups(world)) == after
    crowd.finish()


@pytest.mark.parametrize("seed", range(5))
def test_joins_leaves_and_reroutes_lose_nothing(seed):
    audience = Audience(protected(weighted(seed), seed, algorithm="st"), seed)
    assert audience.churn(12) > 500
    audience.finish()


def test_the_backup_state_does_not_grow_with_the_streams():
    def entries(world):
        world.run(2)
        return sum(len(world.flows(dpid)) + len(world.groups(dpid)) for dpid in world.switches)

    worlds = protected(weighted(0)), World(weighted(0))
    crowds, added = [Crowd(world, 0) for world in worlds], []
    for streams in (1, 30):
        for crowd in crowds:
            crowd.grow(streams, 4, source=1, among=[3, 7, 9, 12])
        added.append(entries(worlds[0]) - entries(worlds[1]))
    reported = views.topology(worlds[0].controller)["failover"]
    assert added[0] == added[1] == reported["groups"] + reported["flows"]
    assert reported["groups"] == len(failover_groups(worlds[0])) > 0
    assert not failover_groups(worlds[1])
    assert views.topology(worlds[1].controller)["failover"] is None


def test_a_new_link_gives_a_bypass_where_there_was_none():
    world = protected(line(4))
    crowd = Crowd(world, 1, 1, source=1, among=[3])
    assert views.topology(world.controller)["failover"]["without_bypass"] == 2
    world.override(overrides.set_weight, 1, 2, 0.01)
    world.plug(1, 4)
    world.run(2)
    assert views.topology(world.controller)["failover"]["without_bypass"] == 0
    assert_any_link_may_fail(crowd)


def test_a_bypass_takes_a_drained_link_only_if_there_is_no_other():
    world = protected(nx.Graph([(1, 2), (1, 3), (3, 2), (1, 4), (4, 5), (5, 2)]))
    crowd = Crowd(world, 1, 1, source=1, among=[2])
    (group,) = crowd.streams
    for drained, used in (((1, 3), (1, 4)), ((1, 4), (1, 3))):
        world.override(overrides.drain_link, *drained, True)
        world.run(2)
        world.dead.update(world.ends(1, 2))
        assert crowd.reached(group) == {host(2, 2): 1}
        assert used in world.links_used()
        world.dead.clear()


@pytest.mark.parametrize("seed", range(6))
def test_a_switch_that_refuses_fast_failover_still_carries_the_streams(seed):
    world = protected(ring(6), seed)
    world.refuse = lambda dpid, message: dpid % 2 and isinstance(message, PutGroup) and message.group.failover
    crowd = Crowd(world, 5)
    world.run(2)
    crowd.assert_served()
    assert world.logged("refused a fast-failover group")
    assert set(world.controller.journal.problems) == {"failover-refused"}
    assert views.topology(world.controller)["failover"]["groups"] == len(failover_groups(world)) > 0
    crowd.finish()


def test_a_bypass_goes_round_a_switch_with_a_full_table_until_it_has_room():
    world = protected(nx.Graph([(1, 2), (1, 3), (3, 2), (1, 4), (4, 5), (5, 2)]))
    world.refuse = lambda dpid, message: dpid == 3 and isinstance(message, PutFlow)
    crowd = Crowd(world, 1, 1, source=1, among=[2])
    (group,) = crowd.streams
    for used in ((1, 4), (1, 3)):
        world.dead.update(world.ends(1, 2))
        assert crowd.reached(group) == {host(2, 2): 1}
        assert used in world.links_used()
        world.dead.clear()
        world.refuse = lambda dpid, message: False
        world.run(7)
    crowd.finish()


def test_a_bypass_through_a_switch_with_a_full_table_stays_as_it_is():
    world = protected(nx.Graph([(1, 2), (1, 3), (3, 4), (4, 5), (5, 2)]))
    crowd = Crowd(world, 1, 1, source=1, among=[2])
    refused = []
    world.refuse = lambda dpid, message: dpid == 3 and isinstance(message, PutFlow) and not refused.append(message)
    world.plug(4, 2)  # a shorter bypass, whose new lane would cross 3 as well
    world.run(3)
    assert len(refused) == 1
    assert_any_link_may_fail(crowd)


def test_too_few_group_ids_are_reported():
    world = protected(ring(5), group_id_count=1)
    crowd = Crowd(world, 4)
    world.run(2)
    crowd.assert_served()
    assert world.logged("has tunnels without fast failover: group_id_count is reached")


def test_a_switch_that_returns_empty_gets_its_failover_groups_back():
    world = protected(weighted(1))
    crowd = Crowd(world, 6)
    for dpid in world.switches:
        world.disconnect(dpid)
        world.switches[dpid].flows.clear()
        world.switches[dpid].groups.clear()
        world.connect(dpid)
        world.run(0.2)
    world.run(2)
    assert not world.logged("refused")
    assert_any_link_may_fail(crowd)


def test_a_bypass_reserves_nothing_and_admission_decides_once_the_controller_knows():
    world = protected(ring(4), link_capacity=10, stream_rates="239.0.0.0/8=6", stream_priorities=f"{GROUP}/32=1")
    world.stream(host(1), [host(2)])
    world.stream(host(1), [host(4)], "239.9.9.9")
    loads = world.controller.admission.planner.loads
    assert {arc for arc in loads.load if arc in world.graph.edges} == {(2, 1), (4, 1)}
    world.dead.update(world.ends(1, 2))
    assert world.reached(host(1)) == {host(2): 1}
    assert world.reached(host(1), "239.9.9.9") == {host(4): 1}  # 12 Mbit/s on that link, for the moment
    world.set_ports(world.ends(1, 2), up=False)
    world.run(3)
    assert world.reached(host(1)) == {host(2): 1}
    assert world.reached(host(1), "239.9.9.9") == {}
    assert max(loads.load.values()) == 6


def test_a_link_that_is_not_live_is_given_up_at_once():
    world = World(ring(4))
    world.stream(host(1), [host(2)])
    world.set_live(world.ends(1, 2), False)
    world.run(0)
    assert world.reached(host(1)) == {host(2): 1}
    assert world.logged("is not live by the switch's own check")
    world.disconnect(1)
    world.connect(1)
    world.run(0.1)
    assert not world.controller.topology.is_up(world.ends(1, 2)[0])
    world.set_live(world.ends(1, 2), True)
    world.run(3)
    assert len(world.controller.topology.up) == 4


def test_a_switch_that_never_says_live_is_taken_at_its_carrier():
    world = World(ring(4), say_live=False)
    world.tell(1, events.PortChanged(host(1, 2), True, live=True))  # one port says nothing of the others
    world.set_ports(world.ends(1, 2), up=True)
    world.stream(host(1), [host(2)])
    assert len(world.controller.topology.up) == 4


def test_a_switch_that_is_replaced_by_one_that_never_says_live():
    world = World(ring(4))
    world.say_live = False
    world.disconnect(1)
    world.connect(1)
    world.run(1)
    assert len(world.controller.topology.up) == 4
