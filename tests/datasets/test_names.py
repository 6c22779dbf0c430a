"""Which node a name means, and which switch a node is."""

import json

import networkx as nx
import pytest

from obsta_ryu.datasets import datapath_ids, find_node
from obsta_ryu.datasets.switches import number_switches, pick_nodes
from obsta_ryu.emulation.topology import GraphTopo, find_switch
from obsta_ryu.errors import InputError
from obsta_ryu.startup.configuration import Configuration, load_inventory

MININET = "source,target,weight\nh1,s4,1\ns4,s12,2\ns12,s3,9\ns3,h2,1\n"


def labelled(labels, **attributes):
    nodes = [{"id": n, "label": label} | {k: v[n] for k, v in attributes.items()} for n, label in enumerate(labels)]
    return json.dumps({"nodes": nodes, "edges": [{"source": n, "target": n + 1} for n in range(len(labels) - 1)]})


def test_gml_as_networkx_writes_it_costs_what_its_csv_does(obsta, saved):
    graph = nx.Graph([(1, 2, {"weight": 3}), (2, 3, {"weight": 40}), (3, 4, {"weight": 500})])
    trace = saved("slot,node,event\n1,3,join\n", "trace.csv")
    for content in ("\n".join(nx.generate_gml(graph)), "1 2 3\n2 3 40\n3 4 500\n"):
        output = obsta("simulate", saved(content), "--source", 2, "--trace", trace, "--json")[1]
        assert json.loads(output)["obsta"]["tree"] == 40


def test_a_name_that_is_one_nodes_id_and_anothers_label_gives_a_warning(network, caplog):
    graph = network(labelled(["Oslo", "0", "2"]))
    assert (find_node(graph, "2"), caplog.messages) == ("2", [])
    assert find_node(graph, "0") == "0"
    assert "'0' is one node's id and the label of node 1" in caplog.text
    few = network('graph [ node [ id 0 label "Oslo" ] node [ id 1 label "0" ] node [ id 2 label "Alta" ] ]')
    assert list(few) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("dpids", "warning"),
    [
        ({"s7": 7, "S2": 2}, None),
        ({"000000000000001f": 31, "0000000000000010": 16}, None),
        ({"00:00:00:00:00:00:01:0A": 266, "of:0000000000000011": 17, "openflow:11": 11, "0x20": 32}, None),
        ({"7": 7, "1000000000000001": 10**15 + 1}, None),
        ({"1000000000000001": 2**60 + 1, "1000000000000002": 2**60 + 2}, "hexadecimal"),
        ({"s0": 0, "s1": 1, "s2": 2}, "'s0' has the datapath id 0"),
        ({"s5": 5, "core": 6, "s1": 1}, "1 of its 3 switches are guessed: 'core' is 6"),
        ({"s1": 2, "s01": 3}, "guessed"),
        ({"0": 1, "1": 2}, "'0' is 1, '1' is 2"),
        ({"h1": 1, "h2": 2, "hub": 3}, "guessed"),
    ],
)
def test_datapath_ids_from_names(dpids, warning):
    found = number_switches(nx.path_graph(dpids))
    assert found.dpids == dpids
    assert found.warning is None if warning is None else warning in found.warning


@pytest.mark.parametrize(
    ("content", "dpids"),
    [
        (labelled(["s8", "s2", "h1"]), [8, 2]),
        (labelled(["30", "10"]), [30, 10]),
        (labelled(["s8", "Oslo", "Alta"]), [1, 2, 3]),
        (labelled("ab", dpid=["0000000000000010", "00000000000000FF"]), [16, 255]),
        (labelled("ab", dpid=[10**15, 10**15 + 1]), [10**15, 10**15 + 1]),
        (labelled(["a", "h1"], datapath_id=["12", None]), [12]),
    ],
)
def test_datapath_ids_from_labels_and_attributes(network, content, dpids):
    assert list(datapath_ids(network(content)).values()) == dpids


def test_a_node_without_its_dpid_is_refused(network):
    with pytest.raises(InputError, match="node '1' needs a dpid"):
        datapath_ids(network(labelled("ab", dpid=[1, None])))


def test_hosts_are_not_switches(saved, network, caplog, obsta):
    inventory = load_inventory(saved(MININET))
    assert ({(*sorted(ends), w) for *ends, w in inventory.graph.edges(data="weight")}, caplog.messages) == (
        {(4, 12, 2), (3, 12, 9)},
        [],
    )
    graph = network(MININET)
    assert (GraphTopo(graph).switches(), GraphTopo(graph, ["h2"]).hosts()) == (["s3", "s4", "s12"], ["h3"])
    assert find_switch(graph, "h1") == "s4"
    assert sorted(pick_nodes(graph, 2, "h1")) == ["s12", "s3", "s4"]
    trace = saved("slot,node,event\n1,h2,join\n", "trace.csv")
    output = obsta("simulate", saved(MININET), "--source", "h1", "--trace", trace, "--json")[1]
    assert json.loads(output)["spt"]["tree"] == 13


def test_the_emulation_gives_s0_an_id_that_open_vswitch_takes():
    assert GraphTopo(nx.path_graph(["s0", "s1", "s2"])).dpids == {"s0": 3, "s1": 1, "s2": 2}


def test_the_controller_says_what_it_guesses(saved, caplog):
    topology = str(saved(labelled(["Oslo", "Bodo", "Alta"])))
    controller = Configuration.read(
        flags={"topology": topology, "branch_costs": "1=5, Alta=6, 0000000000000001=7"}
    ).make_controller()
    assert [controller.topology.branch_cost(dpid) for dpid in (1, 2, 3)] == [7, 5, 6]
    guess, name = caplog.messages
    assert "guessed: '0' is 1" in guess
    assert name == "branch_costs: '1' is taken as s2 (Bodo); write 0x1 for s1 (Oslo)"


def test_a_switch_that_the_file_lacks_takes_no_name_of_the_files(saved):
    inventory = load_inventory(saved('{"nodes": [{"id": "s5", "dpid": 7}], "edges": []}'))
    assert [inventory.name(dpid) for dpid in (7, 5, 6)] == ["s5", "0x0000000000000005", "s6"]
