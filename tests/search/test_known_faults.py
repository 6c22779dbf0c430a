"""Overlapping faults that once made the controller worse than none, each as a short script for the walk's oracle."""

import random

import networkx as nx
import pytest

from obsta_ryu.forwarding.pipeline import Priority, echo_flows
from obsta_ryu.forwarding.rules import PutFlow, PutGroup, ReadUsage
from tests.model import frames
from tests.model.world import GROUP, host, line, ring
from tests.search.script import Script, Step
from tests.search.walk import Walk

SOURCE = host(1)
OTHERS = [f"239.1.1.{number}" for number in (2, 3, 4)]
S1_S2, S1_S5, S2_S3 = 0, 1, 2  # in a ring's list of cables


def start(graph, receivers, seed=0, groups=(GROUP,), **settings):
    members = [(port, group) for port in receivers for group in groups]
    return Walk(Script(seed, nx.MultiGraph(graph), settings, dict.fromkeys(groups, SOURCE), members, []))


def do(walk, kind, *arguments, moves=0, seconds=2):
    seed = random.Random(f"{walk.script.seed} {kind} {walk.world.now}").getrandbits(32)
    walk.take(Step(kind, arguments, moves, seconds, seed))


def served(walk, group=GROUP):
    return set(walk.world.reached(SOURCE, group))


takeovers = pytest.mark.parametrize("takeover", ["restart", "reload"])


@takeovers
@pytest.mark.parametrize("unicast", [False, True])
def test_a_link_that_bfd_holds_down_through_a_takeover_returns_as_a_link(takeover, unicast):
    walk = start(ring(5), [host(2), host(3)], unicast=unicast, recovery_timeout=3)
    do(walk, "bfd", S1_S2)
    do(walk, takeover, seconds=8)
    do(walk, "pim_hello", host(3))
    do(walk, "bfd", S1_S2, moves=100, seconds=6)
    assert len(walk.world.controller.topology.up) == 5
    walk.finish()


@takeovers
def test_a_takeover_needs_no_room_in_the_tables(takeover):
    walk = start(ring(5), [host(3)], groups=[GROUP, *OTHERS])
    do(walk, "fill_table", 3, 1, 2)
    do(walk, takeover, seconds=8)
    assert all(served(walk, group) == {host(3)} for group in walk.script.sources)


def test_a_bypass_to_a_switch_without_its_connection_stays():
    walk = start(ring(5), [host(2), host(3)], fast_failover=True)
    do(walk, "connection", 2)
    do(walk, "carrier", S1_S2, seconds=8)
    assert served(walk) == {host(2), host(3)}
    walk.finish()


@pytest.mark.parametrize("seed", range(4))
def test_a_second_port_that_starts_while_no_controller_runs_does_not_get_the_stream(seed):
    walk = start(ring(5), [host(3)], seed)
    do(walk, "stop")
    do(walk, "second_sender", host(4), GROUP)
    do(walk, "restart", seconds=None)
    for _ in range(100):
        do(walk, "second_sender", host(4), GROUP, moves=5, seconds=None)
    walk.wait(6)
    assert walk.world.stream_of(GROUP).ingress == SOURCE
    assert served(walk) == {host(3)}


def test_an_ordered_receiver_on_a_drained_switch_keeps_its_path_when_a_weight_changes():
    walk = start(ring(5), [host(3)], keep_order=GROUP)
    do(walk, "drain_switch", 3)
    path = walk.world.served[GROUP].paths[host(3)]
    do(walk, "weight", S2_S3, 4, seconds=6)
    assert walk.world.served[GROUP].paths[host(3)] == path


def test_no_group_id_leaks_when_a_switch_returns_empty_during_a_takeover():
    walk = start(ring(5), [host(2), host(5)])
    do(walk, "connection", 3)
    do(walk, "restart")
    do(walk, "empty_switch", 1)
    do(walk, "connection", 3, seconds=6)
    do(walk, "host_port", SOURCE, seconds=4)
    assert walk.world.groups(1) == []
    assert walk.world.controller.fabric.switches[1].group_ids.used == set()


def test_a_lost_reply_does_not_freeze_the_rates():
    walk = Walk(Script(0, nx.MultiGraph(line(3)), {}, {GROUP: SOURCE, OTHERS[0]: host(1, 2)}, [], []))
    world, lost = walk.world, []
    world._switch_step = lambda dpid: world._execute(dpid, world.to_switch[dpid].pop(0))  # it answers in order

    def lose_one(dpid, message):
        if loses := isinstance(message, ReadUsage) and not lost:
            lost.append(message)
        return loses

    world.ignore = lose_one
    walk.wait(6)
    walk.mbps, walk.mbps_since = 2, (walk.world.now, walk._bytes_sent())
    walk.wait(20)
    assert lost
    assert [world.stream_of(group).gauge.mbps for group in walk.script.sources] == pytest.approx([2, 2], rel=0.1)


@pytest.mark.parametrize("seconds", [0, 0.5, 3])
def test_no_meter_stays_when_the_rates_are_emptied_just_after_a_takeover(seconds):
    walk = start(line(3), [host(3)], stream_rates=f"{GROUP}=3")
    assert walk.world.meters(1)
    do(walk, "restart", seconds=seconds)
    do(walk, "reload", "stream_rates", "", seconds=6)
    assert walk.world.meters(1) == []
    assert served(walk) == {host(3)}


@pytest.mark.parametrize("seed", range(8))
def test_an_emptied_switch_relays_no_tunnel_while_it_gets_its_rules(seed):
    walk = start(line(3), [host(2), host(3)], seed, unicast=True)
    world, packet_ins = walk.world, []
    tell = world.tell
    world.tell = lambda dpid, event: (packet_ins.append((dpid, getattr(event, "frame", b""))), tell(dpid, event))
    world.on_step = lambda: world.send(SOURCE) if len(world.in_flight) < 3 and len(world.to_switch[2]) > 0 else None
    do(walk, "empty_switch", 2, moves=300)
    assert not [frame for dpid, frame in packet_ins if dpid == 2 and b"\x0a\x01\0\x01\xef\x01\x01\x01" in frame]
    assert served(walk) == {host(2), host(3)}


def test_the_id_of_a_wiped_group_is_not_used_while_a_bucket_names_it():
    walk = start(ring(5), [host(2), host(5)], fast_failover=True)
    world, switch = walk.world, walk.world.switches[1]
    do(walk, "stop")
    wiped = set(switch.failover)
    for group in wiped:
        del switch.groups[group]
    switch.failover.clear()
    world.network_changed()

    def check(dpid, message):
        named = {key for group in world.groups(1) for key in group.needs}
        assert not (dpid == 1 and isinstance(message, PutGroup) and message.group.key in wiped & named)

    world.ignore = check
    do(walk, "restart", seconds=6)
    assert served(walk) == {host(2), host(5)}


@takeovers
def test_an_ordered_receiver_stays_on_its_parallel_cable(takeover):
    walk = start(nx.MultiGraph([(1, 2), (1, 2), (2, 3)]), [host(3)], keep_order=GROUP)
    for _ in range(2):
        do(walk, "carrier", 0)
    path = walk.world.served[GROUP].paths[host(3)]
    assert path[0] in walk.cables[1]
    for _ in range(8):  # either cable may be found first
        do(walk, takeover, seconds=6)
        assert walk.world.served[GROUP].paths[host(3)] == path


@pytest.mark.parametrize("seed", range(8))
def test_a_link_that_flaps_within_milliseconds_loses_nothing_with_fast_failover(seed):
    walk = start(ring(5), [host(2), host(3)], seed, fast_failover=True)
    for _ in range(3):
        do(walk, "flap", S1_S2, moves=30)
    assert served(walk) == {host(2), host(3)}


@takeovers
@pytest.mark.parametrize("groups", [[GROUP], [GROUP, *OTHERS]], ids=["lone", "several"])
def test_a_takeover_with_nothing_changed_replaces_no_rule_however_long_it_runs(takeover, groups):
    walk = start(ring(7), [host(3), host(4), host(6, 2)], groups=groups, fast_failover=True)
    walk.wait(60)
    assert walk.stream_changes(lambda: do(walk, takeover, seconds=120)) == []


@pytest.mark.parametrize("seed", range(6))
def test_the_flood_does_not_loop_through_an_unseen_switch_whose_link_flaps(seed):
    walk = start(ring(5), [host(2)], seed, recovery_timeout=3)
    do(walk, "connection", 3)
    do(walk, "restart", seconds=6)
    do(walk, "bfd", S2_S3)
    do(walk, "bfd", S2_S3, seconds=6)
    walk.finish()


def test_the_links_of_a_switch_that_has_refused_the_rules_for_echoes_are_not_taken_for_dead():
    walk = start(line(3), [host(3)])
    echoes = {flow.key for flow in echo_flows(1)}
    walk.world.refuse = lambda dpid, message: isinstance(message, PutFlow) and message.flow.key in echoes
    do(walk, "empty_switch", 2)
    do(walk, "connection", 2, seconds=20)
    assert not walk.world.logged("does not return our probes")
    assert served(walk) == {host(3)}


def test_a_link_that_returns_just_before_it_would_be_given_up_stays():
    def cut_for(seconds):
        walk = start(line(3), [host(3)])
        do(walk, "silent_cut", 0, seconds=seconds)
        given_up = bool(walk.world.logged("does not return our probes"))
        do(walk, "silent_cut", 0, seconds=3)
        return given_up, bool(walk.world.logged("does not return our probes"))

    assert {cut_for(tenths / 10) for tenths in range(20, 60, 4)} == {(False, False), (True, True)}


@pytest.mark.parametrize("seed", range(8))
def test_an_emptied_switch_floods_no_stream_while_it_gets_its_rules(seed):
    walk = start(line(3), [host(3)], seed, unicast=True)
    world = walk.world
    world.on_step = lambda: world.send(SOURCE) if world.to_switch[1] and len(world.in_flight) < 3 else None
    do(walk, "empty_switch", 1, moves=300)
    assert not world.logged("is a link, so the hosts' multicast there is ignored")
    assert not world.received[host(2)]


def test_a_second_port_does_not_get_a_stream_whose_root_has_yet_to_connect():
    walk = start(ring(5), [host(3)], recovery_timeout=3)
    do(walk, "connection", 1)
    do(walk, "restart")
    do(walk, "second_sender", host(4), GROUP, seconds=10)
    assert walk.world.reached(host(4), GROUP, frames.address(SOURCE)) == {}
    assert served(walk) == {host(3)}


def test_a_stream_that_has_lost_its_root_does_not_wait_for_a_switch_that_has_yet_to_connect():
    walk = start(ring(5), [host(2)], recovery_timeout=3)
    do(walk, "connection", 4)
    do(walk, "stop")
    do(walk, "empty_switch", 1)
    do(walk, "restart", seconds=6)
    assert walk.world.controller.recovery.incomplete
    assert served(walk) == {host(2)}


def test_hosts_are_asked_again_once_their_switch_takes_the_flows_for_reports():
    walk = start(line(3), [host(2)])
    world = walk.world
    world.refuse = lambda dpid, message: isinstance(message, PutFlow) and message.flow.key.priority == Priority.SIGNALS
    do(walk, "empty_switch", 3)
    do(walk, "join", host(3), GROUP)
    world.refuse = lambda dpid, message: False
    walk.wait(12)
    assert served(walk) == {host(2), host(3)}


@pytest.mark.parametrize("seed", range(4))
def test_a_port_admits_tunnels_until_the_far_switch_has_confirmed_that_it_sends_none(seed):
    walk = start(ring(5), [host(2)], seed, fast_failover=True)
    walk.world.deaf.add(1)
    do(walk, "carrier", S1_S2, seconds=8)
    do(walk, "carrier", S1_S2, seconds=None)
    assert set(walk.world.served[GROUP].copies) == {host(2)}


def test_a_member_on_a_router_port_is_presumed_until_it_has_answered():
    walk = start(line(3), [host(3)], query_response_interval=10)
    do(walk, "pim_hello", host(3))
    do(walk, "reload", seconds=0)
    do(walk, "pim_hello", SOURCE, seconds=0)
    assert served(walk) == {host(3)}


@pytest.mark.parametrize("receivers", [[host(3)], [host(2), host(3)]], ids=["at the root", "at a bud"])
@pytest.mark.parametrize("away", [None, 3], ids=["all return", "the receiver's switch stays away"])
def test_a_prune_that_was_lost_with_a_connection_is_not_sent_once_the_link_is_back(receivers, away):
    walk = start(line(3), receivers)
    do(walk, "stall_at_edit", len(receivers))
    do(walk, "carrier", 1, seconds=6)
    do(walk, "carrier", 1)
    if away:
        do(walk, "connection", away)
    do(walk, "reconnect", seconds=6)
    assert served(walk) == set(receivers)
    walk.finish()


def test_a_reroute_that_was_lost_with_a_connection_is_not_sent_once_its_path_has_failed():
    walk = start(ring(5), [host(2)])
    do(walk, "stall_at_edit", 1)
    do(walk, "drain_link", S1_S2, seconds=6)
    do(walk, "carrier", S2_S3)
    do(walk, "reconnect")
    assert served(walk) == {host(2)}
    walk.finish()


def test_a_leave_that_was_lost_with_a_connection_is_carried_out_though_the_tree_cannot_be_replaced():
    walk = start(line(3), [host(1, 2), host(3)])
    do(walk, "connection", 3)
    do(walk, "stall_at_edit", 1)
    do(walk, "leave", host(1, 2), GROUP, seconds=8)
    assert served(walk) == {host(1, 2), host(3)}
    do(walk, "reconnect")
    assert served(walk) == {host(3)}
    walk.finish()


def test_inherited_branches_stay_while_the_root_has_missed_their_replacement():
    walk = start(line(3), [host(2), host(3)], recovery_timeout=3)
    do(walk, "connection", 3)
    do(walk, "restart", seconds=8)
    for step in ("stall_at_edit", 1), ("connection", 3), ("stall_at_edit", 1), ("reconnect",):
        do(walk, *step, seconds=6)
    assert served(walk) == {host(2), host(3)}
    walk.finish()


def test_a_bypass_whose_removal_was_lost_with_a_connection_stays_once_it_works_again():
    walk = start(ring(5), [host(2)], fast_failover=True)
    do(walk, "stall_at_edit", 1)
    do(walk, "carrier", S1_S5, seconds=6)
    do(walk, "carrier", S1_S5)
    do(walk, "carrier", S1_S2)
    assert served(walk) == {host(2)}
    do(walk, "reconnect")
    walk.finish()


def test_echoes_that_are_lost_with_a_connection_do_not_take_a_link_down():
    walk = start(line(3), [host(3)])
    do(walk, "connection", 2)
    for _ in range(6):
        walk.world.deaf.add(1)
        walk.wait(6)
        do(walk, "reconnect", seconds=0)
    assert not [text for text in walk.world.log if "does not return our probes" in text]
    assert served(walk) == {host(3)}


def test_a_late_switch_does_not_start_the_wait_of_a_takeover_again():
    walk = start(ring(5), [host(2)], recovery_timeout=10)
    for step in ("connection", 3), ("connection", 4), ("stop",), ("empty_switch", 2):
        do(walk, *step)
    do(walk, "restart", seconds=8)
    do(walk, "connection", 3, seconds=4)
    assert served(walk) == {host(2)}


@pytest.mark.parametrize("seed", range(4))
def test_the_flood_waits_for_a_silent_link_whose_far_switch_has_lost_its_rules(seed):
    walk = start(ring(5), [host(3)], seed, recovery_timeout=3)
    for step in ("stop",), ("silent_cut", S1_S2), ("empty_switch", 1):
        do(walk, *step)
    do(walk, "restart", seconds=10)
    walk.finish()


def test_a_receiver_that_has_just_been_cut_off_gets_no_packet_by_both_its_branches():
    walk = start(ring(4), [host(2), host(4)])
    world, s1_s4, s3_s4 = walk.world, 1, 3
    do(walk, "carrier", s3_s4)
    number = world.send(SOURCE, GROUP)
    world._packet_step()
    on_the_links, world.in_flight = world.in_flight, []
    assert len(on_the_links) == 2
    for cable in s1_s4, s3_s4, s1_s4:
        walk.carrier(cable)
        world.run(0)
    world.in_flight += on_the_links
    world.run(0)
    assert world.received[host(4)][number] == 1


def test_a_port_admits_tunnels_while_the_far_switch_goes_on_missing_the_edit_that_ends_them():
    walk = start(ring(5), [host(2)], fast_failover=True)
    walk.world.deaf |= {1, 2}
    do(walk, "carrier", S1_S2, seconds=0)
    do(walk, "weight", S2_S3, 2, seconds=8)
    do(walk, "stall_at_edit", 1, seconds=None)
    do(walk, "reconnect", seconds=6)
    do(walk, "carrier", S1_S2, seconds=None)
    assert set(walk.world.served[GROUP].copies) == {host(2)}


def test_a_failover_group_that_has_missed_its_pinning_is_left_on_its_link_once_that_is_back():
    walk = start(ring(5), [host(2)], fast_failover=True)
    world = walk.world
    world.deaf.add(1)
    do(walk, "carrier", S1_S2, seconds=6)
    do(walk, "carrier", S1_S2)
    pinned = []
    world.ignore = lambda dpid, message: (
        pinned.append(message)
        if dpid == 1 and isinstance(message, PutGroup) and message.group.failover and message.group.outputs[0].eth_dst
        else None
    )
    do(walk, "reconnect")
    assert pinned == []


@pytest.mark.parametrize("seed", range(4))
def test_a_drain_drops_no_receiver_while_a_lower_priority_cannot_give_way(seed):
    rates = {"stream_rates": "239.0.0.0/8=3", "link_capacity": 4, "stream_priorities": f"{GROUP}=1"}
    sources, members = {GROUP: host(3), OTHERS[0]: host(2)}, [(host(4), GROUP), (host(1), OTHERS[0])]
    walk = Walk(Script(seed, nx.MultiGraph(ring(4)), rates, sources, members, []))
    do(walk, "fill_table", 3, 1, 0)
    do(walk, "join", host(3, 2), OTHERS[0], seconds=1)
    assert walk.world.stream_of(OTHERS[0]).reservation.pinned
    do(walk, "drain_link", 3)
    assert set(walk.world.served[GROUP].copies) == {host(4)}


@pytest.mark.parametrize("fast_failover", [False, True])
@pytest.mark.parametrize("moves", range(0, 120, 24))
def test_groups_that_are_wiped_while_the_flows_are_being_put_back_return_at_once(moves, fast_failover):
    walk = start(ring(5), [host(2), host(3)], fast_failover=fast_failover)
    world = walk.world
    world.switches[1].delete_flows(lambda *_: True)
    walk._damage(1)
    world._report_removals()
    world.steps(moves)
    do(walk, "wipe_groups", 1, seconds=1.5)
    assert set(world.served[GROUP].copies) == {host(2), host(3)}
    assert world.controller.fabric.switches[1].open


def test_a_lagging_switch_that_refuses_every_edit_is_not_asked_without_pause():
    walk = start(line(3), [host(2), host(3)])
    world, refused = walk.world, []

    def refuse(dpid, message):
        if is_edit := dpid == 1 and world._edits_tree(dpid, message):
            refused.append(message)
            assert len(refused) < 50
        return is_edit

    do(walk, "stall_at_edit", 1)
    do(walk, "leave", host(2), GROUP, seconds=8)
    world.refuse = refuse
    do(walk, "reconnect", seconds=6)
    assert refused
    assert host(3) in served(walk)
