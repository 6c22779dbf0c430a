"""What the controller records on Open vSwitch, replayed on the network that it exports."""

import json
import time

import networkx as nx

from obsta_ryu.datasets import datapath_ids, load_streams, load_topology
from obsta_ryu.emulation import Emulation
from tests.network.support import PROMPT_HOSTS

GROUP, OTHER = "239.1.1.1", "239.2.2.2"
LINKS = [("s1", "s2", 1), ("s2", "s10", 7), ("s10", "s3", 2), ("s3", "s1", 4), ("s2", "s3", 5), ("h7", "s10", 1)]
STEPS = [{"s10"}, {"s10", "s2"}, {"s2"}, {"s2", "s3"}, {"s3"}, set(), {"s10"}]


def test_a_replay_has_the_members_and_trees_that_the_switches_had(ovs, obsta, tmp_path):
    graph, trace, exported = nx.Graph(), tmp_path / "evening.csv", tmp_path / "net.json"
    graph.add_weighted_edges_from(LINKS)
    with Emulation(graph, settings=PROMPT_HOSTS | {"record_trace": str(trace), "slot": 0.2}) as net:
        source, joined, trees = net.host("s1"), {}, []
        net.host("s1").join(OTHER)
        net.wait_tree(net.host("s3"), [source], OTHER)
        net.wait_tree(source, [], GROUP)
        for step in STEPS:
            for node in joined.keys() - step:
                joined.pop(node).leave()
            joined |= {node: net.host(node).join(GROUP) for node in step - joined.keys()}
            trees.append(sorted(map(list, net.wait_tree(source, map(net.host, step), GROUP).links)))
            sender = source.send(GROUP, rate=100, count=5)
            sender.wait()
            time.sleep(0.1)
            assert not any(receiver.delivery(sender).lost for receiver in joined.values())
        assert obsta("topology", "export", "--api", net.api.address, "-o", exported)[0] == 0

    network = load_topology(exported)
    assert datapath_ids(network) == {"s1": 1, "s2": 2, "s3": 3, "s10": 10}
    assert all(network.edges[a, b]["weight"] == weight for a, b, weight in LINKS[:-1])
    other, stream = load_streams(trace, network, trace).values()
    assert (other.source, stream.source, set(other.trace)) == ("s3", "s1", {frozenset(["s1"])})
    members = [set(), *stream.trace]
    changes = [slot for slot in range(1, len(members)) if members[slot] != members[slot - 1]]
    assert [members[slot] for slot in changes] == STEPS

    flags = "--stream", GROUP, "--algorithm", "obsta", "--trees", tmp_path / "trees.jsonl"
    assert obsta("simulate", exported, "--trace", trace, *flags)[0] == 0
    replayed = [json.loads(line)["edges"] for line in (tmp_path / "trees.jsonl").read_text().splitlines()]
    assert [replayed[slot - 1] for slot in changes] == trees
