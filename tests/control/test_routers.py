"""Multicast routers beside the model switches."""

import pytest

from obsta_ryu.base.groups import Subnet
from obsta_ryu.control.operator import diagnosis, views
from obsta_ryu.membership import IgmpSettings, Membership, packets
from obsta_ryu.membership.dialects import IGMP
from obsta_ryu.membership.packets import RecordType
from tests.model import frames
from tests.model.world import GROUP, World, address, host, line

ROUTER, SECOND, VIEWER, SOURCE = host(1), host(2), host(3), host(3, 2)
OUTSIDE = "192.0.2.7"


def reports(world, port=ROUTER):
    """Return the reports that a port has got since the last call, as (version, record type, group, sources)."""
    heard = [
        packets.decode(frame) for frame in world.captured.pop(port, []) if frame[12:14] == b"\x08\0" and frame[23] == 2
    ]
    return [(report.version, *record) for report in heard for record in report.records]


def router_ports(world):
    return [host(each["switch"], each["port"]) for each in views.routers(world.controller)]


def say(world, port, frame):
    world.inject(port, frame)
    world.run(0.05)


@pytest.mark.parametrize(
    ("frame", "hold_time"),
    [
        (frames.query("10.1.0.1"), 250),
        (frames.query("10.1.0.1", version=1), 250),
        (frames.query("10.1.0.1", interval=20), 40),
        (frames.pim_hello("10.1.0.1", holdtime=70), 70),
        (frames.advertisement("10.1.0.1"), 62),
    ],
)
@pytest.mark.parametrize("unicast", [False, True])
def test_a_router_is_learnt_gets_inside_streams_and_is_forgotten(frame, hold_time, unicast):
    world = World(line(3), unicast=unicast, source_timeout=1000)
    world.stream(SOURCE, [])
    say(world, ROUTER, frame)
    assert world.reached(SOURCE) == {ROUTER: 1}
    world.run(hold_time - 1)
    assert router_ports(world) == [ROUTER]
    world.run(2.5)
    assert (router_ports(world), world.reached(SOURCE)) == ([], {})
    world.assert_tables_as_wanted()


def test_what_makes_no_router():
    world = World(line(3))
    hello = frames.pim_hello("10.1.0.1")
    for frame in (frames.query("0.0.0.0"), frames.query(IGMP.fallback_querier), hello[:-1] + b"\1"):
        say(world, ROUTER, frame)
    say(world, world.ends(2, 1)[0], frames.query("10.1.0.1"))
    assert router_ports(world) == []
    say(world, ROUTER, hello)
    say(world, ROUTER, frames.pim_hello("10.1.0.1", holdtime=0))
    world.run(29)
    assert router_ports(world) == [ROUTER], "a host could make every tree change twice a second"
    world.run(2)
    assert router_ports(world) == []


@pytest.mark.parametrize(
    ("version", "join", "leave"),
    [(3, RecordType.TO_EX, [RecordType.TO_IN]), (2, RecordType.IS_EX, [RecordType.TO_IN]), (1, RecordType.IS_EX, [])],
)
def test_reports_come_at_once_and_when_asked_in_the_queriers_version(version, join, leave):
    world = World(line(3))
    say(world, ROUTER, frames.query("10.1.0.254", version))
    world.run(2)
    world.join(VIEWER)
    world.run(0)
    assert packets.decode(world.captured[ROUTER][-1]).sender == address(VIEWER)
    assert reports(world) == [(version, join, GROUP, ())]
    world.join(SECOND)
    world.run(5)
    assert reports(world) == [(version, join, GROUP, ())]
    say(world, ROUTER, frames.query("10.1.0.254", version))
    assert reports(world) == [(version, RecordType.IS_EX, GROUP, ())]
    world.leave(VIEWER)
    world.run(5)
    assert reports(world) == []
    world.leave(SECOND)
    world.run(0)
    assert reports(world) == [(version, kind, GROUP, ()) for kind in leave]


def test_a_router_learns_of_those_who_joined_before_it_came_but_not_of_its_own_port():
    world = World(line(3))
    world.join(VIEWER)
    world.join(ROUTER, "239.2.2.2")
    world.run(0.1)
    say(world, ROUTER, frames.pim_hello("10.1.0.1"))
    assert {group for _, _, group, _ in reports(world)} == {GROUP}


def test_two_routers_cause_no_loop_or_duplicate():
    world = World(line(3), router_ports="s1:1, s2:1", denied_groups="239.9.0.0/16")
    world.join(VIEWER)
    world.run(0.1)
    assert reports(world) == reports(world, SECOND) != []
    for _ in range(3):
        assert world.reached(ROUTER, source=OUTSIDE) == {VIEWER: 1}
        assert world.reached(SECOND, source=OUTSIDE) == {}
        assert world.reached(SOURCE) == {VIEWER: 1, ROUTER: 1, SECOND: 1}
        assert world.reached(SECOND, source=address(SOURCE)) == {}  # it has come round by the outside
        assert world.reached(SOURCE, "239.9.0.1") == {}
    assert "from a router port" in diagnosis.diagnose(world.controller, GROUP, "s2:1")[1].text


def test_a_host_that_poses_as_a_router_blinds_nobody():
    world = World(line(3), router_ports="s1:1")
    world.stream(SOURCE, [VIEWER])
    for _ in range(8):
        for frame in (frames.query("1.0.0.1", 1), frames.query("1.0.0.1", 2, GROUP), frames.pim_hello("1.0.0.1")):
            say(world, SECOND, frame)
        world.send(SOURCE)
        world.run(100)
        assert {version for version, *_ in reports(world)} <= {3}
        assert {VIEWER, ROUTER} <= world.reached(SOURCE).keys()
        assert world.reached(ROUTER, source=OUTSIDE) == {VIEWER: 1}


def test_with_learning_off_only_the_set_ports_count_and_only_they_send_pim():
    world = World(line(3), router_ports="s1:1", learn_routers=False)
    say(world, SECOND, frames.query("10.1.0.2"))
    say(world, SECOND, frames.pim_hello("10.1.0.2"))
    say(world, ROUTER, frames.pim_hello("10.1.0.1"))
    assert router_ports(world) == [ROUTER]
    assert world.logged("10.1.0.2 at s2 port 1 acts as a router, and is ignored")
    assert [frame for frame in world.captured[VIEWER] if frame[23] == 103] == [frames.pim_hello("10.1.0.1")]


def test_much_pim_is_all_flooded_and_little_of_it_seen():
    world = World(line(2), packet_in_rate=5)
    seen, handle = [], world.controller.handle
    world.controller.handle = lambda event, now: seen.append(getattr(event, "frame", b"")) or handle(event, now)
    for _ in range(300):
        world.inject(ROUTER, frames.pim_hello("10.1.0.1"))
        world.run(0.001)
    assert world.captured[SECOND].count(frames.pim_hello("10.1.0.1")) == 300
    assert seen.count(frames.pim_hello("10.1.0.1")) <= 41
    assert not world.controller.journal.problems


def test_a_router_port_and_its_version_outlast_a_restart_and_a_pulled_cable():
    world = World(line(3))
    say(world, ROUTER, frames.query("10.1.0.1", version=2))
    world.stream(SOURCE, [VIEWER])
    reports(world)
    world.start_controller()
    for _ in range(30):
        world.run(1)
        assert world.reached(SOURCE) == {VIEWER: 1, ROUTER: 1}
    assert set(reports(world)) == {(2, RecordType.IS_EX, GROUP, ())}
    for up in (False, True):
        world.set_ports([ROUTER], up)
        world.run(0.5)
    assert reports(world) == [(2, RecordType.IS_EX, GROUP, ())]
    assert world.reached(SOURCE) == {VIEWER: 1, ROUTER: 1}


def test_an_outside_stream_goes_on_for_a_viewer_whose_switch_has_no_connection():
    world = World(line(3), router_ports="s1:1", source_timeout=2000)
    router = Membership(IgmpSettings(), bytes(6))
    router.port_up(ROUTER, [Subnet()], world.now)

    def forwards_for(seconds):
        """What a router that hears our reports does in each half second."""
        states = set()
        for _ in range(2 * seconds):
            world.run(0.5)
            for frame in world.captured.pop(ROUTER, []):
                router.receive(ROUTER, frame, world.now)
            router.advance(world.now)
            states.add(bool(router.listeners(OUTSIDE, GROUP)))
        return states

    world.join(VIEWER)
    world.reached(ROUTER, source=OUTSIDE)
    world.run(0.1)
    world.disconnect(3)
    assert forwards_for(600) == {True}
    world.connect(3)
    assert forwards_for(30) == {True}
    world.leave(VIEWER)
    forwards_for(3)
    assert forwards_for(10) == {False}
