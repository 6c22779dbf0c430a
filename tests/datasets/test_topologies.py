import gzip
import hashlib
import json
import re
from pathlib import Path

import networkx as nx
import pytest

from obsta_ryu.datasets import (
    catalogue,
    datapath_ids,
    default_source,
    find_node,
    generate_trace,
    load_topology,
    positions,
)
from obsta_ryu.datasets import text as text_module
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.routing import ALGORITHMS
from obsta_ryu.simulation import simulate

CLEAN = "source,target,weight\nZürich,b,1.5\nb,c,0.25\n"
EXPECTED = {("Zürich", "b"): 1.5, ("b", "c"): 0.25}
GRAPHML = """<?xml version="1.0" encoding="{}"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="w" for="edge" attr.name="Weight">
<default>1.5</default></key><graph><node id="Zürich"/><node id="b"/><node id="c"/>
<edge source="Zürich" target="b"/>
<edge source="b" target="c"><data key="w"> 0.25 </data></edge></graph></graphml>"""
NODE_LINK = {
    "nodes": [{"id": "Zürich"}, {"id": "b"}, {"id": "c"}],
    "links": [{"source": a, "target": b, "weight": weight} for (a, b), weight in EXPECTED.items()],
}


@pytest.fixture
def load(tmp_path):
    def load(content, name="net.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_topology(tmp_path / name, **options)

    return load


def weights(graph):
    return {tuple(sorted((a, b))): weight for a, b, weight in graph.edges(data="weight")}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("ü", "u\u0308"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        'My network, 2024\n\n"Weight" , TARGET,Source,note\n,,,\n 0.25 ,c, b ,x\n"1.5",b,Zürich,\n\n',
        CLEAN + "c,b,9\nc,c,1\n# the end\n",
        GRAPHML.format("UTF-8"),
        GRAPHML.format("ISO-8859-1").encode("latin-1"),
        GRAPHML.format("UTF-16").encode("utf-16"),
        json.dumps(NODE_LINK),
        'graph [ node [ id "Zürich" ] node [ id "b" ] node [ id "c" ] edge [ source "b" target "c" weight 0.25 ]'
        ' edge [ source "b" target "c" weight 3 ] edge [ source "Zürich" target "b" weight 1.5 ] ]',
    ],
)
def test_the_same_network_however_it_is_saved(load, content):
    graph = load(content)
    assert (list(graph), weights(graph)) == (["Zürich", "b", "c"], EXPECTED)


def test_guesses_give_warnings(load, caplog, monkeypatch):
    content = "source,target\nЮж,hub\nHub,c\n".encode("cp1251")
    load(content)
    assert "line 2: not UTF-8, so read as Windows-1252" in caplog.text
    assert "'hub' and 'Hub' are taken as two nodes" in caplog.text
    monkeypatch.setenv("OBSTA_ENCODING", "cp1251")
    assert "Юж" in load(content)


def test_edge_list(load):
    assert weights(load("# links\nZürich  b 1.5\nb\tc {'weight': 0.25}\n", "net.edges")) == EXPECTED


def test_delay_and_loss(load):
    assert weights(load("source,target,Delay (ms),loss\na,b,45,0.1\nb,c,40,20%\n")) == pytest.approx(
        {("a", "b"): 0.5, ("b", "c"): 0.5}
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "c,d,-1\n", "line 4: weight must be a number of 0 or more"),
        (CLEAN + "c,d,NaN\n", "line 4: weight must be a number"),
        (CLEAN + "c,d,\n", "line 4: some links have a weight and some none"),
        (CLEAN + "c,d", "line 4: fewer cells"),
        (CLEAN + "c,d,1,5\n", "line 4: more cells"),
        ('source,target,weight\na,b,"1,500"\n', "line 2: weight '1,500' is ambiguous"),
        ("source;target;weight\na;b;0,5\nb;c;1.500\n", "line 3: .* both"),
        ("source,target,weigth\na,b,1\n", "line 1: the column 'weigth'"),
        ("source,target,delay_ms,loss\na,b,10,5\n", "line 2: the loss .* fraction"),
        ("a,b,1\n", "line 1: found no header"),
        ("source,target\n", "no nodes"),
        ("", "empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut-off gzip"),
        (GRAPHML.format("UTF-8")[:-20], "line 5: bad or cut-off XML"),
        (GRAPHML.format("UTF-8").replace('target="c"', 'target="x"'), "line 5: .* unknown node 'x'"),
        ('<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><graphml>&c;</graphml>', "entities are not accepted"),
        (json.dumps(NODE_LINK)[:-3], "line 1: bad or cut-off JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("graph [\n node [ id 1 ]\n", "line 3: bad or cut-off GML"),
        ("SECTION Graph\nNodes 3\nEdges 2\nE 1 2 5\n", "line 4: it has 1 of 2 edges"),
        ("SECTION Graph\nNodes 999999999\n", "line 2: more nodes than the limit"),
        ("NODES (\n a ( 1 2 )\n", "line 2: the section NODES is not closed"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_what_is_wrong_is_named(load, content, message):
    with pytest.raises(InputError, match=rf"net\.csv.*{message}"):
        load(content)


def test_size_limit_holds_after_unpacking(load, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        load(gzip.compress(bytes(2 << 20)))


def test_every_network_of_the_zoo(shared):
    paths = sorted((shared / "topologies" / "gml").glob("*.gml"))
    assert len(paths) == 276
    for path in paths:
        content, graph = path.read_text(), load_topology(path)
        links = {frozenset(ends) for ends in re.findall(r"source (\d+)\s+target (\d+)", content)}
        assert len(graph) == len(re.findall(r"^  node \[", content, re.MULTILINE))
        assert set(map(frozenset, graph.edges)) == {link for link in links if len(link) == 2}
        trace = generate_trace(graph, source := default_source(graph), slots=6)
        assert all(simulate(graph, source, trace, name).totals.total > 0 for name in ALGORITHMS)


@pytest.mark.parametrize(("name", "counts"), [("TataNld", (145, 186, 1)), ("UsSignal", (63, 78, 3))])
def test_info_by_name(obsta, shared, monkeypatch, name, counts):
    monkeypatch.setenv("OBSTA_TOPOLOGY_PATH", str(shared / "topologies"))
    facts = json.loads(obsta("topology", "info", name.lower(), "--json")[1])
    assert (facts["nodes"], facts["links"], facts["components"], facts["without_coordinates"]) == (*counts, 2)
    graph = load_topology(name)
    assert len(set(positions(graph)) & set(graph)) == counts[0]
    assert len(nx.get_node_attributes(graph, "label")) == counts[0] - 2  # the Zoo calls the others "None"


def test_sndlib_and_steiner_files(shared, obsta):
    native, xml = (load_topology(shared / "inputs" / f"sndlib-network.{kind}") for kind in ("txt", "xml"))
    capacities = [sorted(mbps for *_, mbps in each.edges(data="capacity_mbps", default=0)) for each in (native, xml)]
    assert capacities == [[0, 40_000, 40_000], [0, 0, 40_000]]
    del native.edges["bb1.bb", "cc1.cc"]["capacity_mbps"]
    assert nx.utils.graphs_equal(native, xml)
    assert native.nodes["bb1.bb"] == {"longitude": 11.0, "latitude": 48.5}
    assert native.number_of_edges() == 3
    output = obsta("simulate", shared / "steiner" / "instance001.gr", "--alpha", 0, "--beta", 0, "--json")[1]
    assert json.loads(output)["obsta+"]["total"] == 503


def test_nodes_by_label_with_a_suggestion():
    graph = load_topology("TataNld")
    assert (len(graph), graph.number_of_edges()) == (143, 181)
    assert find_node(graph, " delhi") == find_node(graph, "46") == "46"
    with pytest.raises(InputError, match="did you mean 'Mumbai'"):
        find_node(graph, "Mumbay")
    graph.nodes["7"]["label"] = "Delhi"
    with pytest.raises(InputError, match="could be any of the nodes 7, 46"):
        find_node(graph, "Delhi")


def test_fetch_from_a_mirror(tmp_path, monkeypatch):
    (tmp_path / "graphml").mkdir()
    monkeypatch.setenv("OBSTA_ZOO_URL", tmp_path.as_uri())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with pytest.raises(InputError, match=r"get .*/UsSignal\.graphml and save it as .*cache"):
        load_topology("UsSignal")
    content = GRAPHML.format("UTF-8").encode()
    (tmp_path / "graphml" / "UsSignal.graphml").write_bytes(content)
    with pytest.raises(ObstaError, match="SHA-256"):
        catalogue.fetch("UsSignal")
    assert not (tmp_path / "cache").exists()
    monkeypatch.setitem(catalogue.SHA256, "UsSignal", hashlib.sha256(content).hexdigest())
    assert weights(load_topology("ussignal")) == EXPECTED
    assert catalogue.available()["UsSignal"].read_bytes() == content


@pytest.mark.parametrize(
    ("recipe", "nodes", "links"),
    [("ba:50", 50, 96), ("fattree:4", 20, 32), ("random:20,40", 20, 40), ("waxman:80", 80, None)],
)
def test_generators(recipe, nodes, links):
    graph = load_topology(recipe, seed=1)
    assert (len(graph), nx.is_connected(graph)) == (nodes, True)
    assert links in (None, graph.number_of_edges())
    assert weights(graph) == weights(load_topology(recipe, seed=1)) != weights(load_topology(recipe, seed=2))
    assert all(0.1 <= weight <= 1 / 0.9 for weight in weights(graph).values())


@pytest.mark.parametrize("recipe", ["ba:", "ba:2", "fattree:3", "random:5,99", "waxman:1,2", "ba:9999999999"])
def test_bad_recipe(recipe):
    with pytest.raises(InputError, match=f"write {recipe.partition(':')[0]}:"):
        load_topology(recipe)


def test_weight_models():
    path = Path(__file__).parents[2] / "topologies" / "diamond.json"
    assert set(weights(load_topology(path, weights="hops")).values()) == {1}
    by_distance = weights(load_topology(path, weights="distance"))
    assert by_distance["s2", "s3"] / by_distance["s1", "s3"] == pytest.approx(2**0.5, rel=1e-3)
    with pytest.raises(InputError, match="no link weights"):
        load_topology("TataNld", weights="file")


@pytest.mark.parametrize(
    ("names", "dpids"), [(["s7", "s2"], [7, 2]), (["3", "5"], [3, 5]), (["0", "1"], [1, 2]), (["n10", "n9"], [2, 1])]
)
def test_datapath_ids(names, dpids):
    assert datapath_ids(nx.path_graph(names)) == dict(zip(names, dpids, strict=True))
