"""Bonds, on the model switches."""

import pytest

from obsta_ryu.control.operator import diagnosis, overrides, views
from obsta_ryu.forwarding.rules import Port, PutFlow, PutGroup
from tests.model import frames
from tests.model.frames import mac
from tests.model.world import GROUP, World, host, line

BOND, SECOND, FAR = host(2), Port(2, 9), host(1)
GROUPS = [f"239.1.1.{number}" for number in range(1, 13)]


def make(**settings):
    return World(line(3), bonds="s2:9+1", **settings)


def members_used(world, send):
    world.left.clear()
    send()
    return {member for member in (BOND, SECOND) if world.left[member]}


def changes(world):
    return [each for _, each in world.sent if isinstance(each.message, PutFlow | PutGroup)]


@pytest.mark.parametrize("unicast", [False, True])
def test_the_flood_arrives_once_and_does_not_come_back(unicast):
    world = make(unicast=unicast)
    everyone = {host(dpid, number): 1 for dpid in world.switches for number in (1, 2)}
    for sender in (FAR, BOND, BOND, BOND):
        world.edge.turn += 1
        assert world.reached(sender, "224.0.0.251") == {port: 1 for port in everyone if port != sender}
    assert not world.controller.journal.problems


def test_unicast_comes_by_either_member_and_is_not_reflected():
    world, behind = make(unicast=True), b"\x02" + bytes(4) + b"\x07"
    world.introduce([FAR, BOND])
    world.reached_plain(BOND, source=behind)
    world.stop_controller()
    for world.edge.turn in (0, 1):
        assert world.reached_plain(BOND, mac(FAR)) == {FAR: 1}
        assert world.reached_plain(FAR, mac(BOND)) == {BOND: 1}
        assert world.reached_plain(BOND, behind) == {}


def test_without_the_setting_the_log_points_to_it():
    world = World(line(2), unicast=True)
    world.introduce([host(1)])
    world.reached_plain(host(1, 2), source=mac(host(1)))
    assert len(world.logged("list them in the setting bonds")) == 1
    world.stream(host(1), [])
    world.reached(host(1, 2), source=frames.address(host(1)))
    assert len(world.logged("list them in the setting bonds")) == 2


def test_a_source_may_change_its_member_without_the_controller():
    world = make()
    world.stream(BOND, [FAR, BOND])
    world.stop_controller()
    for world.edge.turn in (0, 1):
        assert world.reached(BOND) == {FAR: 1}


@pytest.mark.parametrize("failed", [BOND, SECOND])
@pytest.mark.parametrize("by_lacp", [False, True])
def test_streams_share_the_members_and_only_those_of_a_failed_one_move(failed, by_lacp):
    world = make()

    def send_all():
        assert [world.reached(FAR, group) for group in GROUPS] == [{BOND: 1, host(3): 1}] * len(GROUPS)

    for group in GROUPS:
        world.stream(FAR, [BOND, host(3)], group)
    assert members_used(world, send_all) == {BOND, SECOND}
    on_failed = world.left[failed]
    for works in (False, True):
        world.sent.clear()
        (world.set_live if by_lacp else world.set_ports)([failed], works)
        world.run(0)
        assert sum(each.message.flow.key.match.ip_src is not None for each in changes(world)) == on_failed
        assert members_used(world, send_all) == {BOND, SECOND} - (set() if works else {failed})
    assert world.controller.journal.problems == {"bond-member-down": 1}
    assert [len(world.groups(dpid)) for dpid in world.switches] == [len(GROUPS), 0, 0]


def test_it_is_queried_when_a_member_fails_which_may_have_lost_a_report():
    world = make()
    world.stream(FAR, [])
    world.members[BOND].add(GROUP)
    world.set_live([SECOND], False)
    world.run(0.1)
    assert world.reached(FAR) == {BOND: 1}


@pytest.mark.parametrize("seed", range(10))
def test_nothing_comes_back_while_its_switch_gets_its_first_flows(seed):
    world = make(seed=seed, edge_ports="s2:1")
    world.switches[2].flows.clear()
    sent = []

    def send():
        world.edge.turn += 1
        sent.append(world.send(BOND, "224.0.0.251"))
        while world.in_flight:
            world._packet_step()

    world.on_step = send
    world.start_controller()
    world.run(1)
    assert any(world.received[host(2, 2)][number] for number in sent)
    assert not world.received[BOND]


def test_it_is_down_only_when_every_member_is():
    world = make()
    world.stream(FAR, [BOND])
    for member, ports in ((BOND, [1, 2]), (SECOND, [2])):
        world.set_ports([member], up=False)
        world.run(0.1)
        assert views.topology(world.controller)["switches"][1]["host_ports"] == ports
    world.set_ports([SECOND], up=True)
    world.run(1)
    assert world.reached(FAR) == {BOND: 1}
    assert views.topology(world.controller)["switches"][1]["bonds"] == [{"port": 1, "members": [1, 9], "working": [9]}]


@pytest.mark.parametrize("failed", [None, BOND, SECOND])
def test_a_new_controller_changes_only_what_uses_a_member_that_has_failed_meanwhile(failed):
    world = make(unicast=True)
    world.introduce([FAR, BOND])
    for group in GROUPS:
        world.stream(FAR, [BOND], group)
    world.run(2)
    world.stop_controller()
    world.set_live([failed] if failed else [], False)
    world.start_controller()
    world.sent.clear()
    world.run(0)
    assert [world.reached(FAR, group) for group in GROUPS] == [{BOND: 1}] * len(GROUPS)
    assert world.reached_plain(FAR, mac(BOND)) == {BOND: 1}
    world.run(40)
    assert bool(changes(world)) == bool(failed)
    assert not world.controller.journal.problems


@pytest.mark.parametrize("member", [BOND, SECOND])
def test_the_setting_can_be_added_under_streams(member):
    world = World(line(3))
    world.set_ports([SECOND], up=True)
    world.stream(member, [FAR])
    world.stream(FAR, [member], "239.2.2.2")
    sent = []
    world.on_step = lambda: len(world.in_flight) < 5 and sent.append(world.send(member, GROUP))
    world.restart_with(bonds="s2:1+9")
    world.run(3)
    world.on_step = lambda: None
    assert {world.received[FAR][number] for number in sent} == {1}
    world.edge.config = world.controller.topology.port_config
    assert world.reached(FAR, "239.2.2.2") == {BOND: 1}


def test_any_member_names_it():
    world = make(static_joins="239.2.2.2@s2:9", access_ports="s3:1=10", port_vlans="s2:9=untagged")
    world.override(overrides.add_static_join, SECOND, GROUP)
    for group in (GROUP, "239.2.2.2"):
        world.stream(FAR, [], group)
        assert world.reached(FAR, group) == {BOND: 1}
    assert diagnosis.diagnose(world.controller, GROUP, "s2:9")[0].hops[-1][1] == 1
    assert BOND not in world.reached(host(3), "vlan10:224.0.0.251")
    world.override(overrides.remove_static_join, SECOND, GROUP)
    world.run(0.1)
    assert world.reached(FAR) == {}


def test_each_member_counts_against_its_rate_and_is_blocked_with_it():
    world = make(packet_in_rate=20)
    for _ in range(30):
        world.inject_as_is(SECOND, frames.report("10.0.0.9", frames.TO_EXCLUDE, [GROUP]))
    world.run(0)
    throttled = world.controller.journal.problems["throttled"]
    for member in (BOND, SECOND):
        world.inject_as_is(member, frames.report("10.0.0.9", frames.TO_EXCLUDE, [GROUP]))
    world.run(0)
    assert world.controller.journal.problems["throttled"] == throttled > 0
