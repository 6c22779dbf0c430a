"""What a topology file means: its format, its columns, and its first line."""

import json

import networkx as nx
import pytest

from obsta_ryu.datasets import datapath_ids, find_node, load_topology
from obsta_ryu.datasets.builder import MAX_NODES, GraphBuilder
from obsta_ryu.errors import InputError

INET = "4 3\n0\t5\t80\n1\t9\t83\n2\t9\t60\n3\t70\t1\n0\t1\t5\n1\t2\t23\n1\t3\t102\n"
BRITE = (
    "Topology: ( 3 Nodes, 2 Edges )\nModel (2 - RTBarabasi):  3 100 10 1 1 2 5.0 900.0 \n\n"
    "Nodes: (3)\n0 0.00 0.00 1 1 -1 RT_NODE\n1 30.00 40.00 2 2 -1 RT_NODE\n2 30.00 80.00 1 1 -1 RT_NODE\n\n"
    "Edges: (2):\n0 1 0 50.00 0.25 155.00 -1 -1 E_RT U\n1 2 1 40.00 0.50 622.00 -1 -1 E_RT U\n"
)
REPETITA = (
    "NODES 3\nlabel x y\n0_Oslo 10.7 59.9\n1_Bergen 5.3 60.4\n2_Bodo 14.4 67.3\n\n"
    "EDGES 4\nlabel src dest weight bw delay\ne0 0 1 20 2500000 1500\ne1 1 0 20 2500000 1500\n"
    "e2 2 0 70 622080 4200\ne3 0 2 70 622080 4200\n"
)


def links(graph):
    return {"-".join(sorted(ends)): link for *ends, link in graph.edges(data=True)}


def ring(form, **attributes):
    """Two links with these attributes, in a format."""
    graph = nx.Graph([("p", "q", attributes), ("q", "r", attributes)])
    values = [str(value) for value in attributes.values()]
    rows = [["src", "dst", *attributes], ["p", "q", *values], ["q", "r", *values]]
    if form == "gml":
        listed = " ".join(f"{name} {json.dumps(value)}" for name, value in attributes.items())
        nodes = "".join(f'node [ id "{node}" ] ' for node in graph)
        return (
            "graph [ " + nodes + "".join(f'edge [ source "{a}" target "{b}" {listed} ] ' for a, b in graph.edges) + "]"
        )
    return {
        "csv": "\n".join(map(",".join, rows)),
        "columns": "\n".join(map(" ".join, rows)),
        "commented": "# " + "\n".join(map(" ".join, rows)),
        "networkx": "\n".join(nx.generate_edgelist(graph)),
        "graphml": "\n".join(nx.generate_graphml(graph)),
        "json": json.dumps(nx.node_link_data(graph, edges="links")),
    }[form]


FORMS = ["csv", "columns", "commented", "networkx", "graphml", "gml", "json"]


@pytest.mark.parametrize("form", FORMS)
def test_a_number_means_the_same_in_every_format(network, form):
    for attributes, link in [
        ({"cost": 7}, {"weight": 7}),
        ({"Metric": 7}, {"weight": 7}),
        ({"latency": 20}, {"weight": 0.2, "delay_ms": 20}),
        ({"delay": "2s"}, {"weight": 20, "delay_ms": 2000}),
        ({"delay_us": 20_000, "loss_pct": 50}, {"weight": 0.4, "delay_ms": 20}),
        ({"cost": 3, "latency": "5ms", "bw": "2Gbps"}, {"weight": 3, "delay_ms": 5, "capacity_mbps": 2000}),
        ({"weight": 3, "bandwidth_kbps": 500}, {"weight": 3, "capacity_mbps": 0.5}),
    ]:
        assert links(network(ring(form, **attributes))) == {"p-q": link, "q-r": link}


@pytest.mark.parametrize("form", FORMS)
def test_a_number_that_is_not_used_is_named_in_every_format(network, form, caplog):
    graph = network(ring(form, weight=2, cost=9, km=40, bandwidth=100, delay="slow", owner="us"))
    assert links(graph)["p-q"] == {"weight": 2}
    (said,) = caplog.messages
    assert [name for name in ("cost", "km", "bandwidth", "delay", "owner") if repr(name) not in said] == ["owner"]


@pytest.mark.parametrize(
    ("header", "row", "link"),
    [
        ('"Delay, ms",Loss (%)', "45,10", {"weight": 0.5, "delay_ms": 45}),
        ("Latency [µs],Speed (Gbit/s)", "1000,10", {"weight": 0.01, "delay_ms": 1, "capacity_mbps": 10_000}),
        ("delay,delay_ms", "1,30", {"weight": 0.3, "delay_ms": 30}),
    ],
)
def test_units_in_a_header(network, header, row, link):
    assert links(network(f"From,To,{header}\np,q,{row}\n"))["p-q"] == pytest.approx(link)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("source,target,latency\np,q,4\n", "latency is taken as milliseconds"),
        ("source,target,delay_ms,loss\np,q,4,0.5\n", "loss is taken as a fraction"),
        ("source,target,km\np,q,4\n", "'km' is ignored; weights are read from"),
        ("source,target,weight\np,q,4\nq,p,5\n", "line 3: q - p has several weights"),
        ("source,target\np,q\n#q,r\n", "line 3: '#q' is read as a value"),
        ('source,target,note\np,q,"19 inch\nq,r,\nr,s,\n', "line 2: 3 lines are read as one row"),
        ("source;target;cost\np;q;900\nq;r;1.200\n", "line 3: in cost '1.200' the point is taken as a decimal point"),
        ("src dst km\np q 4\n", "'km' is taken as the weight"),
        ("left right\np q\nq r\n", "line 1: 'left right' is taken as a link"),
        ("5 6\n1 2\n2 3\n3 4\n4 5\n", "line 1: '5 6' is taken as a link, since 4 links follow and not 6"),
        ("Oslo 709\nBergen 291\nBodo 291\n", "no node in common"),
    ],
)
def test_what_could_be_meant_otherwise_gives_a_warning(network, caplog, content, warning):
    network(content)
    assert warning in caplog.text


@pytest.mark.parametrize(
    "first", ["3 2\n", "src dst\n", "SOURCE  TARGET\n", "From To\n", "head tail\n", "% 3 2\n", "# from a to b\n", ""]
)
def test_a_header_is_no_link(network, first):
    assert list(links(network(first + "1 2\n1 3\n"))) == ["1-2", "1-3"]


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 3\n3 1\n",
        "90 2\n1 2\n2 3\n",
        "node1 node2\nnode2 node3\nnode3 node4\n",
        "Oslo,+NO1 Bodo,+NO2 2.5\nBodo,+NO2 Alta,+NO3 1\nAlta,+NO3 Oslo,+NO1 4\n",
        "node1\tnode2\nnode2\tnode3\nnode3\tnode4\n",
        "src dst\nsrc p\np dst\n",
        "src\tp\t1\np\tdst\t1\nsrc\tdst\t5\n",
        "hub p\nhub q\nhub r\n",
        "fd00:: fd01::\nfd01:: fd02::\nfd02:: fd00::\n",
    ],
)
def test_a_plain_edge_list_is_read_whole_and_in_silence(network, caplog, content):
    assert (network(content).number_of_edges(), caplog.messages) == (3, [])


def test_inet(network):
    graph = network(INET)
    assert links(graph) == {"0-1": {"weight": 5}, "1-2": {"weight": 23}, "1-3": {"weight": 102}}
    by_distance = links(network(INET, weights="distance"))
    assert by_distance["1-2"]["weight"] / by_distance["0-1"]["weight"] == pytest.approx(23 / 5)
    assert len(links(network("3 2\n0 1 5\n1 2 6\n"))) == 2  # counts above an edge list


@pytest.mark.parametrize("content", [BRITE, BRITE.replace("900.0 \n", "900.0 \0\n"), BRITE.upper()])
def test_brite(network, content):
    assert links(network(content)) == {
        "0-1": {"weight": 0.0025, "delay_ms": 0.25, "capacity_mbps": 155},
        "1-2": {"weight": 0.005, "delay_ms": 0.5, "capacity_mbps": 622},
    }


def test_brite_between_autonomous_systems(network, caplog):
    assert links(network(BRITE.replace(" 0.50 ", " -1.0 "))) == {
        "0-1": {"weight": 50, "delay_ms": 0.25, "capacity_mbps": 155},
        "1-2": {"weight": 40, "capacity_mbps": 622},
    }
    assert "all weigh their length" in caplog.text


@pytest.mark.parametrize("content", [REPETITA, REPETITA.replace(" 3\n", "\n").replace(" 4\n", "\n")])
def test_repetita(network, content, caplog):
    graph = network(content)
    assert links(graph) == {
        "0-1": {"weight": 20, "delay_ms": 1.5, "capacity_mbps": 2500},
        "0-2": {"weight": 70, "delay_ms": 4.2, "capacity_mbps": 622.08},
    }
    assert graph.nodes[find_node(graph, "2_Bodo")] == {"label": "2_Bodo", "longitude": 14.4, "latitude": 67.3}
    assert not caplog.messages


def test_the_links_of_ryus_api(network):
    def port(dpid):
        return {"dpid": f"{dpid:016x}", "port_no": "00000003", "name": f"s{dpid}-eth3"}

    listed = [{"src": port(a), "dst": port(b), "delay_ms": 8} for a, b in ((16, 11), (11, 16), (11, 2))]
    graph = network(json.dumps(listed))
    assert {graph.nodes[node]["label"]: dpid for node, dpid in datapath_ids(graph).items()} == {
        "s2": 2,
        "s11": 11,
        "s16": 16,
    }
    assert list(links(graph).values()) == [{"weight": 0.08, "delay_ms": 8}] * 2


def test_the_labels_that_yed_draws(network, caplog):
    def drawn(kind, text):
        return (
            f'<data key="g"><y:Shape><y:{kind}Label/><y:{kind}Label>{text}<y:Model/></y:{kind}Label></y:Shape></data>'
        )

    nodes = "".join(f'<node id="n{n}">{drawn("Node", name)}</node>' for n, name in enumerate(["s9", "s4"]))
    edge = f'<edge source="n0" target="n1">{drawn("Edge", 12)}</edge>'
    graph = network(f'<graphml xmlns:y="y"><key id="g" yfiles.type="graphics"/><graph>{nodes}{edge}</graph></graphml>')
    assert (find_node(graph, "s4"), datapath_ids(graph)) == ("n1", {"n0": 9, "n1": 4})
    assert "'label' is ignored" in caplog.text


@pytest.mark.parametrize(("kind", "step"), [("pixel", 60), ("pixel", 150), ("geographical", 150)])
def test_pixels_are_not_degrees(network, kind, step):
    points = [(20, 20), (20, 20 + step), (20 + step, 20 + step)]
    nodes = "".join(
        f'<node id="n{n}"><coordinates><x>{x}</x><y>{y}</y></coordinates></node>' for n, (x, y) in enumerate(points)
    )
    listed = "".join(f"<link><source>n{n}</source><target>n{n + 1}</target></link>" for n in (0, 1))
    structure = f'<nodes coordinatesType="{kind}">{nodes}</nodes><links>{listed}</links>'
    graph = network(f"<network><networkStructure>{structure}</networkStructure></network>")
    assert list(links(graph).values()) == [{"weight": 1}] * 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('// ours\nstrict digraph "net" {\n graph [rankdir=LR]\n p -> q\n}\n', "DOT, a format that is not read"),
        ("graph {\n p -- q\n}\n", "DOT, a format that is not read"),
        ("\n".join(nx.generate_gexf(nx.path_graph(2))), "GEXF, a format that is not read"),
        ("# ours\nlinks:\n  - [p, q]\n", "YAML, a format that is not read"),
        ("---\n- p q\n", "YAML, a format that is not read"),
        ("name: ring\nsize: 4\n", "YAML, a format that is not read"),
        ("*Vertices 2\n*Edges\n1 2\n", "NET, a format that is not read"),
        ("# ends number kind\np,q 1 0\nq,r 2 0\n", "first column holds pairs"),
        ("p->q 4\n", "first column holds pairs"),
        ("size = 4\nseed = 2\n", "'=' is no node's name"),
        ("p, q\nq, r\n", "'p,' is no node's name"),
        ("p q {'weight': open}\n", "no dictionary"),
        ("NODES (\n p\n q\n)\nLINKS (\n)\nDEMANDS (\n d ( p q ) 1 2 UNLIMITED\n)\n", "no links: it is a demand matrix"),
        ("<network><networkStructure><nodes><node id='p'/></nodes></networkStructure></network>", "has no links"),
        ("graph [ node [ id 1 ] node [ id 2 ] Edge [ source 1 target 2 ] ]", "lower case"),
        ('[{"dpid": "0000000000000001", "ports": []}]', "/v1.0/topology/links"),
        ('{"obsta_version": 2, "nodes": [], "edges": []}', "has version 2"),
        ("source,target,cost,latency\np,q,1,\nq,r,,5\n", "some links have a cost and some latency"),
        (INET[:-9], "announces 3 links and has 2"),
        (INET[:-5], "line 8: .*cut off"),
        (BRITE[: BRITE.index("1 2 1 40")], "announces 2 links and has 1"),
        (BRITE[: BRITE.index("Edges: (2)")], "lacks its section"),
        (REPETITA[:-12], "line 12: .*cut off"),
        (REPETITA.replace("e3 0 2", "e3 0 3"), "unknown node '3'"),
        ("Nodes: ( 2000000 )\n", "limit of 1,000,000"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_refusal_names_its_cause_and_nothing_else(network, content, cause, caplog):
    with pytest.raises(InputError, match=cause):
        network(content)
    assert not caplog.messages


def test_a_network_without_links_is_not_simulated(obsta, saved):
    status, output, error = obsta("simulate", saved('{"nodes": [{"id": 1}, {"id": 2}], "edges": []}'))
    assert (status, output, "has no links" in error) == (2, "", True)


@pytest.mark.parametrize("empty", ["\n", "\r", " \r\n", ",,\n"])
def test_empty_rows_by_the_hundred_thousand(network, empty):
    """A reader that looks ahead from each of them would take hours."""
    gap = empty * 100_000 + "\n"
    assert links(network(gap.join(["", "source,target,weight", "p,q,3", ""]))) == {"p-q": {"weight": 3}}


def test_too_many_nodes_are_refused_before_a_graph_is_built(network, monkeypatch):
    monkeypatch.delattr(GraphBuilder, "add_link")
    with pytest.raises(InputError, match="limit of 1,000,000"):
        network("".join(f"{n} {n + 1}\n" for n in range(0, MAX_NODES, 2)) + "0 last\n")
    with pytest.raises(InputError, match="limit: 1,000,000 nodes"):
        load_topology(f"ba:{MAX_NODES + 1}")
