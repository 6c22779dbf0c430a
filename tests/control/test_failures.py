"""Each failure on the model switches. Those that Open vSwitch can produce are in tests/network too."""

import networkx as nx
import pytest

from obsta_ryu.control import events
from obsta_ryu.control.operator import views
from obsta_ryu.forwarding import pipeline
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.rules import Group, Output, PutFlow, PutGroup, ReadCounters, ReadTables
from tests.model.switch import ModelSwitch
from tests.model.world import GROUP, World, address, host, line, ring

SOURCE = host(1)
SHORT, LONG = {(1, 2), (2, 3)}, {(1, 6), (6, 5), (5, 4), (4, 3)}


@pytest.fixture
def world():
    """A ring of six, with a stream from 1 through 2 to 3."""
    world = World(ring(6), slot=60)
    world.stream(SOURCE, [host(3)])
    assert delivery(world) == ({3}, SHORT)
    return world


def delivery(world):
    reached = world.reached(SOURCE)
    assert set(reached.values()) <= {1}
    return {port.switch for port in reached}, world.links_used()


def test_link_down_is_repaired_without_waiting_for_the_slot(world):
    world.set_ports(world.ends(2, 3), up=False)
    world.run(0)
    assert delivery(world) == ({3}, LONG)
    world.set_ports(world.ends(2, 3), up=True)
    world.set_ports(world.ends(4, 5), up=False)
    world.run(0)
    assert delivery(world) == ({3}, SHORT)


@pytest.mark.parametrize("directions", [slice(0, 1), slice(1, 2), slice(0, 2)])
def test_silent_link_death_and_return(world, directions):
    world.cut = set(world.ends(2, 3)[directions])
    world.run(5)
    assert delivery(world) == ({3}, LONG)
    world.run(20)
    assert len(world.controller.topology.up) == 5
    world.cut.clear()
    world.run(1)
    assert len(world.controller.topology.up) == 6


@pytest.mark.parametrize("dead_back", [False, True])
def test_an_overloaded_link_lives_unless_its_other_direction_is_dead(world, dead_back):
    onward, back = world.ends(2, 3)
    world.full, world.cut = {onward}, {back} if dead_back else set()
    for _ in range(200):
        world.send(SOURCE)
        world.run(0.1)
    assert delivery(world) == ({3}, LONG if dead_back else SHORT)
    assert bool(world.logged("is down")) == dead_back != bool(world.logged("it is overloaded"))


def test_a_dead_link_is_given_up_even_if_its_counters_cannot_be_read(world):
    world.cut = set(world.ends(2, 3))
    world.ignore = lambda dpid, message: isinstance(message, ReadCounters)
    world.run(7)
    assert delivery(world) == ({3}, LONG)
    assert world.logged("switch s2 does not answer a request for its counters")


def test_a_request_for_the_tables_that_gets_no_answer_is_logged_and_repeated(world):
    world.ignore = lambda dpid, message: isinstance(message, ReadTables)
    world.connect(5)
    world.run(5)
    assert world.logged("switch s5 does not answer a request for its tables")
    world.ignore = lambda dpid, message: False
    world.run(10)
    assert world.controller.fabric.switches[5].ready


def test_a_viewer_is_served_as_soon_as_its_cable_is_back(world):
    world.members[host(3)].clear()  # it is slow to answer
    world.set_ports([host(3)], up=False)
    world.run(0.5)
    assert delivery(world) == (set(), set())
    world.set_ports([host(3)], up=True)
    world.run(0)
    assert delivery(world) == ({3}, SHORT)


def test_split_and_heal(world):
    world.join(host(2))
    world.set_ports(world.ends(2, 3) + world.ends(4, 5), up=False)
    world.run(0.1)
    assert delivery(world)[0] == {2}
    assert world.logged("has no path to s3")
    assert views.groups(world.controller)[0]["trees"][0]["waiting"] == [{"switch": 3, "port": 1}]
    world.set_ports(world.ends(4, 5), up=True)
    world.run(0)
    assert delivery(world)[0] == {2, 3}


def test_switch_goes_is_forgotten_and_returns(world):
    ports = world.ends(1, 2) + world.ends(2, 3)
    world.disconnect(2)
    world.set_ports(ports, up=False)
    world.run(0)
    assert delivery(world) == ({3}, LONG)
    world.run(305)
    assert 2 not in world.controller.fabric.switches
    world.switches[2] = ModelSwitch()
    world.set_ports(ports, up=True)
    world.connect(2)
    world.run(0.1)
    world.stream(SOURCE, [host(2)])
    assert delivery(world)[0] == {2, 3}
    world.assert_tables_as_wanted()


def test_switch_that_dies_with_its_ports_up(world):
    world.disconnect(2)
    world.switches[2] = ModelSwitch()
    world.run(5)
    assert delivery(world) == ({3}, LONG)


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_traffic_outlasts_a_lost_control_connection(world, dpid):
    world.disconnect(dpid)
    for _ in range(4):  # past the membership interval
        world.run(100)
        assert delivery(world) == ({3}, SHORT)
    world.sent.clear()
    world.connect(dpid)
    for _ in range(3):
        world.run(10)
        assert delivery(world) == ({3}, SHORT)
    assert not [sent for _, sent in world.sent if isinstance(sent.message, PutFlow | PutGroup)]


def test_joins_go_around_a_switch_without_control(world):
    world.disconnect(2)
    world.leave(host(3))
    world.run(2)
    world.join(host(3))
    world.run(0.1)
    assert delivery(world) == ({3}, LONG)
    world.connect(2)
    world.run(2)
    assert delivery(world) == ({3}, SHORT)
    world.assert_tables_as_wanted()


def test_others_join_and_leave_behind_a_switch_without_control():
    world = World(nx.Graph([(1, 2), (2, 3), (3, 4), (4, 5), (1, 6), (2, 7)]))
    world.stream(SOURCE, [host(4)])
    world.disconnect(2)
    for dpid in (5, 6, 7):
        world.join(host(dpid))
    world.run(0.1)
    assert delivery(world)[0] == {4, 5, 6}
    world.leave(host(4))
    world.run(0.1)
    assert delivery(world)[0] == {5, 6}
    world.connect(2)
    world.run(0.1)
    assert delivery(world)[0] == {5, 6, 7}


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_reconnect_with_empty_tables(world, dpid):
    world.disconnect(dpid)
    world.switches[dpid] = ModelSwitch()
    world.connect(dpid)
    world.run(0)
    assert delivery(world) == ({3}, SHORT)
    world.assert_tables_as_wanted()


def test_reconnect_with_stale_tables(world):
    world.disconnect(3)
    (leaf,) = [flow for flow in world.flows(3) if pipeline.channel_of(flow.key)]
    world.plant(3, leaf._replace(outputs=(Output(2),)))
    world.plant(3, pipeline.root_flow(pipeline.Layout(), Channel("10.9.9.9", GROUP), host(3)))
    world.plant(3, Group(world.settings.first_group_id + 7, ()))
    world.connect(3)
    world.run(0)
    assert world.reached(SOURCE) == {host(3): 1}
    world.assert_tables_as_wanted()


def test_other_apps_groups_are_left_alone(world):
    world.plant(3, Group(5, ()))
    world.start_controller()
    world.run(5)
    assert Group(5, ()) in world.groups(3)


def test_tables_emptied_under_a_live_connection(world):
    reported = [flow for flow in world.flows(2) if flow.report_removal]
    world.switches[2] = ModelSwitch()
    for flow in reported:
        world.tell(2, events.FlowRemoved(2, flow.key, idle=False))
    world.run(0)
    assert delivery(world) == ({3}, SHORT)


def test_source_moves_at_once_if_its_old_port_is_down(world):
    world.set_ports([SOURCE], up=False)
    world.run(0)
    assert world.reached(host(5), source=address(SOURCE)) == {host(3): 1}
    assert world.reached(host(5), source=address(SOURCE)) == {host(3): 1}
    assert world.links_used() == {(5, 4), (4, 3)}


def test_second_port_takes_over_only_when_the_first_falls_silent(world):
    for _ in range(10):
        assert world.reached(host(5), source=address(SOURCE)) == {}
        assert world.reached(SOURCE) == {host(3): 1}
        world.run(0.5)
    for _ in range(6):
        world.send(host(5), source=address(SOURCE))
        world.run(0.5)
    assert world.reached(host(5), source=address(SOURCE)) == {host(3): 1}
    world.run(30)
    assert world.controller.sources.get(Channel(address(SOURCE), GROUP)).ingress == host(5)
    world.assert_tables_as_wanted()


def test_a_running_stream_is_not_taken_away_where_counters_are_slow(world):
    for switch in world.switches.values():
        switch.counter_interval = 20
    world.sent.clear()
    for _ in range(200):
        assert world.reached(host(5), source=address(SOURCE)) == {}
        assert world.reached(SOURCE) == {host(3): 1}
        world.run(0.3)
    assert not [sent for _, sent in world.sent if sent.cause == "relay"]
    for _ in range(9):
        world.send(host(5), source=address(SOURCE))
        world.run(0.3)
    assert world.reached(host(5), source=address(SOURCE)) == {host(3): 1}


def test_sampling_ends_with_the_duplicate_source_and_a_lost_connection_is_no_silence(world):
    before = world.flows(1)
    world.reached(host(5), source=address(SOURCE))
    world.disconnect(1)
    world.run(5)
    world.connect(1)
    for _ in range(50):
        world.run(1)
        assert delivery(world) == ({3}, SHORT)
    assert set(world.flows(1)) == set(before)


@pytest.mark.parametrize("fault", ["deaf", "mute"])
def test_stalled_switch_holds_up_no_other_group_and_is_dropped(world, fault):
    getattr(world, fault).add(5)
    world.join(host(5))
    world.stream(host(2, 2), [host(3, 2)], "239.2.2.2")
    assert world.reached(host(2, 2), "239.2.2.2") == {host(3, 2): 1}
    assert world.links_used() == {(2, 3)}
    world.join(host(2))
    world.run(5)
    assert 5 not in world.to_switch
    assert world.logged("switch s5 does not answer")
    assert delivery(world)[0] == {2, 3}
    assert len(world.controller.topology.up) == 6
    getattr(world, fault).clear()
    world.connect(5)
    world.run(2)
    assert delivery(world)[0] == {2, 3, 5}
    world.assert_tables_as_wanted()


def test_full_flow_table_keeps_what_works_and_goes_around(world):
    world.switches[2].flow_limit = len(world.flows(2))
    world.stream(host(3, 2), [host(1, 2)], "239.2.2.2")
    assert world.logged("switch s2 refused a flow (TABLE_FULL)")
    assert world.reached(host(3, 2), "239.2.2.2") == {host(1, 2): 1}
    assert len(world.links_used()) == 4
    assert delivery(world) == ({3}, SHORT)
    world.switches[2].flow_limit = float("inf")
    world.run(8)
    assert world.reached(host(3, 2), "239.2.2.2") == {host(1, 2): 1}
    assert len(world.links_used()) == 2
    world.assert_tables_as_wanted()


def test_full_group_table_still_delivers_and_makes_branching_there_dear():
    world = World(nx.star_graph(range(1, 5)))
    world.switches[1].group_limit = 0
    world.stream(host(2), [host(3), host(4)])
    assert world.logged("switch s1 refused a group (OUT_OF_GROUPS)")
    assert world.reached(host(2)) == {host(3): 1, host(4): 1}
    assert len(world.links_used()) == 3
    graph = world.controller.topology.graph
    assert world.settings.routing.alpha * graph.nodes[1]["branch_cost"] > graph.size("weight")
    world.run(2)
    world.assert_tables_as_wanted()


def test_parallel_links():
    world = World(nx.MultiGraph([(1, 2), (1, 2), (2, 3)]))
    world.stream(SOURCE, [host(3)])
    assert len(world.controller.topology.up) == 3
    assert delivery(world) == ({3}, SHORT)
    world.set_ports(world.controller.topology.hops[1, 2], up=False)
    world.run(0)
    assert delivery(world) == ({3}, SHORT)


def test_restart_waits_for_late_switches_and_for_slow_hosts():
    world = World(line(4))
    world.stream(SOURCE, [host(3), host(4)])
    world.members[host(3)].clear()  # it left while no controller ran
    before = {flow for dpid in (3, 4) for flow in world.flows(dpid) if pipeline.channel_of(flow.key)}
    world.start_controller(connect=[1, 2])
    world.run(8)
    assert delivery(world)[0] == {3, 4}
    world.connect(3)
    world.connect(4)
    world.run(9)
    assert delivery(world)[0] == {3, 4}
    assert before <= {*world.flows(3), *world.flows(4)}
    world.run(5)
    assert delivery(world)[0] == {4}
    world.assert_tables_as_wanted()


def test_restart_gives_up_on_a_switch_that_never_returns(world):
    world.start_controller(connect=[1, 3, 4, 5, 6])
    world.run(23)
    assert delivery(world) == ({3}, LONG)
    world.assert_tables_as_wanted()
