"""What a switch is called, and what it answers to."""

import json

import pytest

from obsta_ryu.control.inventory import Inventory
from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.topology import GraphTopo
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.startup.configuration import load_inventory


@pytest.mark.parametrize("topology", ["TataNld", "topologies/campus.csv", "random:8"])
def test_titles_start_with_the_names_in_mininet_and_old_names_keep_their_meaning(topology, monkeypatch, request):
    monkeypatch.chdir(request.config.rootpath)
    inventory, topo = load_inventory(topology), GraphTopo(load_topology(topology))
    for node, dpid in topo.dpids.items():
        title = inventory.switch_title(dpid)
        assert title.split()[0] == topo.switch_names[node]
        assert inventory.find(node) == inventory.find(title) == inventory.find(topo.switch_names[node]) == dpid
        assert inventory.name(dpid) == node


def test_labels():
    inventory = load_inventory("TataNld")
    delhi = inventory.find("Delhi")
    assert (inventory.switch_title(delhi), inventory.short_port_title(Port(delhi, 1))) == (
        "s47 (Delhi)",
        "s47:1 (Delhi)",
    )
    assert inventory.find("46") == delhi


def test_an_id_in_the_file_wins_over_the_same_name_in_mininet(tmp_path):
    nodes = [{"id": "s0", "dpid": 1}, {"id": "s1", "dpid": 2}]
    (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "links": [{"source": "s0", "target": "s1"}]}))
    inventory = load_inventory(str(tmp_path / "net.json"))
    assert [inventory.switch_title(dpid) for dpid in (1, 2)] == ["s1 (s0)", "s2 (s1)"]
    assert [inventory.find(text) for text in ("s1", "s1 (s0)", "s2")] == [2, 1, 2]


def test_names_that_the_switches_give():
    inventory = Inventory()
    inventory.connected = {1: "leaf1", 2: None, 0xABCDE: "s3", 4: "s2", 5: "twin", 6: "twin"}
    assert [inventory.switch_title(dpid) for dpid in (1, 2, 0xABCDE)] == ["leaf1", "s2", "s3"]
    assert [inventory.find(text) for text in ("leaf1", "s1", "s2", "s3")] == [1, 1, 2, 0xABCDE]
    with pytest.raises(InputError, match="2 switches are called 'twin'"):
        inventory.find("twin")
