"""Loops that other people's switches and cables close, on Open vSwitch."""

import math
import re

import pytest

from benchmarks import edge
from obsta_ryu.machine.processes import wait_until
from tests.network import edge_cases
from tests.network.edge_cases import MDNS, NO_ROUTINE_QUERY, beside_rstp, extra_copies, storm
from tests.network.neighbours import site
from tests.network.support import PROMPT_HOSTS, aside, assert_exactly_once, wait_log

pytestmark = pytest.mark.usefixtures("ovs")


@aside
def test_a_neighbours_rstp_blocks_its_second_uplink():
    """The neighbour is there before the controller, which is the harder order. The benchmark has the other too."""
    with site({**NO_ROUTINE_QUERY, **PROMPT_HOSTS}, start=False) as place:
        copies = dict(beside_rstp(place, plugged_first=True))
        assert list(copies.values()) == [1] * 7, copies


def assert_broken(place, loop):
    assert storm(place, loop).seconds < math.inf
    wait_log(place.controller, "is kept out of the flood")
    assert re.search(r"WARNING s[13] port \d+ is kept out of the flood", place.log())


def test_a_loop_in_one_vlan_is_broken():
    with site({}) as place:
        assert_broken(place, edge_cases.without_rstp(place))


def test_a_loop_that_probes_cannot_cross_is_broken_and_stays_so_through_a_restart():
    with site({"unicast": True}) as place:
        assert_broken(place, loop := edge_cases.passing_only_ip(place))
        assert edge_cases.frames_after_restart(place, loop) < 500


def test_a_host_that_floods_much_is_no_loop_but_one_behind_a_port_is_named():
    with site({}) as place:
        source, *others = place.hosts
        receivers, sender = [host.join(MDNS) for host in others], source.send(MDNS, rate=3000, count=9000, size=100)
        sender.wait()
        assert_exactly_once(sender, receivers)
        assert place.problems() == {}
        place.network.traffic.clear()

        edge_cases.only_ip_behind_one_port(place)
        others[-1].send(MDNS, count=1)
        wait_until(lambda: "the same frame comes in by s3 port" in place.log(), "the warning", edge_cases.PATIENCE)


def test_the_benchmark_finds_that_a_cable_between_edge_ports_makes_no_lasting_storm(capsys):
    edge.main(["edge-cable", "--under", "default", "--trials", "1"])
    assert capsys.readouterr().out.splitlines()[-1].split()[1:] == ["storms", "that", "went", "on", "0"]


def test_a_link_between_edge_ports_and_one_that_starts_to_work_with_its_ports_up():
    with site({"edge_ports": "*"}) as place:
        assert extra_copies(place, place.connect("s1", "s3", ports=(9, 9))).ended
        wait_log(place.controller, "the link between s1 port 9 and s3 port 9 is up")
        assert storm(place, edge_cases.late_cable(place, edge_cases.PORT_TEST)).seconds < math.inf
