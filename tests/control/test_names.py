"""What a switch is called, and what it answers to."""

import json

import pytest

from obsta_ryu.control.atlas import Atlas
from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.topology import GraphTopo
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.startup.configuration import load_atlas


@pytest.mark.parametrize("topology", ["TataNld", "topologies/campus.csv", "random:8"])
def test_titles_start_with_the_names_in_mininet_and_old_names_keep_their_meaning(topology, monkeypatch, request):
    monkeypatch.chdir(request.config.rootpath)
    atlas, topo = load_atlas(topology), GraphTopo(load_topology(topology))
    for node, dpid in topo.dpids.items():
        title = atlas.switch_title(dpid)
        assert title.split()[0] == topo.switch_names[node]
        assert atlas.find(node) == atlas.find(title) == atlas.find(topo.switch_names[node]) == dpid
        assert atlas.name(dpid) == node


def test_labels():
    atlas = load_atlas("TataNld")
    delhi = atlas.find("Delhi")
    assert (atlas.switch_title(delhi), atlas.short_port_title(Port(delhi, 1))) == ("s47 (Delhi)", "s47:1 (Delhi)")
    assert atlas.find("46") == delhi


def test_an_id_in_the_file_wins_over_the_same_name_in_mininet(tmp_path):
    nodes = [{"id": "s0", "dpid": 1}, {"id": "s1", "dpid": 2}]
    (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "links": [{"source": "s0", "target": "s1"}]}))
    atlas = load_atlas(str(tmp_path / "net.json"))
    assert [atlas.switch_title(dpid) for dpid in (1, 2)] == ["s1 (s0)", "s2 (s1)"]
    assert [atlas.find(text) for text in ("s1", "s1 (s0)", "s2")] == [2, 1, 2]


def test_names_that_the_switches_give():
    atlas = Atlas()
    atlas.connected = {1: "leaf1", 2: None, 0xABCDE: "s3", 4: "s2", 5: "twin", 6: "twin"}
    assert [atlas.switch_title(dpid) for dpid in (1, 2, 0xABCDE)] == ["leaf1", "s2", "s3"]
    assert [atlas.find(text) for text in ("leaf1", "s1", "s2", "s3")] == [1, 1, 2, 0xABCDE]
    with pytest.raises(InputError, match="2 switches are called 'twin'"):
        atlas.find("twin")
