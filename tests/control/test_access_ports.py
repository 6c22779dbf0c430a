"""Access ports, on the model switches."""

import pytest

from obsta_ryu.control.operator import diagnosis, path_walk
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.forwarding.rules import Tables
from tests.model import frames
from tests.model.frames import address, mac
from tests.model.world import GROUP, World, host, line, ring

TEN, OTHER_TEN, TWENTY, HYBRID, TRUNK = host(1), host(3), host(3, 2), host(2), host(2, 2)
SETTINGS = {"access_ports": "s1:1=10, s3:1=10, s3:2=20, s2:1=20", "port_vlans": "s2:1=10+30, s1:2=untagged"}
IN_TEN, IN_TWENTY = f"vlan10:{GROUP}", f"vlan20:{GROUP}"


def make(**settings):
    return World(line(3), **SETTINGS | settings)


@pytest.mark.parametrize("priority", [0, 5])
@pytest.mark.parametrize("group", [IN_TEN, "vlan10:ff15::1"])
@pytest.mark.parametrize("source", [TEN, TRUNK, HYBRID])
def test_a_stream_reaches_the_ports_of_its_vlan_from_its_first_packet_and_by_rules(source, group, priority):
    world = make()
    world.priorities[group] = priority
    ports = {TEN, OTHER_TEN, HYBRID, TRUNK} - {source}
    for port in ports:
        world.join(port, group)
    world.join(TWENTY, group.replace("vlan10", "vlan20"))
    world.run(0.1)
    assert world.reached(source, group) == dict.fromkeys(ports, 1)
    world.run(0.1)
    world.stop_controller()
    assert world.reached(source, group) == dict.fromkeys(ports, 1)
    assert not world.controller.journal.problems


@pytest.mark.parametrize("unicast", [False, True])
def test_the_flood_keeps_to_the_vlan(unicast):
    world = make(unicast=unicast)
    for _ in range(2):  # with unicast, the first is relayed
        assert world.reached(TEN, "vlan10:224.0.0.251") == {OTHER_TEN: 1, HYBRID: 1, TRUNK: 1}
        assert world.reached(HYBRID, "vlan20:224.0.0.251") == {TWENTY: 1, TRUNK: 1}
        assert world.reached(HYBRID, "vlan30:224.0.0.251") == {TRUNK: 1}
        assert world.reached(TRUNK, "224.0.0.251") == {host(1, 2): 1}


def test_unicast_keeps_to_the_vlan():
    world = make(unicast=True)
    assert world.reached_plain(TEN, mac(TWENTY), vlan=10) == {OTHER_TEN: 1, HYBRID: 1, TRUNK: 1}
    world.introduce([OTHER_TEN, TRUNK], vlan=10)
    world.introduce([TWENTY], vlan=20)
    world.stop_controller()
    for one, other in ((TEN, OTHER_TEN), (TEN, TRUNK), (TRUNK, TEN)):
        for priority in (0, 3):
            assert world.reached_plain(one, mac(other), vlan=10, priority=priority) == {other: 1}
    assert world.reached_plain(TEN, mac(TWENTY), vlan=10) == {}


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize(("port", "vlan"), [(TEN, 10), (TEN, 20), (HYBRID, 20), (HYBRID, 40)])
def test_other_tagged_frames_are_refused_and_counted(port, vlan, unicast):
    world = make(unicast=unicast)
    world.stream(TRUNK, [], group := f"vlan{vlan}:{GROUP}")
    world.inject_as_is(port, frames.report(address(port), frames.TO_EXCLUDE, [group]))
    for each in (group, f"vlan{vlan}:224.0.0.251"):
        world.inject_as_is(port, frames.data(address(port), each, 1000))
    world.run(0.1)
    assert world.controller.journal.problems == {"vlan-refused": 3}
    assert world.logged("it is an access port of")
    assert not any(counts[1000] for counts in world.received.values())
    assert world.reached(TRUNK, group) == {}


def test_it_is_queried_from_the_start_and_its_vlan_stays_in_use():
    world = make()
    world.run(300)
    assert {vlan for port, vlan, _ in world.queries if port == TEN} == {10}
    assert sorted(world.controller.vlans.in_use) == [10, 20]


@pytest.mark.parametrize("priority", [0, 5])
def test_a_restart_changes_no_rule_and_a_silent_source_is_forgotten(priority):
    world = make(unicast=True, source_timeout=30)
    world.priorities[IN_TEN] = priority
    world.introduce([TEN, OTHER_TEN], vlan=10)
    world.stream(TEN, [OTHER_TEN, TRUNK], IN_TEN)
    world.run(2)

    def rules():
        flows = ((dpid, flow) for dpid in world.switches for flow in world.flows(dpid))
        return {(dpid, flow) for dpid, flow in flows if flow.key.priority != Priority.VLAN_IN_USE}

    before = rules()
    world.start_controller()
    world.run(15)
    assert rules() == before
    world.run(30)
    assert world.logged("is removed: the source is silent")


def test_a_port_becomes_an_access_port_under_a_stream():
    world = World(line(3))
    world.stream(TEN, [TRUNK])
    world.stream(TRUNK, [OTHER_TEN], IN_TEN)
    world.restart_with(**SETTINGS)
    world.edge.config = world.controller.topology.port_config
    world.run(3)
    assert world.reached(TRUNK, IN_TEN) == {OTHER_TEN: 1}
    assert world.reached(TEN, IN_TEN) == {OTHER_TEN: 1}
    world.run(3)
    world.assert_tables_as_wanted()
    assert GROUP not in world.controller.sources.by_group


def test_a_router_port_of_the_settings_is_in_its_ports_vlan():
    world = make(router_ports="s3:2")
    world.stream(TRUNK, [], IN_TWENTY)
    assert world.reached(TRUNK, IN_TWENTY) == {TWENTY: 1}


@pytest.mark.parametrize("priority", [0, 5])
def test_a_path_walk_starts_without_the_tag(priority):
    world = make()
    world.priorities[IN_TEN] = priority
    world.stream(TEN, [OTHER_TEN], IN_TEN)
    (expected,) = diagnosis.diagnose(world.controller, IN_TEN, "s3:1")
    packet = expected.packet
    for into, out in expected.hops:
        _, packet = path_walk.follow(Tables(world.flows(into.switch), world.groups(into.switch), {}), into, out, packet)
        assert packet
    (finding,) = diagnosis.diagnose(world.controller, GROUP, "s3:1")
    assert finding[:2] == ("filtered", "s3 port 1 is an access port of VLAN 10, and may not use the untagged VLAN")


@pytest.mark.parametrize("setting", [{"access_ports": "s1:3=10"}, {"bonds": "s1:3+9"}])
def test_such_a_port_is_never_a_link(setting):
    world = World(ring(3), **setting)
    world.run(3)
    assert len(world.controller.topology.up) == 2
    assert world.logged("lists s1 port 3 as a host port")
    world.reached(host(2), "224.0.0.251")  # which would not end if it circled
