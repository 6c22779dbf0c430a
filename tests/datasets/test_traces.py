import io
import tarfile
import zipfile

import networkx as nx
import pytest

from obsta_ryu.datasets import demands, generate_trace, load_topology, load_trace
from obsta_ryu.datasets.trace_generators import PATTERNS
from obsta_ryu.errors import InputError

GRAPH = nx.path_graph("sabc")
GRAPH.add_node("island")
GRAPH.nodes["c"]["label"] = "Cork"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "trace.csv").write_text(content)
        return as_text(load_trace(tmp_path / "trace.csv", GRAPH, "s", **options))

    return load


def as_text(trace):
    return ["".join(sorted(members)) for members in trace]


@pytest.mark.parametrize(
    "content",
    [
        "slot,node,event\n1,a,join\n2,b,join\n2,b,leave\n2,c,join\n4,a,leave\n",
        "slot,node,event\n4,a,leave\n2,b,leave\n2,c,join\n1,a,join\n2,b,join\n",
        "Viewers\n\nEvent;Slot;Node\n JOIN ;1;A\njoin;2,0;Cork\njoin;3;c\n;;\nleave;3;b\nLeave;4;a\n",
    ],
)
def test_events(load, content):
    assert load(content) == ["a", "ac", "ac", "c"]
    assert load(content, slots=5) == ["a", "ac", "ac", "c", "c"]
    assert load(content, slots=2) == ["a", "ac"]


@pytest.mark.parametrize(
    "rows",
    [
        "a,100,120\nb,115,140\na,105,110\nc,130,\n",
        "c,2024-05-01T10:00:30Z,\na,2024-05-01T12:00:00+02:00,2024-05-01 10:00:20Z\n"
        "b,2024-05-01T10:00:15Z,2024-05-01T10:00:40Z\n",
        "a,9:00,9:00:20\nb,9:00:15,9:00:40\nc,9:00:30,\n",
    ],
)
def test_sessions(load, rows):
    content = "node,start,end\n" + rows
    assert load(content, slot_seconds=10) == load(content, slots=4) == ["a", "ab", "b", "bc"]
    assert load(content, slot_events=2) == ["ab", "bc", "c"]
    assert len(load(content)) == 195


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("slot,node,event\n1,Corck,join\n", "line 2: there is no node 'Corck': did you mean 'Cork'"),
        ("slot,node,event\n1,island,join\n", "line 2: 'island' cannot be reached"),
        ("slot,node,event\n0,a,join\n", "line 2: slot must be a whole number from 1"),
        ("slot;node;event\n1.000;a;join\n", "line 2: slot must be a whole number from 1"),
        ("slot,node,event\n1e12,a,join\n", "line 2: slot must be a whole number from 1"),
        ("slot,node,event\n1,a,jo", "line 2: event must be join or leave"),
        ("slot,node,event\n", "no rows"),
        ("node,start,end\na,5,4\n", "line 2: the session ends before"),
        ("node,start,end\na,01/02/2024 10:00,\n", "line 2: write start .* YYYY-MM-DD"),
        ("node,start,end\na,5,2024-01-01\n", "line 2: the file mixes"),
        ("time,who\n", "line 1: found no header"),
    ],
)
def test_what_is_wrong_is_named(load, content, message):
    with pytest.raises(InputError, match=rf"trace\.csv.*{message}"):
        load(content)


def matrix(one, other, to_one, to_other):
    rows = "".join(
        f" d{to} ( x {to} ) 1 {value} UNLIMITED\n" for to, value in ((one, to_one), (other, to_other)) if value
    )
    return f"?SNDlib native format\nNODES (\n {one} ( 0 0 )\n {other} ( 1 1 )\n)\nLINKS (\n)\nDEMANDS (\n{rows})\n"


def day(one="a", other="b"):
    return {f"day/m-{n}.txt": matrix(one, other, *values) for n, values in ((10, (0, 9)), (1, (5, 0)), (2, (4, 6)))}


def test_demand_matrices_as_a_folder_or_an_archive(tmp_path):
    (tmp_path / "day").mkdir()
    with zipfile.ZipFile(tmp_path / "day.zip", "w") as zipped, tarfile.open(tmp_path / "day.tgz", "w:gz") as tar:
        for name, content in day().items():
            (tmp_path / name).write_text(content)
            zipped.writestr(name, content)
            tar.add(tmp_path / name, name)
    for name in ("day", "day.zip", "day.tgz"):
        assert as_text(load_trace(tmp_path / name, GRAPH, "s")) == ["a"] * 65 + ["ab"] * 65 + ["b"] * 65
    for name, content in day("y2", "y10").items():
        (tmp_path / name).write_text(content)
    assert as_text(load_trace(tmp_path / "day", GRAPH, "s", slots=3, placement="order")) == ["a", "ab", "b"]


def test_archive_limits_and_damage(tmp_path):
    member = tarfile.TarInfo("huge.txt")
    member.size = demands.MAX_BYTES + 1
    (tmp_path / "bomb.tar").write_bytes(member.tobuf() + bytes(1024))
    with pytest.raises(InputError, match="beyond the limit"):
        load_trace(tmp_path / "bomb.tar", GRAPH, "s")
    whole = io.BytesIO()
    with zipfile.ZipFile(whole, "w") as zipped:
        zipped.writestr("a.txt", matrix("a", "b", 1, 2))
    (tmp_path / "cut.zip").write_bytes(whole.getvalue()[:-30])
    with pytest.raises(InputError, match="cannot be read as an archive"):
        load_trace(tmp_path / "cut.zip", GRAPH, "s")


@pytest.mark.parametrize(
    ("pattern", "sizes"),
    [("grow", [5, 10, 20]), ("churn", [20, 20, 20]), ("flash", [3, 20, 5]), ("daily", [12, 20, 4])],
)
def test_generated_patterns(pattern, sizes):
    assert pattern in PATTERNS
    graph = load_topology("ba:100")
    sets = list(generate_trace(graph, "s1", pattern, slots=100, size=20))
    assert [len(sets[slot - 1]) for slot in (25, 50, 100)] == pytest.approx(sizes, abs=1)
    assert sets == list(generate_trace(graph, "s1", pattern, slots=100, size=20))
    assert sets != list(generate_trace(graph, "s1", pattern, slots=100, size=20, seed=1))


@pytest.mark.parametrize(("size", "audience"), [(10, 20), (60, 99)])
def test_an_audience_is_twice_the_group_or_everybody(size, audience):
    sets = generate_trace(load_topology("ba:100"), "s1", "audience", size=size)
    assert audience - 2 <= len(set().union(*sets)) <= audience
