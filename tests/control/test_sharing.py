"""Many streams on the model switches."""

from collections import Counter

import networkx as nx
import pytest

from obsta_ryu.control.operator import diagnosis, overrides, views
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.control.streams.gauge import RateGauge
from obsta_ryu.forwarding.rules import Meter, MeterKey
from tests.model import frames
from tests.model.switch import ModelSwitch
from tests.model.world import HOST_PORTS, World, address, host, line, ring, weighted

A, B, C, URGENT = "239.0.0.1", "239.0.0.2", "239.0.0.3", "239.9.0.1"
DECLARED = {"link_capacity": 10, "stream_rates": "239.0.0.0/8=6", "stream_priorities": "239.9.0.0/16=1"}


def footprint(world, source, group):
    """The ports that a packet would leave by, if it crossed the network at this instant."""
    left, arrivals = [], [(source, frames.data(address(source), group, 0))]
    for port, frame in arrivals:
        for number, copy in world.switches[port.switch].forward(port.number, frame, world.now):
            if number in world.ports[port.switch]:
                left.append(out := host(port.switch, number))
                arrivals += [(world.cables[out], copy)] if out in world.cables else []
    return left


def tree(world, group):
    return views.groups(world.controller, [group])[0]["trees"][0]


def served(world, *groups):
    return [group for group in groups if world.reached(host(1), group)]


def why(world, group, receiver):
    return diagnosis.diagnose(world.controller, group, receiver)[0]


def two_ways(near=1.0):
    """From 1 to 3 by 2, or by the longer way of 4."""
    graph = ring(4)
    nx.set_edge_attributes(graph, {(1, 2): near, (2, 3): near, (3, 4): 3.0, (1, 4): 3.0}, "weight")
    return graph


def way(world, group):
    assert world.reached(host(1), group) == {host(3): 1}
    return next(far for near, far in world.links_used() if near == 1)


@pytest.mark.parametrize("algorithm", ["obsta", "obsta+", "spt", "st", "greedy"])
def test_streams_share_equal_paths_and_stay_there(algorithm):
    world = World(nx.Graph([(leaf, spine) for leaf in (1, 3) for spine in (2, 4, 5, 6)]), algorithm=algorithm)
    groups = [f"239.0.0.{n}" for n in range(16)]
    for group in groups:
        world.stream(host(1), [host(3)], group)
    world.run(60)
    assert Counter(way(world, group) for group in groups) == {2: 4, 4: 4, 5: 4, 6: 4}
    assert world.controller.journal.updates["reroute"] == 0


def test_a_join_goes_another_way_or_waits_and_is_served_when_there_is_bandwidth():
    world = World(two_ways(), **DECLARED)
    for group in (A, B, C):
        world.stream(host(1), [host(3)], group)
    assert (way(world, A), way(world, B), served(world, C)) == (2, 4, [])
    assert world.received[host(3)].total() == 4  # not even the first packet of the third
    text = "it needs 6 Mbit/s at priority 0, and the link from s1 to s2 carries 6 of its 10 Mbit/s"
    assert why(world, C, "s3:1")[:2] == ("no-capacity", text)
    assert tree(world, C)["reasons"] == [{"switch": 3, "port": 1, "code": "no-capacity", "text": text}]
    world.run(30)
    assert len(world.logged(text)) == 1
    world.leave(host(3), A)
    world.run(0.01)
    assert way(world, C) == 2


def test_a_receivers_own_port_is_counted():
    world = World(line(2), stream_rates="239.0.0.0/8=6")
    world.speeds = {host(2): 10}
    world.start_controller()
    world.run(15)
    for group in (A, B):
        world.stream(host(1), [host(2), host(2, 2)], group)
    assert world.reached(host(1), B) == {host(2, 2): 1}
    assert "s2 port 1 carries 6 of its 10 Mbit/s" in why(world, B, "s2:1").text
    world.stream(host(1), [host(2)], C)
    world.set_ports([host(1)], up=False)
    world.run(2)
    world.assert_nothing_left()


def test_where_a_capacity_comes_from():
    graph = line(4)
    graph.edges[1, 2]["capacity_mbps"] = 5
    for settings, expected in (({}, [5, 100, None]), ({"link_capacity": 20}, [5, 20, 20])):
        world = World(graph, **settings)
        world.speeds = dict(zip([*world.ends(1, 2), *world.ends(2, 3)], [1000, 1000, 1000, 100], strict=True))
        world.start_controller()
        world.run(1)
        assert [link["capacity_mbps"] for link in views.topology(world.controller)["links"]] == expected


def test_after_a_failure_the_highest_priority_gets_the_bandwidth():
    world = World(two_ways(), **DECLARED)
    for group in (URGENT, A):
        world.stream(host(1), [host(3)], group)
    world.set_ports(world.ends(1, 2), up=False)
    world.run(0.1)
    assert served(world, URGENT, A) == [URGENT]
    assert world.logged(f"{A}) gives up receivers")
    world.set_ports(world.ends(1, 2), up=True)
    world.run(1)
    assert served(world, URGENT, A) == [URGENT, A]


def test_a_restart_keeps_every_reservation_where_it_is():
    world = World(two_ways(), **DECLARED)
    for group in (C, B, A):
        world.stream(host(1), [host(3)], group)
    before = {group: footprint(world, host(1), group) for group in (A, B, C)}

    def unchanged():
        assert {group: footprint(world, host(1), group) for group in before} == before

    world.on_step = unchanged
    world.start_controller()
    world.run(90)
    assert why(world, A, "s3:1").code == "no-capacity"
    assert len(world.meters(1)) == 3
    world.assert_tables_as_wanted()


def test_a_restart_with_less_capacity_keeps_the_highest_priority_and_one_without_rates_no_meter():
    world = World(line(2), **DECLARED | {"link_capacity": 20})
    for group in (A, B, URGENT):
        world.stream(host(1), [host(2)], group)
    for settings, expected, meters in ((DECLARED, [URGENT], 3), ({}, [A, B, URGENT], 0)):
        world.settings = parse_settings({name: str(value) for name, value in settings.items()})
        world.start_controller()
        world.run(15)
        assert (served(world, A, B, URGENT), len(world.meters(1))) == (expected, meters)
        world.assert_tables_as_wanted()


def test_a_measured_stream_leaves_an_overloaded_link_once_however_its_rate_swings():
    world = World(two_ways(), link_capacity=10, algorithm="spt")
    for group in (A, B):
        world.stream(host(1), [host(3)], group)
    assert (way(world, A), way(world, B)) == (2, 2)
    for mbps in (7, 0.1) * 5:
        world.rates = {A: mbps, B: mbps}
        world.run(20)
        assert tree(world, A)["measured_mbps"] == pytest.approx(mbps, rel=0.01)
        assert {way(world, A), way(world, B)} == {2, 4}
    assert world.controller.journal.updates["reroute"] == 1
    world.run(120)
    assert (way(world, A), way(world, B)) == (2, 2)


def test_a_lone_stream_stays_on_a_link_that_it_overloads_and_that_is_said():
    graph = two_ways()
    graph.edges[1, 2]["capacity_mbps"] = 5
    world = World(graph)
    world.stream(host(1), [host(3)], A)
    world.rates = {A: 7}
    world.run(30)
    assert way(world, A) == 2
    assert len(world.logged("the link from s1 to s2 carries 7 of its 5 Mbit/s")) == 1
    assert why(world, A, "s3:1").losses == "the link from s1 to s2 carries 7 of its 5 Mbit/s"


def test_a_measured_stream_counts_but_is_never_refused_or_preempted():
    world = World(line(2), **DECLARED | {"stream_rates": "239.9.0.0/16=6"})
    world.rates = {A: 7, B: 7}
    for group in (A, B, URGENT):
        world.stream(host(1), [host(2)], group)
        world.run(10)
    assert served(world, A, B, URGENT) == [A, B]
    world.rates = {A: 1}
    world.run(10)
    assert served(world, A, B, URGENT) == [A, B, URGENT]


def test_keep_order_yields_only_to_a_drain_and_not_to_weights_or_a_restart():
    world = World(two_ways(), algorithm="spt", keep_order=A)
    for group in (A, B):
        world.stream(host(1), [host(3)], group)
    world.override(overrides.set_weight, 1, 2, 50)
    world.run(5)
    assert (way(world, A), way(world, B)) == (2, 4)
    world.override(overrides.drain_link, 1, 2)
    world.run(5)
    assert way(world, A) == 4
    world.start_controller()
    world.run(90)
    assert (way(world, A), way(world, B)) == (4, 2)


def test_max_stretch():
    graph = ring(3)
    nx.set_edge_attributes(graph, {(1, 2): 1, (2, 3): 0.9, (1, 3): 1.1}, "weight")
    for settings, links in (({}, {(1, 2), (2, 3)}), ({"max_stretch": 1.3}, {(1, 2), (1, 3)})):
        world = World(graph, algorithm="st", **settings)
        world.stream(host(1), [host(2), host(3)], A)
        assert len(world.reached(host(1), A)) == 2
        assert world.links_used() == links


def test_meters_are_kept_in_place_and_their_drops_counted():
    world = World(line(2), **DECLARED)
    world.plant(1, foreign := Meter(MeterKey(1), 5, 5))
    world.stream(host(1), [host(2)], A)
    ours = Meter(MeterKey(0xB57), 6600, 1650)
    assert world.meters(1) == [foreign, ours]
    world.switches[1].meters[0xB57] = ours._replace(kbps=9)
    world.run(40)
    assert world.meters(1) == [foreign, ours]
    world.policed = 70
    world.run(1)
    assert why(world, A, "s2:1").losses.endswith("declared 6 Mbit/s, and its meter has dropped 70 packets")
    assert tree(world, A)["policed_packets"] == world.controller.journal.policed == 70


@pytest.mark.parametrize("when", ["start", "reboot", "restart"])
def test_a_switch_without_meters_still_forwards(when):
    world = World(line(2), **({} if when == "restart" else DECLARED))
    world.switches[1].meter_limit = int(when == "reboot")
    world.stream(host(1), [host(2)], A)
    if when == "reboot":
        world.switches[1] = ModelSwitch()
        world.switches[1].meter_limit = 0
        world.connect(1)
    elif when == "restart":
        world.on_step = lambda: host(2) in footprint(world, host(1), A) or pytest.fail("a gap")
        world.restart_with(**DECLARED)
    world.run(15)
    assert served(world, A) == [A]
    assert set(world.controller.journal.problems) == {"meter-refused"}
    world.assert_tables_as_wanted()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_no_link_is_overloaded_and_no_top_receiver_dropped_at_any_instant(seed):
    graph = weighted(seed, 8, 13)
    if seed % 2:
        nx.set_edge_attributes(graph, 1.0, "weight")
    rates = {f"239.{9 * (n < 2)}.0.{n}": (3, 4, 6)[n % 3] for n in range(8)}
    settings = DECLARED | {"stream_rates": ",".join(f"{group}={mbps}" for group, mbps in rates.items())}
    settings |= {"host_port_capacity": 10, "keep_order": "239.0.0.4/31", "max_stretch": 2 * (seed % 3 == 0)}
    world = World(graph, seed, algorithm=("obsta", "st", "obsta+", "spt")[seed // 2 % 4], **settings)
    choose, ports = world.random, [host(dpid, n) for dpid in graph for n in HOST_PORTS]
    sources = {group: host(choose.choice([1, 2, 3])) for group in rates}
    owed, seen = {group: set() for group in rates if group.startswith("239.9")}, []
    for group, source in sources.items():
        world.stream(source, [], group)

    def check():
        if seen == (changes := [len(world.sent), sum(map(len, world.to_switch.values()))]):
            return
        seen[:], load = changes, Counter()
        for group, source in sources.items():
            left = footprint(world, source, group)
            assert len(left) == len(set(left))
            load.update(dict.fromkeys(left, rates[group]))
            if group in owed:
                assert owed[group] <= set(left)
                owed[group] |= {port for port in left if port in settled[group]}
        assert max(load.values(), default=0) <= 10

    settled = {group: set() for group in owed}
    world.on_step = check
    for turn in range(14):
        for _ in range(8):
            port, group = choose.choice(ports[1::2]), choose.choice(list(rates))
            (world.leave if group in world.members[port] else world.join)(port, group)
            for each in (owed, settled):
                each.get(group, set()).discard(port)
            if choose.random() < 0.2:
                world.override(overrides.set_weight, *choose.choice(list(graph.edges)), choose.uniform(0.1, 3))
            world.steps(choose.choice((3, 20, 100)))
        if turn % 5 == 3:
            world.start_controller()
        world.run(14 if turn % 5 == 3 else 1.1)
        settled = {group: {port for port in ports if group in world.members[port]} for group in owed}
        if turn % 4 == 2:
            cable, settled = world.ends(*choose.choice(list(graph.edges))), {group: set() for group in owed}
            owed |= {group: set() for group in owed}
            for up in (False, True):
                world.set_ports(cable, up)
                world.run(1.5)
    world.run(15)
    assert world.controller.journal.problems["no-capacity"]
    planned = Counter()
    for group, source in sources.items():
        assert tree(world, group)["settled"]
        assert {each["code"] for each in tree(world, group)["reasons"]} <= {"no-capacity"}
        for port in footprint(world, source, group):
            planned[world.cables[port].switch if port in world.cables else port, port.switch] += rates[group]
    assert world.controller.admission.planner.loads.load == planned
    world.on_step = lambda: None
    world.assert_tables_as_wanted()
    world.set_ports(set(sources.values()), up=False)
    world.run(2)
    world.assert_nothing_left()


@pytest.mark.parametrize("refresh", [0.5, 1.3, 20])
def test_a_rate_is_right_however_seldom_the_counter_is_refreshed(refresh):
    gauge, rates = RateGauge(), []
    for now in range(200):
        gauge.add(now, int(min(now // refresh * refresh, 120) * 1e6))
        rates.append(gauge.mbps)
    assert rates[45:120] == pytest.approx([8] * 75, rel=0.15)
    assert rates[160:] == [0] * 40


def test_the_longest_range_counts():
    texts = {"stream_rates": "239.1.0.0/16=4, 239.0.0.0/8 = 2.5, 239.1.1.1=0", "keep_order": "239.1.1.0/24"}
    profiles = parse_settings(texts | {"stream_priorities": "239.2.0.0/16=-1"}).parsed_profiles()
    found = [profiles.of(group) for group in ("239.1.2.3", "239.2.0.0", "239.1.1.1", "232.0.0.1")]
    assert found == [(4, 0, False), (2.5, -1, False), (0, 0, True), (0, 0, False)]


def test_a_port_that_returns_has_its_capacity():
    world = World(ring(3), stream_rates="239.0.0.0/8=6", host_port_capacity=10)
    world.set_ports([host(2)], up=False)
    for weight in (2, 2):  # the second changes nothing
        world.override(overrides.set_weight, 1, 3, weight)
        world.run(1)
    world.set_ports([host(2)], up=True)
    world.run(1)
    for group in (A, B):
        world.stream(host(1), [host(2)], group)
    assert served(world, A, B) == [A]


@pytest.mark.parametrize("seed", range(4))
def test_a_stream_that_must_preempt_another_loses_none_of_its_first_packets(seed):
    world = World(line(3), seed, **DECLARED)
    world.stream(host(1), [host(3)], A)
    world.join(host(3), URGENT)
    world.run(0.1)
    numbers = []
    for _ in range(40):
        numbers.append(world.send(host(1), URGENT))
        world.steps(5)
    world.run(0.1)
    assert [world.received[host(3)][number] for number in numbers] == [1] * 40
    assert served(world, A, URGENT) == [URGENT]
