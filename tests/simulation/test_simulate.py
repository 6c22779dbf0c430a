import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

from obsta_ryu.datasets import default_source, generate_trace, load_topology
from obsta_ryu.routing import ALGORITHMS, Parameters
from obsta_ryu.simulation import simulate
from obsta_ryu.simulation.bound import lower_bounds
from tests.routing.test_properties import offline_optimum

TOPOLOGIES = Path(__file__).parents[2] / "topologies"
CAMPUS = TOPOLOGIES / "campus.csv"


def test_json_trees_and_plots(obsta, tmp_path):
    trees, flags = tmp_path / "trees.jsonl", ("--trace", TOPOLOGIES / "campus-trace.csv", "--source", "studio")
    results = json.loads(obsta("simulate", CAMPUS, *flags, "--json", "--plot", tmp_path / "costs.svg")[1])
    assert list(results) == list(ALGORITHMS)
    assert list(results["st"]) == ["tree", "branch", "reroute", "total", "seconds_per_slot", "stretch"]
    assert "deposit" in (tmp_path / "costs.svg").read_text()
    assert obsta("simulate", CAMPUS, *flags, "--algorithm", "spt", "--trees", trees)[0] == 0
    first = {"slot": 1, "edges": [["core1", "core2"], ["core2", "labs"], ["labs", "lectures"], ["studio", "core1"]]}
    lines = trees.read_text().splitlines()
    assert (json.loads(lines[0]), len(lines)) == (first, 20)
    assert obsta("topology", "draw", CAMPUS, "-o", tmp_path / "campus.png")[0] == 0
    assert (tmp_path / "campus.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--source", "studoi"), "did you mean 'studio'"),
        (("--alpha", "nan"), "alpha"),
        (("--slots", "0"), "--slots"),
        (("--algorithm", "fast"), "--algorithm"),
        (("--trees", "out.jsonl"), "exactly one --algorithm"),
        (("--algorithm", "spt", "--trees", "missing/out.jsonl"), "cannot write missing/out.jsonl"),
        (("--trace", "missing.csv"), "missing.csv: No such file"),
        (("--group-size", "50"), "more than the 7 nodes"),
        (("--plot", "costs.doc"), ".png"),
    ],
)
def test_bad_usage_is_one_line(obsta, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    status, output, error = obsta("simulate", CAMPUS, *flags)
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert cause in error
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("seed", range(4))
def test_bound_is_below_the_optimum_and_close_to_it(seed):
    graph = load_topology("random:7,11", seed=seed)
    trace = [
        {int(node[1:]) - 1 for node in members} for members in generate_trace(graph, "s1", slots=5, size=4, seed=seed)
    ]
    graph = type(graph)([(int(a[1:]) - 1, int(b[1:]) - 1, link) for a, b, link in graph.edges(data=True)])
    optimum = offline_optimum(graph, list(map(frozenset, trace)), Parameters(alpha=0.3, beta=0))
    assert 0.95 * optimum <= sum(lower_bounds(graph, 0, trace, 0.3)) <= optimum + 1e-6


def test_bound_on_a_reference_workload(obsta, shared):
    folder = shared / "workloads"
    with (folder / "suite.csv").open() as file:
        case = list(csv.DictReader(file))[5]
    flags = ("--trace", folder / case["trace"], "--source", case["source"], "--slots", 195, "--bound", "--json")
    totals = {
        name: each["total"]
        for name, each in json.loads(obsta("simulate", folder / case["topology"], *flags)[1]).items()
    }
    assert 0.999 * float(case["lower_bound"]) <= totals["bound"] == min(totals.values())


def test_results_do_not_depend_on_the_hash_seed():
    command = [
        sys.executable,
        "-m",
        "obsta_ryu",
        "simulate",
        "fattree:6",
        "--weights",
        "hops",
        "--slots",
        "40",
        "--json",
    ]
    runs = [json.loads(subprocess.check_output(["env", f"PYTHONHASHSEED={seed}", *command])) for seed in (1, 2)]
    first, second = ({name: each["total"] for name, each in run.items()} for run in runs)
    assert first == second


def test_empty_slots_and_a_destination_at_the_source():
    graph = load_topology(CAMPUS)
    source = default_source(graph)
    for name in ALGORITHMS:
        assert [slot.costs.total for slot in simulate(graph, source, [set(), {source}, set()], name).slots] == [
            0,
            0.1,
            0,
        ]
