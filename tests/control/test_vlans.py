"""VLANs and IPv6 on the model switches."""

import random

import pytest

from obsta_ryu.control import events
from obsta_ryu.control.operator import diagnosis, overrides, views
from obsta_ryu.control.streams.routers import PIM_COPIES
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding import addresses, tags
from obsta_ryu.forwarding.rules import CONTROLLER, Flow, FlowKey, Match, Output, PacketOut
from obsta_ryu.membership import packets
from obsta_ryu.membership.packets import RecordType
from tests.control.test_exactly_once import Audience
from tests.membership import wire
from tests.model import frames
from tests.model.crowd import Crowd
from tests.model.world import GROUP, World, address, host, line, ring, weighted

A, B, C, D = host(1), host(2), host(3), host(3, 2)
NAMES = [f"{vlan}{group}" for group in (GROUP, "ff15::1") for vlan in ("", "vlan10:", "vlan20:")]
LINK_LOCAL = ["224.0.0.251", "ff02::1:ff00:1", "ff12::8384"]


def why(world, group, receiver):
    (finding,) = diagnosis.diagnose(world.controller, group, receiver)
    return f"{finding.code}: {finding.text}"


def captured(world, port):
    """Return the frames that a port has got, other than our probes."""
    return [frame for frame in world.captured[port] if frames.untagged(frame)[1][12:14] != b"\x88\xcc"]


def problems(world):
    return world.controller.journal.problems


def test_one_address_in_three_vlans_is_three_streams_that_share_their_tunnels():
    world = World(line(8))
    for number, group in enumerate(NAMES):
        world.stream(A, [host(8), host(8, 2)][: 1 + number % 2], group)
    assert [len(world.reached(A, group)) for group in NAMES] == [1, 2] * 3
    assert world.controller.fabric.lanes.rules == 6
    world.leave(host(8), NAMES[2])
    world.run(3)
    assert [len(world.reached(A, group)) for group in NAMES] == [1, 2, 0, 2, 1, 2]
    assert not problems(world)


@pytest.mark.parametrize("group", NAMES[:2] + NAMES[3:5])
def test_the_first_packet_and_all_others_keep_their_priority(group):
    world = World(line(3))
    world.join(C, group)
    world.run(0.1)
    for world.priorities[group] in (6, 0, 2):  # the model checks each tag
        assert world.reached(A, group) == {C: 1}
    (stream,) = world.controller.sources
    assert stream.relayed == 1


def test_a_vlan_is_queried_from_its_first_frame_until_it_has_long_been_silent():
    world = World(line(3), source_timeout=400)
    world.members[C].add("vlan10:ff15::1")  # before the controller was there
    assert {key[1:] for key in world.queries} == {(0, False), (0, True)}
    world.stream(A, [], "vlan10:ff15::1")
    assert world.reached(A, "vlan10:ff15::1") == {C: 1}
    world.members.clear()
    world.run(390)
    assert views.topology(world.controller)["vlans"] == [10], "its source still has a tree"
    world.run(400)
    world.queries.clear()
    world.run(130)
    assert {vlan for _, vlan, _ in world.queries} == {0}
    world.assert_nothing_left()
    assert world.logged("VLAN 10 is no longer in use")


def test_a_restart_finds_the_members_of_a_vlan_that_has_no_stream_yet():
    world = World(line(3))
    world.join(C, NAMES[1])
    world.run(1)
    world.start_controller()
    world.run(3)
    assert world.reached(A, NAMES[1]) == {C: 1}


def test_the_vlans_in_use_are_bounded_and_one_port_cannot_take_them_all():
    world = World(line(3), max_vlans=5, max_vlans_per_port=3)
    for port, vlans in ((B, range(1, 10)), (C, [2, *range(11, 20), 4095])):
        for vlan in vlans:
            world.join(port, f"vlan{vlan}:{GROUP}")
            world.run(0)
    assert views.topology(world.controller)["vlans"] == [1, 2, 3, 11, 12]
    assert problems(world) == {"vlan-refused": 14}
    assert world.reached(A, f"vlan2:{GROUP}") == {B: 1, C: 1}
    assert "max_vlans_per_port (3) is reached" in why(world, f"vlan9:{GROUP}", "s2:1")
    assert world.reached(A, f"vlan4:{GROUP}") == {}


@pytest.mark.parametrize("unicast", [False, True])
def test_link_local_groups_are_flooded_in_every_vlan_without_the_controller(unicast):
    world = World(ring(3), unicast=unicast)
    groups = [vlan + group for vlan in ("", "vlan10:") for group in LINK_LOCAL]
    for _ in range(2):
        assert all(list(world.reached(A, group).values()) == [1] * 5 for group in groups)
        world.stop_controller()


@pytest.mark.parametrize("unicast", [False, True])
def test_a_port_gets_and_sends_only_its_own_vlans(unicast):
    limits = {A: {0, 10, 11, 12}, B: {10}, C: {0, 20}, D: {0}, host(2, 2): {0}, host(1, 2): {0}}
    world = World(ring(3), unicast=unicast, port_vlans="s1:1=untagged+10-12, s2:1=10, s3:1=0, s3:1=20, *=untagged")
    for _ in range(2):
        for vlan in (0, 10, 12, 13, 20):
            allowed = {port for port in limits if vlan in limits[port]}
            for group in (f"vlan{vlan}:" * bool(vlan) + each for each in (*LINK_LOCAL[:2], GROUP, "ff15::1")):
                for port in limits:
                    world.join(port, group)
                world.run(0)
                for port in (A, B, C):
                    assert world.reached(port, group) == dict.fromkeys(allowed - {port} if port in allowed else (), 1)
            if unicast:
                unknown = b"\2" + bytes(5)
                assert world.reached_plain(A, unknown, vlan=vlan).keys() == (allowed - {A} if A in allowed else set())
        assert problems(world).keys() == {"vlan-refused"}
        world.start_controller()
        world.run(3)
    assert all(vlan in limits[port] for port, vlan, _ in world.queries if port in limits)
    assert why(world, NAMES[2], "s2:1") == "filtered: port_vlans does not allow VLAN 20 at s2 port 1"
    with pytest.raises(InputError, match="port_vlans"):
        world.override(overrides.add_static_join, B, GROUP)
    world.assert_tables_as_wanted()


def test_a_fast_stream_in_a_barred_vlan_does_not_block_the_ports_others():
    world = World(line(2), port_vlans="s1:1=10", packet_in_rate=20)
    for _ in range(100):
        assert world.reached(A, NAMES[2]) == {}
    assert problems(world)["throttled"] == 1
    world.join(B, NAMES[1])
    world.run(0)
    assert world.reached(A, NAMES[1]) == {B: 1}


def test_pim_in_a_refused_vlan_makes_no_router_and_cannot_swamp_the_controller():
    world, arrivals = World(line(2), max_vlans=0), []
    handle = world.controller.handle
    world.controller.handle = lambda event, now: (arrivals.append(type(event)), handle(event, now))
    for _ in range(100):
        world.inject(A, frames.pim_hello(address(A), like="vlan5:::"))
        world.run(0)
    assert arrivals.count(events.PacketIn) == PIM_COPIES
    assert views.routers(world.controller) == []


def test_a_probe_with_a_tag_is_counted_and_proves_no_link():
    world = World(line(2))
    for frame in [each for each in world.captured[A] if each[12:14] == b"\x88\xcc" and each[0] == 1][:1]:
        world.inject(B, frames.tagged(frame, 10))
    world.run(0)
    assert problems(world) == {"forged-probe": 1}


@pytest.mark.parametrize("seed", range(5))
def test_blocks_cover_each_vlan_once(seed):
    choose = random.Random(seed)
    starts = [choose.choice((0, choose.randrange(4000))) for _ in range(4)]
    ports = tuple((n, frozenset(range(start, start + choose.randint(1, 90)))) for n, start in enumerate(starts))
    blocks = tags.vlan_blocks(ports).items()
    listed = [(vlan, users) for (first, size), users in sorted(blocks) for vlan in range(first, first + size)]
    assert listed == [(vlan, tuple(n for n, vlans in ports if vlan in vlans)) for vlan in range(4096)]


def test_unicast_is_per_vlan():
    world = World(ring(4), unicast=True)
    world.introduce([A, C], vlan=10)
    world.introduce([A, C])
    world.introduce([A], vlan=20)
    assert world.reached_plain(B, frames.mac(A), source=frames.mac(C), vlan=20) == {A: 1}  # the same MAC address
    world.run(0.1)
    for _ in range(2):
        assert [world.reached_plain(A, frames.mac(C), vlan=v, priority=3) for v in (0, 10, 20)] == [
            {C: 1},
            {C: 1},
            {B: 1},
        ]
        world.start_controller()
        world.run(3)
    assert [(each["switch"], each["vlan"]) for each in views.hosts(world.controller)] == [
        (1, 0),
        (1, 10),
        (1, 20),
        (2, 20),
        (3, 0),
        (3, 10),
    ]
    assert not problems(world)
    (finding,) = diagnosis.diagnose_unicast(world.controller, "vlan10:10.1.0.3", "s2:1")
    assert finding.text == "vlan10:10.1.0.3 is in VLAN 10, and s2:1 in VLAN 20"
    del world.answering[C]
    world.run(310)
    assert [each["vlan"] for each in views.hosts(world.controller)] == [0, 10, 20], "each is asked in its own VLAN"


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize(("outer", "inner"), [(0x88A8, 0x8100), (0x8100, 0x8100), (0x8100, 0x88A8)])
def test_stacked_tags_are_counted_and_go_nowhere(unicast, outer, inner):
    world = World(line(3), unicast=unicast, packet_in_rate=20)
    world.stream(A, [C], NAMES[1])
    world.introduce([A], vlan=10)
    world.captured.clear()

    def send(group, vlan):
        world.inject(A, frames.tagged(frames.tagged(frames.data(address(A), group, 0), 20, kind=inner), vlan, 1, outer))
        world.run(0)

    for group, vlan in ((GROUP, 10), ("ff15::1", 10), ("224.0.0.251", 0)):
        send(group, vlan)
    assert problems(world) == {"stacked-tags": 3}
    assert "stacked tags" in why(world, GROUP, "s1:1")
    for _ in range(100):
        send(GROUP, 10)
    assert problems(world) == {"stacked-tags": pytest.approx(20, abs=1), "throttled": 1}
    assert not world.captured
    assert world.reached(A, NAMES[1]) == {C: 1}


@pytest.mark.parametrize("message", [frames.query, frames.pim_hello, frames.advertisement])
@pytest.mark.parametrize("group", NAMES[1:5:3])
def test_a_router_serves_one_family_in_one_vlan_also_after_a_restart(message, group):
    """In the few orders in which a restart hears the member first, the router gets a current-state record as well."""
    world = World(line(3), seed=1, source_timeout=1000)
    general = frames.beside(group, "0.0.0.0", "::")
    world.inject(A, message(address(A), **{"group" if message is frames.query else "like": general}))
    world.run(0.1)
    for _ in range(2):
        world.captured.clear()
        for name in NAMES:
            world.stream(B, [C], name)
        assert [name for name in NAMES if A in world.reached(B, name)] == [group]
        world.start_controller()
        world.run(3)
    reports = [(vlan, packets.decode(frame, vlan)) for vlan, frame in map(frames.untagged, captured(world, A))]
    assert {record[:2] for _, report in reports for record in report.records} == {(RecordType.TO_EX, group)}
    (router,) = views.routers(world.controller)
    assert (router["vlan"], router["protocol"], router["version"]) == (
        10,
        *(("MLD", 2) if "ff" in group else ("IGMP", 3)),
    )


def test_a_router_of_the_settings_has_both_families_and_an_mldv1_router_gets_mldv1():
    world = World(line(3), router_ports="vlan20:s1:1", learn_routers=False)
    for name in NAMES:
        world.stream(B, [], name)
    assert [name for name in NAMES if world.reached(B, name)] == NAMES[2::3]
    for vlan in ("vlan10:", "vlan20:"):
        world.inject(A, frames.query(address(A), 2, f"{vlan}::"))
    world.run(0.1)
    assert problems(world)["router-ignored"] == 1
    world.join(C, NAMES[5])
    world.run(0.1)
    assert [packets.decode(frames.untagged(frame)[1]).version for frame in captured(world, A)] == [2]


def test_link_scope_groups_are_reported_to_a_querier_and_take_no_other_groups_place():
    """A snooping switch would otherwise keep its hosts' neighbour solicitations from ours."""
    world, solicited = World(line(3), max_groups_per_port=1), "ff02::1:ff00:3"
    for group in (solicited, "224.0.0.251", GROUP, "ff02::fb"):
        world.join(C, group)
        world.run(0)
    for general in ("::", "0.0.0.0"):
        world.inject(A, frames.query(address(A), group=general))
    world.run(0.1)
    assert {record.group for frame in captured(world, A) for record in packets.decode(frame).records} == {
        solicited,
        GROUP,
    }
    assert (world.controller.groups(), world.controller.membership.size, problems(world)["refused"]) == ({GROUP}, 1, 1)


def test_source_filters_and_ssm_for_ipv6():
    world, group = World(line(3)), "ff3e::8000:1"
    world.join(D, group)
    world.inject(C, frames.report(address(C), frames.ALLOW, [group], [address(A)]))
    world.run(0.1)
    assert (world.reached(A, group), world.reached(B, group)) == ({C: 1}, {})
    assert "ssm_range" in why(world, group, "s3:2")


def test_a_linux_machine_that_forwards_ipv6_is_no_host_on_its_links():
    world = World(line(2))
    world.inject(world.ends(1, 2)[0], frames.report("10.0.0.9", frames.IS_EXCLUDE, ["ff05::2", "ff02::2"]))
    world.run(0.1)
    assert not problems(world)


@pytest.mark.parametrize(("setting", "left"), [("ipv6", NAMES[3:]), ("vlans", NAMES[1:3] + NAMES[4:])])
def test_a_setting_leaves_them_to_another_app(setting, left):
    world = World(line(1), **{setting: False})
    world.plant(1, Flow(FlowKey(0, 0, Match()), (Output(2), Output(CONTROLLER)), cookie=0))
    assert [group for group in NAMES if world.reached(A, group)] == left
    for group in left:
        world.join(A, group)
    world.run(0.1)
    assert len(captured(world, host(1, 2))) == len(left)
    assert world.controller.groups() == set(NAMES) - set(left)
    assert not any(mld if setting == "ipv6" else vlan for _, vlan, mld in world.queries)
    assert f"the setting {setting} is off" in why(world, left[0], "s1:1")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_turning_those_settings_off_and_on_loses_no_untagged_packet(seed):
    """With vlans off, the roots are those of version 1."""
    world = World(weighted(seed), seed, algorithm="st")
    audience = Audience(world)
    for value in (False, True, False, True):
        audience.churn(2)
        audience.change()
        world.steps(world.random.randrange(100))
        world.restart_with(vlans=value, ipv6=value)
        if seed % 2:  # and once more, in the middle of it
            world.steps(world.random.randrange(3000))
            world.restart_with(vlans=value, ipv6=value)
        assert audience.check(14) > 0
    audience.finish()


@pytest.mark.parametrize("settings", [{"ipv6": False, "vlans": False}, {"port_vlans": "*=untagged"}])
def test_a_restart_lets_go_of_what_the_new_settings_exclude(settings):
    world = World(ring(4), unicast=True)
    crowd = Crowd(world, 4, 2)
    for vlan in (0, 10):
        world.introduce([A, C], vlan)
    world.restart_with(**settings)
    world.run(15)
    kept = [group for group in crowd.streams if "vlan" not in group and (":" not in group or "ipv6" not in settings)]
    assert [stream.channel.group for stream in sorted(world.controller.sources, key=lambda s: s.channel.group)] == kept
    assert (world.reached_plain(A, frames.mac(C)), world.reached_plain(A, frames.mac(C), vlan=10)) == ({C: 1}, {})
    world.assert_tables_as_wanted()


def test_the_path_walk_points_to_the_other_vlan():
    world = World(line(3))
    world.stream(A, [C], NAMES[1])
    world.join(D)
    world.run(0.1)
    assert f"it has joined {NAMES[1]}, which is in another VLAN" in why(world, GROUP, address(C))
    assert f"one sends to {NAMES[1]}, which is in another VLAN" in why(world, GROUP, "s3:2")


def test_the_path_walk_finds_an_ipv6_address_by_its_solicited_node_group():
    world, solicited = World(line(3), unicast=True), "vlan10:ff02::1:ff00:3"
    world.introduce([A, C], vlan=10)
    world.stream(A, [C], NAMES[4])
    assert "name the port" in why(world, NAMES[4], "2001:db8::3")
    world.join(C, solicited)
    world.run(0)
    for (journey,) in (
        diagnosis.diagnose(world.controller, NAMES[4], "2001:db8::3"),
        diagnosis.diagnose_unicast(world.controller, address(A), "2001:db8::3"),
    ):
        assert journey.hops[-1] == (world.ends(3, 2)[0], C.number)
    world.join(B, solicited)
    world.run(0)
    assert "name the port" in why(world, NAMES[4], "2001:db8::3"), "either port may have it"
    world.leave(C, solicited)
    world.run(3)
    assert "has been seen from 2001:db8::3" in why(world, NAMES[4], "2001:db8::3")


@pytest.mark.parametrize("unicast", [False, True])
def test_no_frame_stops_the_controller(unicast):
    world, choose = World(line(2), unicast=unicast, packet_in_rate=10**6, max_vlans=8), random.Random(1)
    world.stream(A, [B])
    # The model's hosts could not read what is relayed.
    world.ignore = lambda dpid, message: isinstance(message, PacketOut) and message.frame[12:14] != b"\x88\xcc"
    cookies = [0, addresses.COOKIE, addresses.COPY_COOKIE, addresses.WRONG_TAG_COOKIE]
    cookies += [addresses.NEW_HOST_COOKIE, addresses.UNKNOWN_UNICAST_COOKIE] * unicast
    others = [frames.pim_hello("10.0.0.9", like="::"), frames.data("10.0.0.9", "ff15::9", 0), frames.arp(host(1, 2))]
    for number in range(6000):
        frame = wire.damaged(choose, *choose.choice([("10.0.0.9", "239.9.9.9"), ("fe80::9", "ff15::9")]))
        frame = choose.choice(others)[: choose.randrange(120)] if choose.random() < 0.2 else frame
        for _ in range(choose.choice((0, 0, 1, 1, 2, 3))):
            frame = frames.tagged(frame, choose.choice((0, 1, 4095, choose.randrange(4096))), 1)
        frame = frame[: choose.choice((None, None, None, choose.randrange(30)))]
        port = choose.choice((host(1, 2), host(1, 2), world.ends(1, 2)[0]))
        world.controller.handle(events.PacketIn(port, frame, choose.choice(cookies)), world.now)
        if number % 500 == 0:
            world.run(0.1)
    assert problems(world).keys() >= {"malformed", "stacked-tags", "vlan-refused"}
    assert world.reached(A)[B] == 1
