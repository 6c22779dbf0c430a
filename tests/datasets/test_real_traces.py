"""Logs of viewers and months of demands, placed on a network."""

import itertools
import json
import logging
import os
import subprocess
import sys
import tarfile
from statistics import fmean

import networkx as nx
import pytest

from obsta_ryu.datasets import default_source, demands, load_topology, load_trace
from obsta_ryu.errors import InputError

GRAPH = nx.path_graph("sabc")
nx.set_node_attributes(GRAPH, {"a": "Arklow", "c": "Cork"}, "label")


def as_text(trace):
    return ["".join(sorted(members)) for members in trace]


@pytest.fixture
def load(saved):
    return lambda content, **options: as_text(load_trace(saved(content, "log.csv"), GRAPH, "s", **options))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("user_id,City,Start time,End time\n1,Arklow,0,120\n2,cork,60,180\n3,Cork,70,80\n", None),
        ("site;From;To\nArklow;20:00;20:02\nCork;20:01;20:03\n", None),
        ("city,timestamp,duration\nArklow,2025-03-01 20:00:00,0:02:00\nCork,2025-03-01 20:01:00,2 min\n", None),
        ("city,start,end\nArklow,2025/3/1 9:00,1.3.2025 09:02\nCork,01.03.2025 9:01:00,2025-03-01t09:03\n", None),
        ("city,start,Duration (min)\nArklow,0,2\nCork,60,2\n", None),
        ("node,start,end\nArklow,1740859200000,1740859320000\nCork,1740859260000,1740859380000\n", None),
        ("node,start,end\nArklow,45717.833333,45717.834722\nCork,45717.834028,45717.835417\n", None),
        ("node,start,duration_s\nArklow,45717.833333,120\nCork,45717.834028,120\n", None),
        ("node,start_s,end_s\nArklow,45717.5,45837.5\nCork,45777.5,45897.5\n", None),
        ("node,start,end\nArklow,45717.5,45837.5\nCork,45777.5,45897.5\n", None),
        (
            "Ort;Beginn;Dauer in Minutes;end\nArklow;0;2,0;9\nCork;60;2;9\n",
            {"node": "ort", "start": "Beginn", "duration": "Dauer in minutes"},
        ),
    ],
)
def test_the_same_evening_however_it_is_logged(load, content, columns):
    assert load(content, slot_seconds=60, columns=columns) == ["a", "ac", "c"]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("node,start,end\na,45000.25,45000.5\n", "a spreadsheet's dates"),
        ("node,start,end\na,0.25,0.5\n", "less than one slot"),
        ("node,start,duration\na,0,900\n", "durations are taken as seconds"),
        ("node,start,end,channel\na,0,900,news\n", "the column 'channel' is ignored"),
    ],
)
def test_what_is_assumed_of_a_log_is_said(load, caplog, content, said):
    load(content, slot_seconds=600)
    assert said in caplog.text


@pytest.mark.parametrize("column", ["node", "viewer", "city"])
def test_viewers_are_placed_by_the_seed_and_share_nodes(load, caplog, column):
    content = f"{column},start,end\n" + "".join(f"guest-{n},{n},{n + 1}\n" for n in range(6))
    placed = [load(content, slots=6, seed=seed) for seed in range(8)]
    assert all(sorted(each) == list("aabbcc") for each in placed)
    assert len(set(map(tuple, placed))) > 2
    assert load(content, slots=6, seed=3) == placed[3]
    assert "6 of the 6 that it names, such as 'guest-0', are placed on nodes at random" in caplog.text


def test_a_viewers_id_is_no_nodes_name(load):
    assert {load("viewer,start,end\na,0,1\n", slots=1, seed=seed)[0] for seed in range(20)} == set("abc")


def test_cities_that_the_network_lacks(load):
    content = "city,start,end\nCork,0,1\nYork Minster,1,2\nYORK MINSTER,2,3\n"
    with pytest.raises(InputError, match=r"line 3: there is no node 'York Minster'.*--placement names"):
        load(content)
    placed = {tuple(load(content, slots=3, placement="names", seed=seed)) for seed in range(20)}
    assert placed == {("c", node, node) for node in "abc"}


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("node,start,end\nCorck,0,1\n", {}, "did you mean 'Cork'"),
        ("node,start,end\n,0,1\n", {}, "line 2: the node is missing"),
        ("node,start,duration\na,0,12:30\n", {}, "hours or in minutes"),
        ("node,start,duration\na,0,-5\n", {}, "line 2: duration must be a number of 0 or more"),
        ("node,start,end\na,23:30,00:15\n", {}, "past midnight"),
        ("who,when,till\na,0,1\n", {}, "--columns"),
        ("who,when,till\na,0,1\n", {"columns": {"node": "who", "start": "whence"}}, "no header with 'who', 'whence'"),
        ("who,when,till\na,0,1\n", {"columns": {"person": "who"}}, "'person' is none of"),
        ("node,start,end\na,0,1\n", {"day": "2020-01-01"}, "--day is not for a trace of sessions"),
        ("node,start,end\na,0,1\n", {"placement": "near"}, "placement must be one of"),
        ("slot,node,event\n1,a,join\n", {"placement": "random"}, "not for events"),
        ("slot,node,event\n1,a,join\n", {"slot_seconds": 5}, "the column time"),
        ("<network><demands/></network>", {}, "a folder or an archive"),
        ("?SNDlib native format\nNODES (\n)\n", {}, "a folder or an archive"),
    ],
)
def test_what_is_wrong_is_named(load, content, options, cause):
    with pytest.raises(InputError, match=cause):
        load(content, **options)


def matrix(values):
    rows = "".join(f" d ( x {node} ) 1 {value} UNLIMITED\n" for node, value in values.items())
    return "NODES (\n" + "".join(f" {node}\n" for node in values) + f")\nDEMANDS (\n{rows})\n"


@pytest.fixture
def months(saved):
    """Each day has a quiet and a busy half, and the second day is busier. The folders' names are not in order."""
    for name, value in {
        "may/tm-5min-20050531-0000": 2,
        "may/tm-5min-20050531-1200": 4,
        "june/tm-5min-20050601-0000": 90,
        "june/tm-5min-20050601-1200": 70,
    }.items():
        saved("", "months/.keep")
        folder = saved(matrix({"a": value, "b": 1}), f"months/{name}.txt").parents[1]
    return folder


def test_a_day_is_chosen_and_what_was_read_is_said(months, caplog, tmp_path):
    caplog.set_level(logging.INFO, "obsta")
    with tarfile.open(tmp_path / "months.tgz", "w:gz") as tar:
        tar.add(months, "2019-01-01-download")
    for path in (months, tmp_path / "months.tgz"):
        caplog.clear()
        assert as_text(load_trace(path, GRAPH, "s", slots=4)) == ["", "", "a", "a"]
        assert as_text(load_trace(path, GRAPH, "s", slots=2, day="2005-05-31")) == ["", "a"]
        assert as_text(load_trace(path, GRAPH, "s", slots=2, day="20050601")) == ["a", ""]
        assert [message.partition(": ")[2] for message in caplog.messages[:2]] == [
            "read 4 matrices with 2 nodes, of 2 days from 2005-05-31 to 2005-06-01, as 4 slots; --day chooses one day",
            "read 2 matrices with 2 nodes, of 2005-05-31, as 2 slots",
        ]
    for day, cause in (("2005-06-02", "no matrix is of 2005-06-02; it has 4, of 2 days"), ("1/6/05", "YYYY-MM-DD")):
        with pytest.raises(InputError, match=cause):
            load_trace(months, GRAPH, "s", day=day)


def test_a_day_is_found_among_more_matrices_than_can_be_read(months, monkeypatch):
    monkeypatch.setattr(demands, "MAX_FILES", 3)
    with pytest.raises(InputError, match=r"from 2005-05-31 to 2005-06-01, are beyond the limit.*--day"):
        load_trace(months, GRAPH, "s")
    assert len(load_trace(months, GRAPH, "s", day="2005-06-01")) == 195


@pytest.fixture
def foreign(saved):
    """Twelve nodes of another network, of which every other one is busy in turn."""
    for turn in (0, 1):
        folder = saved(matrix({f"pop{n}": (n + turn) % 2 for n in range(12)}), f"foreign/{turn}.txt").parent
    return folder


def test_seeded_placement_spreads_the_receivers_as_the_networks_nodes_are(foreign):
    graph = load_topology("TataNld")
    hops = dict(nx.all_pairs_shortest_path_length(graph))

    def apart(nodes):
        return fmean(hops[a][b] for a, b in itertools.combinations(nodes, 2))

    def receivers(**options):
        return set().union(*load_trace(foreign, graph, default_source(graph), slots=2, **options))

    drawn = [receivers(seed=seed) for seed in range(30)]
    assert ({len(each) for each in drawn}, len(set(map(frozenset, drawn)))) == ({12}, 30)
    assert fmean(map(apart, drawn)) == pytest.approx(apart(graph), rel=0.1)
    assert receivers(placement="order", seed=1) == receivers(placement="order") == set(list(graph)[:12])


@pytest.mark.slow
def test_each_sample_is_placed_anew_and_the_last_releases_samples_are_kept_apart(obsta, foreign, release, tmp_path):
    folder = tmp_path / "out"
    words = ["experiment", "--study", "real", "--topology", "Abilene", "--trace", foreign, "--samples", "2"]
    words += ["--jobs", "1", "--output", folder]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-m", "obsta_ryu", *words], cwd=release, env=environment, check=True)

    def stored():
        return [json.loads(line) for line in (folder / "samples.jsonl").read_text().split("\n") if line]

    old, means = stored(), (folder / "over-time.csv").read_text()
    assert obsta(*words)[0] == 0
    assert (stored()[:2], len(stored())) == (old, 4)
    assert (folder / "over-time.csv").read_text() != means
    assert obsta(*words, "--placement", "order")[0] == 0
    assert (len(stored()), (folder / "over-time.csv").read_text()) == (4, means)


def test_the_flags(obsta, saved, foreign):
    def total(*flags):
        status, output, error = obsta("simulate", "TataNld", "--algorithm", "spt", "--slots", 2, "--json", *flags)
        return json.loads(output)["spt"]["total"] if status == 0 else error

    assert total("--trace", foreign) != total("--trace", foreign, "--seed", 1)
    assert len({total("--trace", foreign, "--seed", seed, "--placement", "order") for seed in (0, 1)}) == 1
    log = saved("Stadt,Anfang,Ende\nMumbai,0,9\n")
    assert total("--trace", log, "--columns", "node=Stadt, start=Anfang, end=Ende") > 0
    assert "must be like" in total("--trace", log, "--columns", "Stadt")
    assert "--day needs a --trace" in total("--day", "2005-06-01")
