"""The public API of `obsta_ryu.emulation`."""

import os
import subprocess
import sys

import networkx as nx
import pytest

from obsta_ryu import emulation
from obsta_ryu.emulation import GROUP, Emulation, load_topology, pick_nodes
from obsta_ryu.emulation.demo import choose_viewers
from obsta_ryu.errors import InputError, ObstaError
from tests.manual import ROOT, program
from tests.network.support import aside


@aside
def test_the_examples_of_the_manual(ovs):
    code, expected = program("guides/scenarios.md")
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert len(expected) >= 8
    assert (result.returncode, result.stdout.splitlines(), result.stderr) == (0, expected, "")


def test_every_public_name_is_documented():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("guides/scenarios.md", "reference/emulation.md"))
    names = [*emulation.__all__, *(name for name in vars(Emulation) if not name.startswith("_"))]
    assert [name for name in names if not any(mark + name in page for mark in "`.")] == []


@aside
def test_a_graph_of_numbers_with_parallel_links(ovs):
    graph = nx.MultiGraph([(1, 2), (1, 2), (2, 3), (3, 1)])
    with Emulation(graph, [1, "s2", "2"], settings={"denied_groups": ["239.8.0.0/16", "239.9.0.0/16"]}) as net:
        source, first, second = net.hosts
        assert [net.host(name) for name in (2, "s2", "h2_2")] == [first, first, second]
        receiver = second.join(GROUP)
        assert net.wait_tree(source, [second]) == ([(1, 2)], [1], [[1, 2]], 1)
        for _ in range(3):  # the controller may not have heard of the failure when the wait begins
            net.fail_link(1, 2)
            assert net.wait_tree(source, [second]).tunnels == [[1, 3, 2]]
            net.restore_link(1, 2)
            net.fail_link(1, 3)
            assert net.wait_tree(source, [second]).tunnels == [[1, 2]]
            net.restore_link(1, 3)
        net.wait_tree(source, [second])
        before, sender = receiver.datagrams, source.send(GROUP, count=20)
        sender.wait()
        receiver.wait_for(sender)
        assert receiver.datagrams == before + 20
        with net.entered():
            assert "s3" in subprocess.run(["ovs-vsctl", "list-br"], capture_output=True, text=True).stdout
        for mistake, message in (
            (lambda: net.host(3), "no host on the switch 3"),
            (lambda: net.flows("nowhere"), "no node 'nowhere'"),
            (lambda: net.fail_link(1, 1), "no link between 1 and 1"),
            (lambda: net.wait_tree(source, [receiver]), "takes hosts"),
            (lambda: first.join("10.0.0.1"), "not a multicast group"),
            (lambda: first.join(GROUP, record=net.folder / "no" / "file"), "cannot write"),
            (lambda: source.send("tv"), "not a multicast group"),
            (lambda: source.send(GROUP, size=10), "size at least 40"),
        ):
            with pytest.raises(InputError, match=message):
                mistake()
        folder = net.folder
    assert not folder.exists()
    with pytest.raises(ObstaError, match="not running"):
        net.flows(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"topology": nx.Graph()}, "no node"),
        ({"hosts": ["hall"]}, "did you mean 'halls'"),
        ({"hosts": "halls"}, "must be a list"),
        ({"settings": {"alfa": 1}}, "did you mean alpha"),
        ({"settings": {"api": "off"}}, "the emulation chooses api"),
        ({"settings": {"alpha": 1}, "controller": "127.0.0.1:6653"}, "takes no settings"),
        ({"datapath": "dpdk"}, "user or kernel"),
        ({"api": "192.0.2.1:80"}, "loopback"),
    ],
)
def test_bad_arguments_are_refused_before_anything_starts(arguments, message):
    with pytest.raises(InputError, match=message):
        Emulation(**{"topology": ROOT / "topologies" / "campus.csv"} | arguments)


def test_picked_nodes_are_reachable_and_repeat_last():
    graph = load_topology("random:4")
    graph.add_node("island")
    source, *nodes = pick_nodes(graph, 5, "s2", seed=3)
    assert (source, set(nodes[:3]), nodes[3:]) == ("s2", {"s1", "s3", "s4"}, nodes[:2])


def test_viewers_can_be_chosen_on_a_graph_of_numbers():
    assert sorted(viewer.node for viewer in choose_viewers(nx.path_graph(4), 0, 3, seed=0)) == [1, 2, 3]


def test_shaping_says_what_it_lacks(ovs, tmp_path, monkeypatch):
    graph = nx.Graph([("s1", "s2")])
    with pytest.raises(InputError, match="no link can be shaped"):
        Emulation(graph, shape=True)
    graph.edges["s1", "s2"]["delay_ms"] = 5
    (tmp_path / "tc").write_text("#!/bin/sh\necho 'Error: Specified qdisc kind is unknown.' >&2; exit 2\n")
    (tmp_path / "tc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(ObstaError, match="this kernel has no netem, which a link's delay needs"):
        Emulation(graph, shape=True).start()
