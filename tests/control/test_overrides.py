"""The operator's overrides through a restart, what a drain leaves behind, and settings that change in place."""

import dataclasses

import networkx as nx
import pytest

from obsta_ryu.control.operator import overrides, views
from obsta_ryu.control.settings import CHANGED_BY_RESTART, CHANGED_IN_PLACE, describe
from obsta_ryu.errors import InputError
from tests.model.world import GROUP, World, host, ring

OTHER = "239.2.2.2"


def restart(world, connect=None):
    kept = dict(world.controller.overrides)
    assert all(overrides.is_valid(*each) for each in kept.items())
    world.start_controller(connect)
    overrides.replace_all(world.controller, kept)


def remaining(world, *switches):
    return [tuple(each.values()) for each in views.drain(world.controller, switches)["remaining"]]


@pytest.mark.parametrize("seed", range(5))
def test_a_drain_holds_from_the_first_tree_after_a_restart(seed):
    world = World(ring(5), seed)
    world.stream(host(1), [host(3)])
    world.override(overrides.drain_switch, 2)
    world.run(2)
    world.crossed.clear()
    restart(world, [1, 2, 3])  # the way round is not known yet, and a new stream must not take the drained one
    world.run(0.5)
    world.join(host(3), OTHER)
    for _ in range(3):
        world.run(0.1)
        world.reached(host(1), OTHER)
    for dpid in (4, 5):
        world.connect(dpid)
    world.run(3)
    assert world.reached(host(1)) == world.reached(host(1), OTHER) == {host(3): 1}
    assert world.crossed and not [arc for arc in world.crossed if 2 in arc]


def test_a_drained_link_that_is_the_only_way_loses_nothing_in_a_restart():
    world = World(nx.path_graph([1, 2, 3]))
    world.stream(host(1), [host(3)])
    world.override(overrides.drain_link, 2, 3)
    world.run(2)
    restart(world)
    for _ in range(40):
        assert world.reached(host(1)) == {host(3): 1}
        world.run(0.05)
    assert world.logged("took over") and not world.logged("has no path")


def test_a_switch_that_comes_late_with_old_rules_does_not_cut_a_drained_only_way():
    world = World(nx.path_graph([1, 2, 3, 4]), recovery_timeout=1)
    world.stream(host(1), [host(2)])
    world.override(overrides.drain_link, 1, 2)
    restart(world, [1, 2])
    world.run(4)
    world.connect(4)  # its link cannot be found, so the wait begins again
    for _ in range(30):
        world.run(0.1)
        assert world.reached(host(1)) == {host(2): 1}


def test_what_is_away_can_be_put_back_but_not_drained():
    world = World(ring(4))
    world.override(overrides.drain_switch, 4)
    world.override(overrides.set_weight, 4, 3, 9)
    restart(world, [1, 2, 3])
    world.run(0.1)
    world.override(overrides.drain_switch, 4, False)
    world.override(overrides.set_weight, 3, 4, None)
    assert world.controller.overrides == world.controller.topology.weights == {}
    with pytest.raises(InputError, match="never connected"):
        world.override(overrides.drain_switch, 4)


def test_a_join_of_the_settings_stays_removed_and_a_denied_one_is_kept():
    world = World(ring(4), static_joins=f"{GROUP}@s3:1")
    world.stream(host(1), [host(2)])
    world.override(overrides.remove_static_join, host(3), GROUP)
    world.override(overrides.add_static_join, host(4), OTHER)
    world.run(2)
    world.settings = dataclasses.replace(
        world.settings, igmp=dataclasses.replace(world.settings.igmp, denied_groups=(OTHER,))
    )
    restart(world)
    world.run(2)
    assert (world.reached(host(1)), world.controller.membership.members(OTHER)) == ({host(2): 1}, [])
    assert world.logged("is kept but not served")
    assert world.controller.overrides == {f"join/3/1/{GROUP}": False, f"join/4/1/{OTHER}": True}


def test_a_group_that_is_denied_by_a_restart_stops_at_once():
    world = World(ring(4))
    world.stream(host(1), [host(3)])
    world.settings = dataclasses.replace(
        world.settings, igmp=dataclasses.replace(world.settings.igmp, denied_groups=(GROUP,))
    )
    restart(world)
    world.run(2)
    assert world.reached(host(1)) == {}


def test_a_drain_says_what_stays_and_why():
    graph = ring(4)
    graph.add_edge(3, 5)
    world = World(graph, unicast=True)
    world.stream(host(1), [host(5)])
    world.introduce([host(1), host(5)])
    world.run(1)
    stream = str(next(iter(world.controller.sources)).channel)
    for switches, expected in {
        (1, 2): [],
        (4,): [],
        (3, 5): [(what, "there is no other way") for what in (stream, "the flood", "unicast to 2 hosts")],
        (3,): [(what, "there is no other way") for what in (stream, "the flood", "unicast to 2 hosts")],
        (5,): [(stream, "it has a receiver on this switch"), ("unicast to 1 host", "the switch has hosts of its own")],
        (1,): [(stream, "its source is on this switch"), ("unicast to 1 host", "the switch has hosts of its own")],
    }.items():
        change = overrides.drain_switch if len(switches) == 1 else overrides.drain_link
        world.override(change, *switches)
        assert views.drain(world.controller, switches)["moving"]
        world.run(2)
        assert remaining(world, *switches) == expected
        world.override(change, *switches, False)
        world.run(2)


def test_a_drain_names_the_switch_that_holds_it_up_and_who_has_lost_a_stream():
    world = World(ring(3), stream_rates="239.0.0.0/8=6", link_capacity=10)
    world.stream(host(1), [host(2)])
    world.disconnect(3)
    world.override(overrides.drain_link, 1, 2)
    world.run(0.5)
    assert "the move has to wait until s3 takes rules" in dict(remaining(world, 1, 2)).values()
    world.connect(3)
    world.run(2)
    assert remaining(world, 1, 2) == []
    world.override(overrides.drain_link, 1, 2, False)
    world.run(2)
    world.stream(host(1, 2), [host(3)], OTHER)
    world.override(overrides.drain_link, 1, 2)
    world.run(2)
    (waiting,) = views.drain(world.controller, (1, 2))["waiting"]
    assert "waits for bandwidth for" in waiting


def test_settings_that_change_in_place():
    assert describe().keys() >= CHANGED_IN_PLACE | CHANGED_BY_RESTART
    assert {name for name in describe() if name.startswith("cluster")} <= CHANGED_BY_RESTART
    world = World(ring(4), static_joins=f"{GROUP}@s2:1")
    world.stream(host(1), [host(3)])
    changed = dataclasses.replace(world.settings, static_joins=(f"{GROUP}@s4:1",), link_capacity=5, max_trees=1)
    world.controller.change_settings(changed)
    world.send(host(2), OTHER)
    world.run(1.5)
    assert world.reached(host(1)) == {host(3): 1, host(4): 1}
    assert world.controller.admission.planner.loads.capacity((2, 1)) == 5
    assert world.logged("max_trees (1) is reached")
