"""Trees on Open vSwitch, judged by packets and by the switches' own tables."""

import random
from collections import Counter

import networkx as nx
import pytest

from obsta_ryu.datasets import default_source
from obsta_ryu.emulation.scenario import GROUP, announce, count_rules
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.routing import Network, make_router
from tests.model import frames
from tests.network.support import (
    PROMPT_HOSTS,
    RYU_MANAGER,
    assert_exactly_once,
    burst,
    fixed_flows,
    holders,
    line,
    links_taken,
    raw_socket,
    ring,
    set_up_tree,
)


@pytest.mark.parametrize("name", ["TataNld", "UsSignal"])
def test_fifteen_receivers_on_the_whole_network(emulate, zoo, name):
    graph = zoo(name)
    origin = default_source(graph)
    *members, outsider = random.Random(1).sample(sorted(nx.node_connected_component(graph, origin) - {origin}), 16)
    # With slots this long only the joins end one, so the same steps can be taken here.
    command = (*RYU_MANAGER, "--observe-links", "obsta_ryu.app")
    network, controller = emulate(graph, command=command, algorithm="obsta", slot=3600, **PROMPT_HOSTS)
    assert len(network.bridges) in {"TataNld": (145, 143), "UsSignal": (63,)}[name]  # topohub's copy lacks two nodes
    source, router, receivers = network.host(origin), make_router("obsta", Network(graph), origin), []
    announce(controller, source, GROUP)
    for count in range(1, 16):
        receivers.append(network.host(members[count - 1]).join(GROUP))
        controller.wait_tree(source, GROUP, map(network.host, members[:count]), cache=count == 15)
        parents = router.step(set(members[:count])).parents

    taps = {node: network.host(node).tap() for node in graph if node != origin}
    sender = burst(source, receivers, count=300)
    for node, tap in taps.items():
        seen = [(f.number, f.size, f.ttl, f.eth_dst) for f in tap.frames(sender)]
        assert seen == [(n, 1500, 1, "01:00:5e:01:01:01") for n in range(300) if node in members]
    assert taps[outsider].frames(sender) == []

    dpid = network.dpids
    assert links_taken(network, source, receivers) == {(dpid[up], dpid[down]) for down, up in parents.items()}
    branches = {node for node, children in Counter(parents.values()).items() if children > 1} | {origin}
    replicas = branches | set(members)
    assert parents.keys() - replicas, "the tree has no transit switch"
    expected = sorted(dpid[node] for node in replicas), sorted(dpid[node] for node in branches)
    wait_until(lambda: holders(network) == expected, "replaced rules to go", 30)
    tree = nx.Graph([(down, up, graph.edges[down, up]) for down, up in parents.items()])
    along_tree, shortest = (nx.single_source_dijkstra_path_length(each, origin) for each in (tree, graph))
    assert any(along_tree[node] > shortest[node] + 1e-6 for node in members), "every path is a shortest one"

    for receiver in receivers:
        receiver.leave()
    wait_until(lambda: holders(network) == ([dpid[origin]], []), "the tree's rules to go", 30)
    flows = [flow for flows in network.each_switch(network.flows).values() for flow in flows]
    components = nx.number_connected_components(graph)
    assert len(flows) == fixed_flows(len(graph), graph.number_of_edges(), len(graph), components) + 1


def test_a_tunnel_that_is_no_shortest_path(emulate):
    """s4 joins by way of s3. When s3 leaves, the tunnel stays on that path, though s1 - s4 is shorter."""
    graph = nx.Graph()
    graph.add_weighted_edges_from([("s1", "s2", 1), ("s2", "s3", 1), ("s3", "s4", 1), ("s1", "s4", 2.9)])
    network, controller = emulate(graph, algorithm="obsta", beta=0.2, slot=3600, **PROMPT_HOSTS)
    source, third, fourth = map(network.host, ("s1", "s3", "s4"))
    (first,), _ = set_up_tree(controller, source, [third])
    receiver = fourth.join(GROUP)
    controller.wait_tree(source, GROUP, [third, fourth])
    first.leave()
    assert controller.wait_tree(source, GROUP, [fourth])["tunnels"] == [[1, 2, 3, 4]]
    assert links_taken(network, source, [receiver]) == {(1, 2), (2, 3), (3, 4)}


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_many_groups_and_sources_from_their_first_packet(emulate, framework):
    network, controller = emulate(ring(6), environment={"OBSTA_FRAMEWORK": framework})
    assert f"on {framework}" in controller.log().lower()
    hosts, choose = list(network.hosts.values()), random.Random(2)
    groups = {f"239.2.0.{n}": [host.join(f"239.2.0.{n}") for host in choose.sample(hosts[2:], 3)] for n in range(8)}
    wait_until(lambda: sum(len(g["members"]) for g in controller.api.get("groups")) == 24, "the joins")
    senders = [(host.send(group, rate=50, count=50), group) for group in groups for host in hosts[:2]]
    for sender, group in senders:
        sender.wait()
        assert_exactly_once(sender, groups[group])
    assert [len(group["trees"]) for group in controller.api.get("groups")] == [2] * 8


def test_igmp_versions_filters_and_timeouts_of_linux_hosts(emulate):
    timers = {"query_interval": 2, "query_response_interval": 1, "last_member_interval": 0.2}
    network, controller = emulate(line(6), **timers)
    one, other, v1, v2, including, excluding = network.hosts.values()
    v1.use_igmp(1)
    v2.use_igmp(2)
    old = [v2.join(GROUP)]
    picky = including.join(GROUP, include=[one.address]), excluding.join(GROUP, exclude=[one.address])
    for source, receiver, chooser, refuser in (
        (one, picky[0], including, excluding),
        (other, picky[1], excluding, including),
    ):
        announce(controller, source, GROUP)
        controller.wait_tree(source, GROUP, [v2, chooser])
        tap = refuser.tap()
        assert tap.frames(burst(source, [*old, receiver])) == []
    sender = one.send(GROUP, rate=50, count=300)  # longer than the membership interval: queries are answered
    sender.wait()
    assert_exactly_once(sender, [*old, picky[0]])
    old[0].leave()
    controller.wait_tree(one, GROUP, [including])
    silent = v1.join(GROUP)
    controller.wait_tree(one, GROUP, [including, v1])
    burst(one, [silent])
    silent.leave()  # version 1 has no leave message
    controller.wait_tree(one, GROUP, [including])


def test_beside_a_learning_switch(emulate):
    network, controller = emulate(
        line(3), ["s1", "s1", "s2", "s3", "s3"], command=(*RYU_MANAGER, "obsta_ryu.app", "ryu.app.simple_switch_13")
    )
    source, *bystanders, member = network.hosts.values()
    taps = [host.tap() for host in bystanders]
    receiver = member.join(GROUP)
    wait_until(lambda: controller.api.get("groups"), "the join")
    with raw_socket(source, 0x0800) as raw:  # Ryu's parser would never finish this
        raw.send(frames.tcp(source.address, member.address, 6653, b"\4\0\0\0 message"))
    assert " 0% packet loss" in source.run("ping", "-c", "3", "-i", "0.2", "-w", "10", member.address)
    sender = burst(source, [receiver], count=200)
    assert [tap.frames(sender) for tap in taps] == [[]] * 3
    burst(source, [host.join("224.0.0.251") for host in (*bystanders, member)], "224.0.0.251", 50)

    def theirs():
        return {(f.priority, str(f.match), f.actions) for f in network.flows("s2") if f.cookie == 0}

    before = theirs()
    assert len(before) >= 3
    network.ovs.ofctl("add-group", "s2", "group_id=7,type=all,bucket=output:1")
    controller.kill()
    controller.start()
    controller.wait_ready()
    assert theirs() >= before
    assert [group.id for group in network.groups("s2")] == [7]
    assert " 0% packet loss" in member.run("ping", "-c", "2", "-i", "0.2", "-w", "10", bystanders[1].address)
    burst(source, [receiver])


def test_200_groups_on_tatanld(emulate, zoo):
    graph, choose = zoo("TataNld"), random.Random(5)
    network, controller = emulate(graph)
    groups = {f"239.7.0.{n}": choose.sample(list(network.hosts.values()), 11) for n in range(200)}
    receivers = {group: [host.join(group) for host in hosts] for group, (_, *hosts) in groups.items()}

    def announced():
        """So many joins at once make Open vSwitch drop packet-ins, so a source repeats itself as the hosts do."""
        found = {each["group"] for each in controller.api.get("groups") if each["trees"]}
        for group, (source, *_) in groups.items():
            if group not in found:
                source.send(group, count=1).wait()
        return found == groups.keys()

    def settled():
        trees = [tree for group in controller.api.get("groups") for tree in group["trees"]]
        return sum(tree["settled"] and len(tree["receivers"]) == 10 for tree in trees) == 200 and trees

    wait_until(lambda: announced() and settled(), "200 trees", 120, 1)
    senders = {group: source.send(group, rate=2, count=5) for group, (source, *_) in groups.items()}
    for sender in senders.values():
        sender.wait()
    for group, sender in senders.items():
        assert_exactly_once(sender, receivers[group])
    wait_until(
        lambda: count_rules(network).groups == sum(len(t["branch_nodes"]) for t in settled() or ()), "the groups"
    )
