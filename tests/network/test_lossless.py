"""Staying receivers on Open vSwitch lose nothing and get nothing twice."""

import random
import sys

import pytest

from obsta_ryu.datasets import default_source, load_topology
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine.processes import wait_until
from tests.network.support import (
    PROMPT_HOSTS,
    assert_exactly_once,
    burst,
    controlling,
    empty_tables,
    ping,
    set_up_tree,
    wait_log,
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

    def tagged():
        flows = network.each_switch(network.flows)
        return {
            (node, value)
            for node in flows
            for flow in flows[node]
            for value in flow.match.values()
            if value.startswith("0e:b5:7b")
        }

    before, sender = tagged(), source.send(GROUP, rate=500)
    receivers[0].wait_for(sender)
    controller.kill()
    receivers[0].wait_for(sender)
    controller.start()
    wait_log(controller, "took over from the earlier run")
    assert before
    assert before.isdisjoint(tagged())
    leaving.leave()
    joined = joiner.join(GROUP)
    tree = controller.wait_tree(source, GROUP, [joiner, *staying])
    joined.wait_for(sender)
    assert_exactly_once(sender, receivers)
    wait_no_stale_rule(network, tree)


@pytest.mark.parametrize("unicast", [False, True])
def test_an_upgrade_from_the_last_release(emulate, release, unicast):
    released = ("env", "--chdir", release, sys.executable, "-m", "obsta_ryu", "controller")
    network, old = emulate(load_topology("random:12,20"), command=released, algorithm="spt")
    assert "title" not in old.api.get("topology")["switches"][0], "this is not the release"
    source, *hosts = list(network.hosts.values())[:7]
    receivers, _ = set_up_tree(old, source, hosts)
    sender = source.send(GROUP, rate=500)

    def versions():
        return {flow.cookie & 0xFF for flows in network.each_switch(network.flows).values() for flow in flows}

    assert versions() == {1}
    old.kill()
    with controlling(network, audit_interval=0.1, unicast=unicast) as new:
        wait_log(new, "took over from the earlier run")
        new.wait_tree(source, GROUP, hosts)
        assert_exactly_once(sender, receivers)
        assert versions() == {2}
        burst(source, [host.join("224.0.0.251") for host in hosts], "224.0.0.251")
        if unicast:
            ping(source, hosts[0].address)
        assert "WARNING" not in new.log()
