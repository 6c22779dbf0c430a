"""The benchmarks run, in their quick forms. No test judges a time."""

import json
import re
import socket

import networkx as nx

from benchmarks import failover, latency, reading, routing, scale, sharing, speed, start, takeover
from benchmarks.load_generator import LoadGenerator
from obsta_ryu.datasets import load_topology
from obsta_ryu.routing import ALGORITHMS
from tests.network.support import aside


def test_scale(capsys, tmp_path):
    scale.main(["random:30,40", "--quick", "--plot", str(tmp_path / "tables.png")])
    results = json.loads(capsys.readouterr().out)
    assert results["load"]["rate_over_spt"] > 0
    assert [row["groups"] for row in results["growth"]] == [0, 10, 100]
    assert [row["changes"] for row in results["endurance"]] == [0, 50, 100, 150]
    assert min(results["failover"]["entries"][-1].values()) > 0
    last = results["tables"][-1]
    assert 10 * scale.SIZE <= last["tree_flows"] < last["hop_by_hop_flows"]
    assert (tmp_path / "tables.png").exists()


def test_the_load_never_undoes_a_change_that_may_still_be_under_way():
    with socket.create_server(("127.0.0.1", 0)) as server:
        generator = LoadGenerator(nx.path_graph(range(1, 16)), server.getsockname()[1])
        group, seen = generator.add_group(scale.SIZE), []
        for _ in range(500):
            generator.change(group, scale.SIZE)
            members = set(generator.receivers[group])
            assert members not in seen[-7:]
            seen.append(members)
        generator.close()


def test_the_load_runs_with_one_switch_to_spare():
    with socket.create_server(("127.0.0.1", 0)) as server:
        generator = LoadGenerator(nx.path_graph(range(1, scale.SIZE + 2)), server.getsockname()[1])
        group, sizes = generator.add_group(scale.SIZE), set()
        for _ in range(100):
            generator.change(group, scale.SIZE)
            sizes.add(len(set(generator.receivers[group])))
        generator.close()
    assert sizes == {scale.SIZE - 1, scale.SIZE, scale.SIZE + 1}


def test_runs_are_merged_into_medians_with_their_spread():
    runs = [{"rows": [{"groups": 10, "rate": rate}]} for rate in (3.0, 1.0, 8.0)]
    assert scale.merged(runs) == {"rows": [{"groups": 10, "rate": "3.000 (1.000 to 8.000)"}]}


def test_routing_needs_no_reference_data(capsys):
    routing.main(["--quick"])
    lines = capsys.readouterr().out.splitlines()
    least = {row[0]: float(row[2].strip("(")) for row in map(str.split, lines[1:6])}
    assert least.keys() == ALGORITHMS.keys()
    assert all(1 <= ratio < 2 for ratio in least.values())
    assert "over rustworkx" in "".join(lines)


@aside
def test_latency(ovs, capsys):
    latency.main(["--join-on", "random:10", "--fail-on", "random:10", "--trials", "2"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[0] for row in rows] == ["join", "outage"]
    assert all(float(row[2]) > 0 for row in rows)


def test_speed(capsys):
    speed.main(["random:30,40", "--quick"])
    rows = {line.split("  ")[0]: re.findall(r"([\d.]+) \(", line) for line in capsys.readouterr().out.splitlines()}
    ours, bare, _ = map(float, rows["messages for each, both ways"])
    assert 0.7 < bare / ours < 1.6  # on so small a network, many of our changes need only one barrier
    assert float(rows["trees that the cut breaks"][0]) > 0


@aside
def test_failover(ovs):
    cuts, entries, others = failover.measure("random:5,7", failover.SwitchesApart, False, streams=3, trials=2)
    gap, _, _, duplicates, failover_groups, _ = failover.figures(cuts, entries, others)
    assert float(gap.split()[0]) > 0
    assert duplicates == 0 < failover_groups


@aside
def test_takeover(ovs, etcd_installed, capsys):
    quick = ["--on", "random:4", "--streams", "2", "--trials", "1", "--algorithm", "spt", "--rest", "0", "--no-lone"]
    takeover.main(quick)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [(row[3], row[-4], row[-1]) for row in rows] == [("SIGKILL", "0", "0"), ("SIGTERM", "0", "0")]


def test_start(ovs, capsys):
    start.main(["--on", "random:5", "--rate", "500", "--trials", "1"])
    assert capsys.readouterr().out.splitlines()[1].split() == ["500", "1", "0", "0"]


def test_a_switch_that_stops_reading_holds_up_no_other():
    """The real process, whose framework blocks when a switch's queue is full."""
    with scale.bench("random:30,70", "spt") as bench:
        generator = bench.generator
        graph = load_topology("random:30,70")
        stalled = generator.switches.pop(int(max(graph, key=graph.degree)[1:]))
        generator.selector.unregister(stalled.connection)
        bench.grow(20)
        bench.saturate(200)
        stalled.connection.settimeout(30)
        while stalled.connection.recv(1 << 16):  # ends only once the controller has closed it
            pass


def test_sharing(capsys):
    sharing.main(["random:15", "--seeds", "1", "--streams", "20", "--slots", "5"])
    rows = {line.rsplit(None, 8)[0]: float(line.split()[-4]) for line in capsys.readouterr().out.splitlines()[1:]}
    assert rows["enough capacity: served"] == 1
    assert (
        rows["fat tree: the same, routed together"] < rows["fat tree: streams on the busiest link, each routed alone"]
    )


def test_reading(capsys):
    reading.main(["--rows", "100", "--rounds", "1"])
    assert len(capsys.readouterr().out.splitlines()) == 1 + len(reading.cases(100))
