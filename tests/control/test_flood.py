"""Link-local groups, on the model switches."""

import networkx as nx
import pytest

from obsta_ryu.control import events
from obsta_ryu.control.frames import ECHO
from obsta_ryu.control.operator import diagnosis, overrides, views
from obsta_ryu.forwarding.rules import CONTROLLER, LOCAL, Flow, FlowKey, Match, Output, Port, PutFlow
from tests.model import frames
from tests.model.world import GROUP, HOST_PORTS, World, host, line, ring, weighted

MDNS = "224.0.0.251"


def others(world, port):
    return {host(dpid, n): 1 for dpid in world.switches for n in HOST_PORTS if host(dpid, n) != port}


def flood(world):
    return {link.switches for link in world.controller.flood.tree}


@pytest.mark.parametrize("graph", [ring(5), weighted(1), nx.MultiGraph([(1, 2), (1, 2), (2, 2)])])
def test_every_host_gets_each_frame_once_by_rules_alone(graph):
    world = World(graph, packet_in_rate=50)
    for dpid in world.switches:
        world.disconnect(dpid)
    for group in ("224.0.0.1", "224.0.0.18", "224.0.0.255"):
        assert world.reached(host(2), group) == others(world, host(2))
    assert world.reached(host(2), "224.0.1.0") == {}
    assert not any(map(world.groups, world.switches))


def test_every_other_group_is_still_routed():
    world = World(line(2))
    groups = [f"224.0.{1 << n}.1" for n in range(8)] + [f"224.{1 << n}.0.1" for n in range(8)]
    for group in [*groups, *(f"{first}.0.0.1" for first in (225, 226, 228, 233)), "239.255.255.255"]:
        world.stream(host(1), [host(2)], group)
        assert world.reached(host(1), group) == {host(2): 1}


def test_a_port_over_its_rate_still_sends_link_local_groups_which_never_count():
    world = World(line(2), packet_in_rate=10)
    for _ in range(100):
        world.send(host(1), MDNS)
    world.run(0)
    assert not world.controller.journal.problems
    for number in range(30):
        world.send(host(1), f"239.0.0.{number}")
    world.run(0)
    assert world.controller.journal.problems["throttled"]
    assert world.reached(host(1), MDNS) == others(world, host(1))


def test_another_apps_rule_wins_and_its_table_miss_does_not():
    world = World(line(2))
    theirs = Match(eth_type=0x800, ip_dst=MDNS)
    world.plant(1, Flow(FlowKey(0, 0, Match()), (Output(CONTROLLER),), cookie=0))
    world.plant(1, Flow(FlowKey(0, 2, theirs), (Output(2),), cookie=0))
    assert world.reached(host(1), MDNS) == {host(1, 2): 1}
    assert world.reached(host(1), "224.0.0.5") == others(world, host(1))


def test_the_tree_is_repaired_and_obeys_drains():
    world = World(ring(5))
    first = min(flood(world))
    world.set_ports(world.ends(*first), up=False)
    world.run(0.3)
    assert world.reached(host(1), MDNS) == others(world, host(1))
    world.set_ports(world.ends(*first), up=True)
    world.run(1)
    assert first not in flood(world)
    world.override(overrides.drain_link, 3, 4)
    world.run(0.3)
    assert world.reached(host(1), MDNS) == others(world, host(1))
    assert world.links_used().isdisjoint({(3, 4), (4, 3)})


@pytest.mark.parametrize("also", ["nothing", "a restart", "a flap"])
def test_a_dead_link_may_return_at_any_time(also):
    world = World(ring(4), recovery_timeout=3)
    ends = world.ends(2, 3)
    world.cut = set(ends)
    world.run(10)
    if also == "a restart":
        world.start_controller()
    for up in (False, True) * (also == "a flap"):
        world.set_ports(ends, up)
        world.run(1)
    world.run(400)
    world.cut.clear()
    assert world.reached(host(1), MDNS) == others(world, host(1))


def test_a_host_that_takes_a_dead_links_port_is_served_once_it_sends():
    world = World(ring(4))
    end, far = world.ends(2, 3)
    world.cut = {end, far}
    world.run(10)
    (finding,) = diagnosis.diagnose(world.controller, MDNS, f"s2:{end.number}")
    assert (finding.code, "once a host sends there" in finding.text) == ("held", True)
    assert views.topology(world.controller)["switches"][1]["held_ports"] == [end.number]
    del world.cables[end], world.cables[far]
    world.cut.clear()
    world.send(end, MDNS)
    world.run(1)
    assert world.reached(host(1), MDNS) == others(world, host(1)) | {end: 1}
    assert diagnosis.diagnose(world.controller, MDNS, f"s2:{end.number}")[0].code == "flooded"


def test_a_cable_that_may_be_no_link_is_used_by_one_port_at_most():
    world = World(line(3), listed_links_only=True, topology="given")
    ends = world.plug(1, 3)
    for _ in range(150):
        assert world.reached(host(2), MDNS) == others(world, host(2))
        world.send(ends[0], MDNS)  # as from a host on that cable
        world.run(0.1)
    assert sum(map(world.controller.host_ports.is_forwarding, ends)) == 1
    assert world.logged("is kept out of the flood: it leads to s1 port 4")


def test_two_open_ports_that_turn_out_to_be_joined_are_parted():
    world = World(line(1))
    world.cables |= {host(1): host(1, 2), host(1, 2): host(1)}
    world.run(11)
    assert sum(world.controller.host_ports.is_forwarding(host(1, n)) for n in HOST_PORTS) == 1


def test_recorded_probes_shut_no_port():
    world = World(line(2))
    world.run(3)
    for _ in range(5):
        for frame in list(world.captured[host(1)]):
            world.inject(host(2), frame)
        world.run(1)
        assert world.reached(host(1, 2), MDNS) == others(world, host(1, 2))


@pytest.mark.parametrize("unicast", [False, True])
def test_a_restart_changes_no_port_of_the_flood(unicast):
    world = World(weighted(2), unicast=unicast)
    world.introduce([host(1)])
    before = {dpid: set(world.flows(dpid)) for dpid in world.switches}
    world.start_controller(connect=[])
    sent = []
    world.on_step = lambda: len(world.in_flight) < 5 and sent.append(world.send(host(1), MDNS))
    for dpid in world.switches:
        world.connect(dpid)
        world.run(0.5)
    world.run(3)
    assert len(sent) > 100
    assert {world.received[port][number] for port in others(world, host(1)) for number in sent} == {1}
    assert {dpid: set(world.flows(dpid)) for dpid in world.switches} == before


@pytest.mark.parametrize("unicast", [False, True])
def test_a_restart_with_the_other_setting_of_unicast(unicast):
    world = World(ring(4), unicast=not unicast)
    world.introduce([host(1), host(3)])
    world.settings = World(line(1), unicast=unicast).settings
    world.start_controller()
    world.run(3)
    assert world.reached(host(1), MDNS) == others(world, host(1))
    assert bool(world.reached_plain(host(1))) == unicast
    world.run(1)
    world.assert_tables_as_wanted()


def test_no_link_is_added_while_a_switch_refuses_to_let_the_old_one_go():
    world = World(ring(4))
    link = min(flood(world))
    world.refuse = lambda dpid, message: isinstance(message, PutFlow) and dpid in link
    world.override(overrides.drain_link, *link)
    for _ in range(20):
        world.run(0.5)
        assert world.reached(host(1), MDNS) == others(world, host(1))
    world.refuse = lambda dpid, message: False
    world.run(7)
    assert world.reached(host(1), MDNS) == others(world, host(1))
    assert world.links_used().isdisjoint({link, link[::-1]})


def test_a_link_counts_for_as_long_as_neither_of_its_switches_can_be_told():
    world = World(ring(6))
    (spare,) = {link.switches for link in world.controller.topology.up} - flood(world)
    link = next(link for link in sorted(flood(world)) if set(link).isdisjoint(spare))
    for dpid in link:
        world.disconnect(dpid)
    world.override(overrides.drain_link, *link)
    world.run(2)
    assert world.reached(host(1), MDNS) == others(world, host(1))
    world.connect(link[0])
    world.run(1)
    assert spare in flood(world)
    assert world.reached(host(1), MDNS) == others(world, host(1))


def test_the_bridges_own_port_is_a_host_port():
    world = World(line(2), packet_in_rate=20, static_joins="239.2.2.2@s1:LOCAL")
    own = Port(1, LOCAL)
    world.set_ports([own], up=True)
    world.run(1)
    world.stream(own, [host(2)])
    world.stream(host(2), [own], "239.3.3.3")
    assert world.reached(own) == {host(2): 1}
    assert world.reached(host(2), "239.3.3.3") == world.reached(host(2), "239.2.2.2") == {own: 1}
    assert own in world.reached(host(2), MDNS)
    for _ in range(50):
        world.inject(own, frames.report("10.0.0.9", frames.TO_EXCLUDE, [GROUP]))
    world.run(0)
    assert world.logged("s1 port LOCAL sends more than packet_in_rate")


@pytest.mark.parametrize("noisy", [0, 1])
def test_a_port_whose_probes_are_blocked_is_not_taken_for_silent(noisy):
    world = World(line(3), listed_links_only=True, topology="given", packet_in_rate=20)
    ends = Port(1, 4), Port(3, 4)
    world.set_ports(ends[:1], up=True)
    world.run(1)
    world.set_ports(ends[1:], up=True)
    world.run(0)
    for _ in range(50):
        world.controller.handle(events.PacketIn(ends[noisy], ECHO), world.now)
    world.cables |= {ends[0]: ends[1], ends[1]: ends[0]}
    for _ in range(40):
        world.run(0.1)
        assert world.reached(host(2), MDNS) == others(world, host(2))
    assert world.logged("sends more than packet_in_rate")
