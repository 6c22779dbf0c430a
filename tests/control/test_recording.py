"""A recording and an exported network, from model switches. `tests/network/test_replay.py` has real ones."""

import json
import random
import resource
import signal

import networkx as nx
import pytest

from obsta_ryu.control.operator import views
from obsta_ryu.datasets import load_streams, load_topology, load_trace
from obsta_ryu.datasets.export import export_network
from obsta_ryu.datasets.recording import Recording
from obsta_ryu.errors import InputError
from obsta_ryu.startup.configuration import load_inventory
from tests.model.frames import address
from tests.model.world import GROUP, World, host

OTHER = "239.2.2.2"
ROW = {"slot": 1, "node": "s2", "event": "join", "stream": "tv", "source": "s1", "mbps": None, "priority": 0}
ROW |= {"keep_order": False, "time": 0.0}


def save(world, folder):
    """The files of the network and of the trace."""
    (folder / "net.json").write_text(export_network(views.topology(world.controller)))
    recording = Recording(str(folder / "trace.csv"))
    recording.write([change._asdict() for change in world.controller.recorder.take()])
    return folder / "net.json", recording.path


def as_text(trace):
    return ["".join(sorted(members)).replace("s", "") for members in trace]


@pytest.mark.parametrize("seed", range(3))
def test_a_replay_has_every_set_of_members_for_as_long_as_it_lasted(tmp_path, seed):
    choose, world = random.Random(seed), World(nx.cycle_graph(range(1, 9)), seed, record_trace="on")
    world.stream(host(1), [])
    members, expected = set(), []
    for _ in range(30):
        port, seconds = host(choose.randrange(2, 9)), choose.choice([0.2, 0.2, 3.5])
        (world.leave if port in members else world.join)(port)
        members ^= {port}
        world.run(seconds)
        assert world.reached(host(1)).keys() == members
        expected += [{f"s{each.switch}" for each in members}] * max(int(seconds), 1)
    network, path = save(world, tmp_path)
    replayed = list(load_trace(path, load_topology(network), "s1", slots=len(expected)))
    assert replayed == expected


@pytest.fixture
def evening(tmp_path):
    """A measured stream, and a declared one whose source then moves."""
    settings = {"stream_rates": f"{OTHER}/32=6", "stream_priorities": f"{OTHER}/32=2", "link_capacity": 50}
    world = World(nx.cycle_graph(range(1, 6)), record_trace="on", **settings)
    world.rates[GROUP] = 3
    world.stream(host(1), [host(3), host(3, 2)])
    world.stream(host(2), [host(4)], OTHER)
    world.run(6)
    world.leave(host(3))
    world.join(host(5))
    world.run(2)
    world.set_ports([host(2)], up=False)
    world.run(2)
    world.send(host(5, 2), OTHER, source=address(host(2)))
    world.run(1)
    return save(world, tmp_path)


def test_a_recording_says_what_its_streams_are(evening):
    network, path = evening
    streams = load_streams(path, load_topology(network), path)
    assert [(name.partition("/")[2], *each[:2], each.priority) for name, each in streams.items()] == [
        (GROUP, "s1", pytest.approx(3, rel=0.05), 0),
        (OTHER, "s2", 6, 2),
        (f"{OTHER}@s5", "s5", 6, 2),
    ]
    assert [list(dict.fromkeys(as_text(each.trace))) for each in streams.values()] == [
        ["3", "35"],
        ["4", ""],
        ["", "4"],
    ]


def test_the_command_replays_all_streams_or_one_and_cuts_them_anew(evening, obsta, tmp_path):
    network, path = evening

    def replay(*flags):
        status, output, error = obsta("simulate", network, "--trace", path, "--algorithm", "spt", *flags)
        return output.splitlines()[0] if status == 0 else error

    assert "3 streams, 11 slots" in replay()
    assert "3 streams, 3 slots" in replay("--slot-seconds", 5)
    assert "source s2, 11 slots" in replay("--stream", OTHER)
    assert "not just one of its streams" in replay("--stream", "news")
    assert "is for a single stream" in replay("--bound")
    path.write_text(path.read_text().replace(",1\n", ",2\n"))
    assert "has version 2" in replay()


def test_an_export_gives_the_controller_what_it_had(tmp_path):
    graph = nx.MultiGraph([(7, 300), (7, 300), (300, 2**60)])
    graph.nodes[7].update(name="west", label="Galway", longitude=-9.0, latitude=53.3)
    graph.edges[300, 2**60, 0].update(weight=2.5, delay_ms=4, capacity_mbps=40)
    world = World(graph, branch_costs="300=3")
    (tmp_path / "net.json").write_text(text := export_network(views.topology(world.controller)))
    inventory = load_inventory(tmp_path / "net.json").graph
    assert [
        (dpid, {k: v for k, v in node.items() if k != "dpid"}) for dpid, node in sorted(inventory.nodes.items())
    ] == [
        (7, {"name": "west", "label": "Galway", "longitude": -9.0, "latitude": 53.3}),
        (300, {"name": "s300", "branch_cost": 3}),
        (2**60, {"name": "0x1000000000000000"}),
    ]
    assert inventory.edges[300, 2**60] == {"weight": 2.5, "delay_ms": 4, "capacity_mbps": 40}
    assert nx.node_link_graph(json.loads(text), edges="edges").number_of_edges() == 2


def test_a_link_that_the_file_lacks_is_announced():
    world = World(nx.path_graph([1, 2, 3]))
    assert not world.controller.journal.problems
    world.graph.remove_edge(2, 3)
    world.start_controller()
    world.run(2)
    assert world.controller.journal.problems == {"unlisted": 1}


def test_no_recording_is_overwritten(tmp_path):
    path = tmp_path / "evening.csv"
    assert Recording(str(path)).path == path
    Recording(str(path)).write([ROW])
    before = path.read_text()
    assert (Recording(str(path)).path.name, path.read_text()) == ("evening-2.csv", before)
    with pytest.raises(InputError, match="record_trace: cannot write"):
        Recording(str(path / "inner.csv"))


def test_a_full_disk_ends_the_recording_after_a_whole_row(tmp_path, caplog):
    recording = Recording(str(tmp_path / "evening.csv"))
    recording.write([ROW])
    whole, limits = recording.path.read_text(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) + 10, limits[1]))
    try:
        recording.write([ROW])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    recording.write([ROW])
    assert (recording.path.read_text(), caplog.text.count("forwarding goes on")) == (whole, 1)
