"""What the switches hold for a group, and what changing it takes."""

import networkx as nx
import pytest

from obsta_ryu.control.operator import overrides, views
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding import pipeline
from obsta_ryu.forwarding.rules import Delete, PutFlow, PutGroup
from tests.model.world import GROUP, World, address, host, line, ring, weighted

# 1 - 2 - 3 - 4 - 5 - 6, with 7 - 8 hanging from 3
FORK = nx.Graph([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (3, 7), (7, 8)])


def with_tree_flow(world):
    return {dpid for dpid in world.switches if any(pipeline.channel_of(f.key) for f in world.flows(dpid))}


def written_to(world):
    return {dpid for dpid, sent in world.sent if isinstance(sent.message, PutFlow | PutGroup | Delete)}


def test_groups_on_branch_nodes_and_nothing_in_transit():
    world = World(FORK)
    receivers = [host(5), host(6), host(8)]
    world.stream(host(1), receivers)
    assert world.reached(host(1)) == dict.fromkeys(receivers, 1)
    assert {dpid for dpid in world.switches if world.groups(dpid)} == {1, 3}
    assert with_tree_flow(world) == {1, 3, 5, 6, 8}
    (tree,) = views.groups(world.controller)[0]["trees"]
    assert tree["branch_nodes"] == [1, 3]
    assert sorted(tree["tunnels"]) == [[1, 2, 3], [3, 4, 5], [3, 7, 8], [5, 6]]


def test_first_packet_is_delivered_and_later_ones_bypass_the_controller():
    world = World(FORK)
    world.join(host(6))
    world.run(0.1)
    assert world.reached(host(1)) == {host(6): 1}
    assert world.links_used() == set()
    world.run(0.1)
    assert world.reached(host(1)) == {host(6): 1}
    assert len(world.links_used()) == 5


def test_join_and_leave_touch_only_their_own_path():
    world = World(FORK)
    world.stream(host(1), [host(5), host(8)])
    world.run(2)
    for change in (world.join, world.leave):
        world.sent.clear()
        change(host(6))
        world.run(2)
        assert written_to(world) == {5, 6}


def test_receivers_on_the_sources_own_switch_and_port():
    world = World(line(2))
    world.stream(host(1), [host(1), host(1, 2)])
    assert world.reached(host(1)) == {host(1, 2): 1}


def test_last_leave_leaves_a_drop_and_silence_leaves_nothing():
    world = World(FORK, source_timeout=5)
    world.stream(host(1), [host(6), host(8)])
    world.leave(host(6))
    world.leave(host(8))
    world.run(2)
    assert with_tree_flow(world) == {1}
    assert not any(map(world.groups, world.switches))
    world.sent.clear()
    assert world.reached(host(1)) == {}
    assert world.sent == []
    world.run(8)
    world.assert_nothing_left()


def test_many_groups_and_sources_share_tunnel_rules():
    world = World(weighted(1))
    choose, hosts = world.random, [host(dpid) for dpid in world.switches]
    groups = {f"239.0.0.{n}": choose.sample(hosts, 4) for n in range(20)}
    sources = [host(1, 2), host(7, 2)]
    for group, receivers in groups.items():
        for source in sources:
            world.stream(source, receivers, group)
    for group, receivers in groups.items():
        for source in sources:
            assert world.reached(source, group) == dict.fromkeys(receivers, 1)
    trees = [tree for group in views.groups(world.controller) for tree in group["trees"]]
    transit_hops = sum(len(tunnel) - 2 for tree in trees for tunnel in tree["tunnels"])
    lane_rules = [f for d in world.switches for f in world.flows(d) if f.key.priority == pipeline.Priority.LANE]
    assert len(lane_rules) - 2 * len(world.switches) < transit_hops / 2


def test_link_local_and_denied_groups_are_not_routed():
    world = World(line(2), denied_groups="239.9.0.0/16")
    for group in ("224.0.0.251", "239.9.1.1"):
        world.stream(host(1), [host(2)], group)
    assert world.reached(host(1), "239.9.1.1") == {}
    assert world.controller.groups() == {"239.9.1.1"}


def test_a_group_at_rest_is_not_recomputed():
    world = World(weighted(2))
    world.stream(host(1), [host(5), host(8), host(11)])
    world.run(40)
    slots = sum(world.controller.journal.slot_seconds.counts)
    world.run(60)
    assert sum(world.controller.journal.slot_seconds.counts) == slots


def test_one_log_line_per_tree_change():
    world = World(FORK)
    world.stream(host(1), [host(6)])
    world.log.clear()
    world.join(host(8))
    world.run(3)
    assert world.log == [
        f"({address(host(1))}, {GROUP}) membership +s8:1: receivers 2, links 7, branch nodes 2,"
        " switches changed 3, tree cost 7, rerouting cost 0"
    ]


def test_static_joins():
    world = World(line(3), static_joins=f"{GROUP}@s3:2")
    world.stream(host(1), [])
    assert world.reached(host(1)) == {host(3, 2): 1}
    for up, expected in ((False, {}), (True, {host(3, 2): 1})):
        world.set_ports([host(3, 2)], up)
        world.run(0.1)
        assert world.reached(host(1)) == expected
    world.override(overrides.add_static_join, host(2), GROUP)
    world.override(overrides.remove_static_join, host(3, 2), GROUP)
    world.run(0.1)
    assert world.reached(host(1)) == {host(2): 1}
    with pytest.raises(InputError, match="is a link"):
        world.override(overrides.add_static_join, host(2, 3), GROUP)


def test_drained_links_and_switches_are_used_only_as_a_last_resort():
    world = World(ring(5))
    world.stream(host(1), [host(3)])
    short, long = {(1, 2), (2, 3)}, {(1, 5), (5, 4), (4, 3)}
    world.override(overrides.drain_switch, 2)
    world.run(0.1)
    assert (world.reached(host(1)), world.links_used()) == ({host(3): 1}, long)
    world.override(overrides.drain_switch, 2, drained=False)
    world.override(overrides.drain_link, 5, 4)
    world.run(0.1)
    assert (world.reached(host(1)), world.links_used()) == ({host(3): 1}, short)
    world.set_ports(world.ends(1, 2), up=False)
    world.run(0.1)
    assert (world.reached(host(1)), world.links_used()) == ({host(3): 1}, long)
