"""Staying receivers on Open vSwitch lose nothing and get nothing twice."""

import random
import sys

import pytest

from obsta_ryu.datasets import default_source, load_topology
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import GROUP, count_rules
from obsta_ryu.machine.processes import wait_until
from tests.network.stream_rules import wait_only_trees
from tests.network.support import (
    PROMPT_HOSTS,
    assert_exactly_once,
    burst,
    controlling,
    empty_tables,
    fixed_flows,
    ping,
    set_up_tree,
    wait_no_stale_rule,
)


@pytest.fixture(scope="module")
def tatanld(ovs, zoo):
    graph = zoo("TataNld")
    origin = default_source(graph)
    with EmulatedNetwork(graph, [origin, *random.Random(3).sample(sorted(set(graph) - {origin}), 40)]) as network:
        yield network


@pytest.fixture
def controller(tatanld, algorithm):
    empty_tables(tatanld)
    with controlling(tatanld, algorithm=algorithm, **PROMPT_HOSTS) as controller:
        yield controller


@pytest.mark.parametrize("algorithm", ["obsta", "st"])
def test_200_membership_changes_on_tatanld(controller, algorithm):
    (source, *hosts), choose = controller.network.hosts_as_given(), random.Random(3)
    staying, visitors, visiting = hosts[:8], hosts[8:], {}
    receivers, _ = set_up_tree(controller, source, staying)
    sender = source.send(GROUP, rate=500)
    for _ in range(200):
        if len(visiting) > choose.randrange(4, 12):
            visiting.pop(choose.choice(list(visiting))).leave()
        else:
            host = choose.choice([host for host in visitors if host not in visiting])
            visiting[host] = host.join(GROUP)
        controller.wait_tree(source, GROUP, [*staying, *visiting], cache=False)
    wait_until(lambda count=sender.sent + 750: sender.sent > count, "the last replaced rules to go")
    assert_exactly_once(sender, receivers)
    updates = controller.api.get("statistics")["updates"]
    print(f"{algorithm}: {sender.sent} packets to each of {len(receivers)} receivers, through {updates}")
    assert sum(updates.values()) >= 200
    assert algorithm != "st" or updates["reroute"] > 30


def test_kill_and_restart(emulate):
    network, controller = emulate(load_topology("random:12,20"), **PROMPT_HOSTS)
    source, leaver, joiner, *staying = list(network.hosts.values())[:8]
    (leaving, *receivers), _ = set_up_tree(controller, source, [leaver, *staying])

    sender = source.send(GROUP, rate=500)
    receivers[0].wait_for(sender)
    controller.kill()
    receivers[0].wait_for(sender)
    controller.revive()
    leaving.leave()
    joined = joiner.join(GROUP)
    tree = controller.wait_tree(source, GROUP, [joiner, *staying])
    joined.wait_for(sender)
    assert_exactly_once(sender, receivers)
    wait_no_stale_rule(network, tree)


PROTECTED = {"fast_failover": True, "stream_rates": "239.0.0.0/8=10", "unicast": True}


@pytest.mark.parametrize(
    ("commit", "layout", "before", "after"),
    [
        pytest.param("17e070a", 1, {}, {}, id="17e070a"),
        pytest.param("17e070a", 1, {}, {"unicast": True}, id="17e070a-unicast"),
        pytest.param("244e6fb", 2, {}, {}, id="244e6fb"),
        pytest.param("244e6fb", 2, PROTECTED, PROTECTED, id="244e6fb-failover-meters"),
    ],
)
def test_an_upgrade_from_a_release(emulate, files_of, commit, layout, before, after):
    released = ("env", "--chdir", files_of(commit), sys.executable, "-m", "obsta_ryu", "controller")
    network, old = emulate(load_topology("random:12,20"), command=released, algorithm="spt", **before)
    source, *hosts = list(network.hosts.values())[:7]
    viewers = {GROUP: hosts} | ({"239.2.2.2": hosts[2:]} if before else {})
    receivers = {group: set_up_tree(old, source, viewers[group], group)[0] for group in viewers}
    senders = {group: source.send(group, rate=500 / len(viewers)) for group in viewers}

    def layouts():
        return {flow.cookie & 0xFF for flows in network.each_switch(network.flows).values() for flow in flows}

    def assert_protected(expected):
        failover_groups, meters = count_rules(network).failover_groups, network.meters(source.node)
        assert (failover_groups > 0, len(meters)) == (expected, len(viewers) * expected)

    assert layouts() == {layout}
    assert_protected(before == PROTECTED)
    old.kill()
    with controlling(network, audit_interval=0.1, **after) as new:
        for group in viewers:
            new.wait_tree(source, group, viewers[group])
        wait_only_trees(network, {(source, group): viewers[group] for group in viewers})
        for group in viewers:
            assert_exactly_once(senders[group], receivers[group])
        assert layouts() == {3}
        assert_protected(after == PROTECTED)
        burst(source, [host.join("224.0.0.251") for host in hosts], "224.0.0.251")
        if after.get("unicast"):
            ping(source, hosts[0].address)
        else:
            rules, fixed = count_rules(network), fixed_flows(*map(len, (network.bridges, network.links, network.hosts)))
            assert rules.fixed_flows == fixed
        assert "WARNING" not in new.log()
