import json
from pathlib import Path

import pytest

from obsta_ryu.datasets import generate_streams, load_streams, load_topology
from obsta_ryu.errors import InputError

CAMPUS = Path(__file__).parents[2] / "topologies" / "campus.csv"
STREAMS, TRACE = "stream,source,mbps\ntv,studio,4\n", "slot,node,event,stream\n1,halls,join,tv\n"


def read(folder, streams=STREAMS, trace=TRACE, **options):
    (folder / "streams.csv").write_text(streams)
    (folder / "trace.csv").write_text(trace)
    return load_streams(folder / "streams.csv", load_topology(CAMPUS), folder / "trace.csv", **options)


def test_streams_as_a_spreadsheet_saves_them(tmp_path):
    streams = "Channels\nMbps;Stream;Source;Priority;Keep order\n2,5;tv;studio;-1;Yes\n4; radio ;labs;;\n"
    trace = "Stream,Slot,Node,Event\ntv,1,halls,join\ntv,3,halls,leave\nradio,2,halls,join\n"
    assert {
        name: tuple(each._replace(trace=list(each.trace))) for name, each in read(tmp_path, streams, trace).items()
    } == {
        "tv": ("studio", 2.5, [{"halls"}, {"halls"}, set()], -1, True),
        "radio": ("labs", 4, [set(), {"halls"}, {"halls"}], 0, False),
    }
    assert len(read(tmp_path, slots=7)["tv"].trace) == 7


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"streams": "stream,source\ntv,studio\n"}, "streams.csv, line 1: found no header"),
        ({"streams": "stream,source,mbps\n"}, "no rows"),
        ({"streams": STREAMS + "tv,labs,4\n"}, "line 3: the stream 'tv' is declared twice"),
        ({"streams": STREAMS + ",labs,4\n"}, "line 3: a stream has no name"),
        ({"streams": STREAMS + "b,lbas,4\n"}, "line 3: .*did you mean 'labs'"),
        ({"streams": STREAMS + "b,labs,0\n"}, "line 3: mbps must be above 0"),
        ({"streams": STREAMS + "b,labs,4M\n"}, "line 3: mbps must be a number"),
        ({"streams": "stream,source,mbps,priority\ntv,labs,4,1.5\n"}, "line 2: priority must be a whole number"),
        ({"streams": "stream,source,mbps,priority\ntv,labs,4,high\n"}, "line 2: priority must be a number, not"),
        ({"streams": "stream,source,mbps,keep_order\ntv,labs,4,maybe\n"}, "line 2: keep_order must be"),
        ({"trace": "slot,node,event\n1,halls,join\n"}, "trace.csv, line 1: .*slot, node, event, stream"),
        ({"trace": TRACE + "2,labs,join,radio\n"}, "line 3: the file of streams has no stream 'radio'"),
        ({"trace": "slot,node,event,stream\n"}, "no rows"),
    ],
)
def test_bad_files(files, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, **files)


def test_more_generated_streams_add_to_the_same_ones():
    few, many = (generate_streams(load_topology(CAMPUS), count, slots=9, seed=4) for count in (3, 5))
    assert few.items() <= many.items()


def test_capacities_and_delays_of_topologies(tmp_path, caplog):
    def links(text, name="net.csv"):
        (tmp_path / name).write_text(text)
        return [link for *_, link in load_topology(tmp_path / name, weights="hops").edges(data=True)]

    assert links("source,target,Capacity (Mbps),delay_ms\na,b,10,5\nb,c,,7\nb,a,99,6\n") == [
        {"weight": 1, "capacity_mbps": 10, "delay_ms": 5},
        {"weight": 1, "delay_ms": 7},
    ]
    parallel = "".join(f"edge [ source 0 target 1 LinkSpeedRaw {bits}.0 ]" for bits in (2_000_000, 155_000_000, 0))
    assert links(f"graph [ node [ id 0 ] node [ id 1 ] {parallel} ]") == [{"weight": 1, "capacity_mbps": 155}]
    sndlib = (
        "NODES (\na\nb\nc\n)\nLINKS (\nx ( a b ) 9920 0 0 0 ( 40000 1 )\ny ( b c ) 0 0 0 0 ( 155 900 622 1000 )\n)\n"
    )
    assert [link["capacity_mbps"] for link in links(sndlib)] == [9920, 622]
    assert links("source,target,bandwidth\na,b,10\n") == [{"weight": 1}]
    assert "the column 'bandwidth' is ignored" in caplog.text
    for cell in ("0", "-1", "10G"):
        with pytest.raises(InputError, match=r"line 2: .*capacity_mbps"):
            links(f"source,target,capacity_mbps\na,b,{cell}\n")


def test_the_command(obsta, tmp_path, caplog):
    files = "--streams", CAMPUS.with_stem("campus-streams"), "--trace", CAMPUS.with_stem("campus-streams-trace")
    ample, short = (json.loads(obsta("simulate", CAMPUS, *files, "--capacity", c, "--json")[1]) for c in (100, 10))
    assert (ample["obsta"]["served"], ample["obsta"]["peak_load"]) == (1, 20)
    assert short["obsta"]["served"] < short["obsta"]["served_top_priority"] == 1
    assert "100.00%" in obsta("simulate", CAMPUS, *files[:2], "--slots", 5)[1]
    for flags, cause in (((*files, "--bound"), "--bound is for a single"), (("--capacity", 5), "needs --streams")):
        status, _, error = obsta("simulate", CAMPUS, *flags)
        assert (status, cause in error) == (2, True)
    assert obsta("simulate", CAMPUS, *files[2:])[0] == 0
    assert "all its rows are taken as those of one" in caplog.text
    stretch = [
        json.loads(obsta("simulate", "ba:200", "--slots", 30, "--json", *flags)[1])
        for flags in ((), ("--max-stretch", 1.2))
    ]
    assert max(each["stretch"] for each in stretch[1].values()) <= 1.2 < stretch[0]["obsta"]["stretch"]
