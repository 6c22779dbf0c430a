"""Fast failover, BFD and the patching of many trees, on Open vSwitch."""

import time

import networkx as nx
import pytest

from obsta_ryu.control.streams.repair import FEW
from obsta_ryu.emulation import Emulation
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.errors import InputError
from obsta_ryu.machine.processes import wait_until
from tests.network.support import PROMPT_HOSTS, assert_exactly_once, burst, ring, wait_audits

PROTECTED = {"fast_failover": True, "audit_interval": 0.5, **PROMPT_HOSTS}


def watch(emulation, switches, group=GROUP):
    hosts = list(map(emulation.host, switches))
    receivers = [host.join(group) for host in hosts]
    emulation.wait_tree(emulation.host("s1"), hosts, group)
    return hosts, receivers


def resumes(emulation, receivers, change, group=GROUP):
    """A stream goes on after a change, and no packet comes twice. Returns the sender, which is still sending."""
    sender = emulation.host("s1").send(group, size=200)
    for receiver in receivers:
        receiver.wait_for(sender)
    change()
    mark = sender.sent + 100
    wait_until(lambda: all(each.arrivals(sender)[-1][0] > mark for each in receivers), "the stream", 20, 0.01)
    assert not any(receiver.delivery(sender).duplicated for receiver in receivers)
    return sender


def test_every_link_fails_in_turn_with_no_controller(ovs):
    graph = ring(7)
    graph.add_edge("s2", "s7", weight=1.5)
    with Emulation(graph, settings=PROTECTED) as emulation:
        _, receivers = watch(emulation, ["s2", "s4", "s6"])
        reported = emulation.api.get("topology")["failover"]
        held = [entry for switch in graph for entry in emulation.group_entries(switch) if entry.type == "ff"]
        assert (reported["groups"], reported["without_bypass"]) == (len(held), 0)
        wait_audits(emulation.api, len(graph))  # which must find the rules as they were written
        assert "WARNING" not in emulation.log()
        emulation.stop_controller()
        for link in graph.edges:
            resumes(emulation, receivers, lambda link=link: emulation.fail_link(*link)).stop()
            burst(emulation.host("s1"), receivers)  # full frames
            resumes(emulation, receivers, lambda link=link: emulation.restore_link(*link)).stop()


def test_a_second_failure_drops_the_packets_and_loops_none(ovs):
    with Emulation(ring(4), settings=PROTECTED) as emulation:
        _, (near, far) = watch(emulation, ["s4", "s2"])
        emulation.stop_controller()
        emulation.fail_link("s1", "s2")
        resumes(emulation, [near, far], lambda: None).stop()
        resumes(emulation, [near], lambda: emulation.fail_link("s2", "s3")).stop()
        tap = emulation._network.tap()
        sender = burst(emulation.host("s1"), [near])
        time.sleep(0.2)
        assert not far.arrivals(sender)
        assert len(tap.frames(sender)) == 4 * sender.sent  # into s1, twice into s4, and into s3


def test_the_controller_takes_over_from_a_bypass_and_from_a_flapping_link(ovs):
    with Emulation(ring(6), settings=PROTECTED) as emulation:
        source, (hosts, receivers) = emulation.host("s1"), watch(emulation, ["s2", "s3"])
        emulation.stop_controller()
        resumes(emulation, receivers, lambda: emulation.fail_link("s1", "s2")).stop()
        sender = source.send(GROUP, size=200)
        emulation.start_controller()
        assert ("s3", "s2") in emulation.wait_tree(source, hosts).links
        assert_exactly_once(sender, receivers)

        def flap():
            for _ in range(8):
                for change in (emulation.restore_link, emulation.fail_link):
                    change("s1", "s2")
                    time.sleep(0.03)
            emulation.restore_link("s1", "s2")

        sender = resumes(emulation, receivers, flap)
        mark = sender.sent
        wait_until(lambda: ("s1", "s2") in emulation.wait_tree(source, hosts).links, "the short way", 30)
        assert_exactly_once(sender, receivers, start=mark)
        assert emulation.api.get("trace", group=GROUP, receiver=hosts[1].address)[0]["code"] == "delivered"
        assert "Traceback" not in emulation.log()


@pytest.mark.parametrize("fast_failover", [False, True])
def test_bfd_finds_a_silent_cut(ovs, fast_failover):
    with Emulation(ring(4), settings={"fast_failover": fast_failover, **PROMPT_HOSTS}, bfd=100) as emulation:
        hosts, receivers = watch(emulation, ["s2"])
        if fast_failover:
            emulation.stop_controller()
        resumes(emulation, receivers, lambda: emulation.fail_link("s1", "s2", silent=True)).stop()
        if fast_failover:
            emulation.restore_link("s1", "s2")
            emulation.start_controller()
        else:
            assert "is not live by the switch's own check" in emulation.log()
            assert "does not return our probes" not in emulation.log()
            emulation.restore_link("s1", "s2")
        wait_until(lambda: emulation.wait_tree(emulation.host("s1"), hosts).links == [("s1", "s2")], "the link", 30)
        burst(emulation.host("s1"), receivers)


@pytest.mark.parametrize("bfd", [0, -5, 2.5, "20", True])
def test_a_bad_interval_of_bfd_is_refused(bfd):
    with pytest.raises(InputError, match="bfd must be a whole number of milliseconds"):
        Emulation(nx.path_graph(2), bfd=bfd)


def test_many_trees_are_patched_and_then_moved_without_loss(ovs):
    """The patch from s2 to s3 leaves s2 toward s1, and reaches s3 by the port to s4."""
    with Emulation(ring(9), ["s1", "s2", "s3", "s4"], settings=PROMPT_HOSTS) as emulation:
        source, groups = emulation.host("s1"), [f"239.3.0.{number}" for number in range(FEW + 2)]
        watching = {group: watch(emulation, ["s2", "s3", "s4"], group) for group in groups}
        senders = {group: source.send(group, rate=100, size=200) for group in groups}
        time.sleep(0.2)
        tap = emulation._network.tap()
        emulation.fail_link("s2", "s3")
        for group, (hosts, _) in watching.items():
            assert ("s4", "s3") in emulation.wait_tree(source, hosts, group).links
        assert emulation.api.get("statistics")["updates"]["patch"] == len(groups)
        back = emulation._network.links_between("s1", "s2")[0]
        assert any(frame.interface == back.a.interface for frame in tap.frames(senders[groups[0]]))
        for group, (_, (spared, *others)) in watching.items():
            assert_exactly_once(senders[group], [spared])
            for receiver in others:
                receiver.wait_for(senders[group])
                lost, twice = (delivery := receiver.delivery(senders[group])).lost, delivery.duplicated
                assert not twice
                assert not lost or len(lost) == max(lost) - min(lost) + 1  # one gap, at the failure
