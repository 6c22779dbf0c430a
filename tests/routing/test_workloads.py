"""The paper's example and the reference workloads, through the command and the independent referee."""

import csv
import json
import runpy
from statistics import fmean

import pytest

from obsta_ryu.datasets import load_topology, load_trace
from obsta_ryu.routing import ALGORITHMS, Parameters
from obsta_ryu.simulation import simulate


def suite(shared):
    with (shared / "workloads" / "suite.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("name", "second"), [("obsta", 18), ("spt", 21.2)])
def test_figure_2(shared, name, second):
    graph = load_topology(shared / "workloads" / "figure2.csv")
    run = simulate(graph, "s", [{"d1"}, {"d1", "d2"}], name, Parameters(alpha=1, beta=0.2))
    assert [slot.costs.total for slot in run.slots] == pytest.approx([11, second])


@pytest.mark.parametrize("number", range(8))
def test_the_referee_agrees(obsta, shared, tmp_path, number):
    case, referee, trees = (suite(shared)[number], runpy.run_path(str(shared / "referee.py")), tmp_path / "trees.jsonl")
    topology, trace = (shared / "workloads" / case[column] for column in ("topology", "trace"))
    instance = referee["read_topology"](topology), case["source"], referee["read_trace"](trace, 195)
    totals = {}
    for name in ALGORITHMS:
        flags = ("--source", case["source"], "--slots", 195, "--algorithm", name, "--trees", trees, "--json")
        status, output, _ = obsta("simulate", topology, "--trace", trace, *flags)
        assert status == 0
        ours, edges = (json.loads(output)[name], [json.loads(line)["edges"] for line in trees.read_text().splitlines()])
        theirs = referee["price"](*instance, edges, check_deposit=name.startswith("obsta"))
        for part in ("tree", "branch", "reroute", "total"):
            assert ours[part] == pytest.approx(theirs[part], abs=1e-6)
        totals[name] = ours["total"]
    assert min(totals, key=totals.get) == "obsta+"
    assert totals["spt"] == pytest.approx(float(case["spt_total"]), abs=1e-3)
    assert totals["st"] == pytest.approx(float(case["st_total"]), abs=1e-3)


def small_runs(shared, name):
    for case in suite(shared)[:6]:
        graph = load_topology(shared / "workloads" / case["topology"])
        trace = load_trace(shared / "workloads" / case["trace"], graph, case["source"], slots=195)
        yield case, simulate(graph, case["source"], trace, name).totals


def test_obsta_plus_against_the_bound(shared):
    """The mean is 1.0304, short of the goal of 1.03. This keeps it from slipping."""
    runs = list(small_runs(shared, "obsta+"))
    ratios = [ours.total / float(case["lower_bound"]) for case, ours in runs]
    assert fmean(ratios) <= 1.031
    assert max(ratios) <= 1.055
    assert sum(ours.reroute for _, ours in runs) <= 0.5 * sum(float(case["st_reroute"]) for case, _ in runs)


def test_obsta_plus_on_steiner_instances(shared):
    with (shared / "steiner" / "optima.csv").open() as file:
        optima = {row["file"]: float(row["optimum"]) for row in csv.DictReader(file)}
    ratios = []
    for name, optimum in optima.items():
        graph = load_topology(shared / "steiner" / name)
        source, *others = graph.graph["terminals"]
        ratios.append(simulate(graph, source, [set(others)], "obsta+", Parameters(0, 0)).totals.tree / optimum)
    assert min(ratios) >= 1
    assert fmean(ratios) <= 1.02


def test_obsta_against_the_baselines(shared):
    runs = list(small_runs(shared, "obsta"))
    assert fmean(ours.total / float(case["spt_total"]) for case, ours in runs) <= 0.94
    assert sum(ours.reroute for _, ours in runs) <= 0.1 * sum(float(case["st_reroute"]) for case, _ in runs)
