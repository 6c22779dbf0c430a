"""The commands that set overrides, and what a standby answers, on the model network."""

import dataclasses

import pytest

from obsta_ryu.control.cluster_status import ClusterStatus, Peer, Term
from obsta_ryu.control.operator import overrides
from obsta_ryu.errors import UnavailableError
from obsta_ryu.web.api import make_app
from obsta_ryu.web.server import serve
from tests.model.world import GROUP, World, host, ring
from tests.web.backing import backing

PEERS = Peer("east", "east:8653", 5, "0.1.0", leads=True), Peer("west", "west:8653", 4, "0.1.0")


@pytest.fixture
def start(obsta, tmp_path, monkeypatch):
    monkeypatch.setenv("OBSTA_API_TOKEN", "secret")

    def start(name="api", commit=lambda changes: None, **settings):
        world = World(ring(5), api=f"unix:{tmp_path}/{name}", api_token="secret", drain_time=0.05, **settings)
        world.stream(host(1), [host(3)])
        serve(*backing(world, commit))
        return world, lambda *words, api=world.settings.api: obsta(*words, "--api", api)

    return start


def test_each_command_and_its_undoing(start):
    committed = []
    world, run = start(commit=committed.append, state="some.db")
    assert run("join", GROUP, "s2:2", "--source", "10.1.0.1")[:2] == (
        0,
        f"the static join of s2:2 to {GROUP} from 10.1.0.1 is added\n",
    )
    assert run("weight", "s5", "4", "0")[1] == "the link between s4 and s5 weighs 0\n"
    assert run("drain", "s3", "s2", "--wait")[:2] == (
        0,
        "the link between s2 and s3 is drained\nthe link between s2 and s3 is empty\n",
    )
    assert world.reached(host(1)) == {host(3): 1, host(2, 2): 1}
    assert committed == [{f"join/2/2/{GROUP}/10.1.0.1": True}, {"weight/4/5": 0.0}, {"drain/2/3": True}]
    assert len(run("show", "writes")[1].splitlines()) == 3
    for words in ("undrain s2 s3", "weight s4 s5 --reset", f"join {GROUP} s2:2 --source 10.1.0.1 --remove"):
        assert run(*words.split())[0] == 0
    assert run("show", "writes")[1] == "no overrides\n"


def test_a_group_in_a_vlan_is_joined_shown_and_traced_in_any_spelling(start):
    committed, group = [], "vlan10:ff15::1"
    world, run = start(commit=committed.append, static_joins="fd00::A01:1/VLAN10:FF15::1@s4:1")
    assert run("join", "vlan10:FF15:0::1", "s2:2", "--source", "fd00::10.1.0.1")[0] == 0
    assert committed == [{(key := f"join/2/2/{group}/fd00::a01:1"): True}]
    assert (overrides.is_valid(key, True), overrides.is_valid(key.replace("ff15", "FF15"), True)) == (True, False)
    world.stream(host(1), [host(3)], group)
    assert world.reached(host(1), group) == {host(2, 2): 1, host(3): 1, host(4): 1}
    assert run("show", "tree", "vlan10:ff15::01")[1].startswith(f"(fd00::a01:1, {group}): receivers 3")
    assert [row.split()[0] for row in run("show", "groups")[1].splitlines()[1:]] == [GROUP, group]
    for receiver in ("fe80::a01:3", "vlan10:fe80::A01:3", "s2:2"):
        status, output, _ = run("trace", group, receiver)
        assert (status, output.split(": ")[:2]) == (0, ["from fd00::a01:1", "delivered"])
    assert run("join", group, "s2:2", "--source", "10.1.0.1")[::2] == (
        2,
        f"obsta: the source 10.1.0.1 is not an IPv6 address, as {group} needs\n",
    )
    assert run("join", "VLAN10:ff15::1", "s2:2", "--source", "fd00::a01:1", "--remove")[0] == 0
    assert committed[-1] == {key: None}


def test_a_drain_that_leaves_something_fails_and_says_what(start):
    world, run = start()
    assert run("drain", "s3", "--wait") == (
        1,
        "switch s3 is drained, until the controller restarts\n"
        f"(10.1.0.1, {GROUP}) stays: it has a receiver on this switch\n",
        "obsta: not all could be moved off switch s3, which stays drained\n",
    )
    run("undrain", "s3")
    world.mute.add(5)
    status, output, _ = run("drain", "s1", "s2", "--timeout", "0")
    assert (status, f"(10.1.0.1, {GROUP}) has not moved in time" in output) == (1, True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("drain s9", "switch s9 has never connected"),
        ("drain s1 s3", "there is no link between s1 and s3"),
        ("drain s1 s1", "there is no link between s1 and s1"),
        ("weight s1 s2", "one of the arguments WEIGHT --reset is required"),
        ("weight s1 s2 nan", "must be a number of at least 0"),
        ("weight s1 s2 1e13", "a weight must be from 0 to"),
        (f"join {GROUP} s2", "is not SWITCH:PORT"),
        ("join 10.0.0.1 s2:1", "not a multicast group"),
        (f"join {GROUP} s2:3", "is a link"),
        (f"join {GROUP} s2:1 --remove", "no such static join"),
    ],
)
def test_bad_commands_change_nothing(start, words, cause):
    committed = []
    status, output, error = start(commit=committed.append)[1](*words.split())
    assert (status, output, cause in error, error.count("\n"), committed) == (2, "", True, 1, [])


def test_an_override_that_is_not_stored_is_not_in_force(start):
    def full(changes):
        raise UnavailableError("the disk is full")

    world, run = start(commit=full)
    assert run("drain", "s2") == (1, "", "obsta: the disk is full\n")
    assert not (world.controller.overrides or world.controller.topology.drained_switches)


def test_a_new_token_counts_at_once(start):
    world, run = start()
    world.controller.change_settings(dataclasses.replace(world.settings, api_token="another"))
    assert "OBSTA_API_TOKEN" in run("drain", "s2")[2]


def test_a_standby_says_who_leads_and_the_commands_find_the_leader(start, tmp_path):
    (leader, _), (standby, run), (alone, _) = start("east"), start("west"), start("alone")
    leader.controller.cluster_status = ClusterStatus("east", Term(9, None, 0), PEERS)
    standby.controller.cluster_status = ClusterStatus("west", None, PEERS)
    for world, status, metric in ((alone, 200, 1), (leader, 200, 1), (standby, 503, 0)):
        client = make_app(*backing(world)).test_client()
        assert (client.get("/healthz").status_code, client.get("/readyz").status_code) == (200, status)
        assert f"\nobsta_leader {metric}.0\n" in client.get("/metrics").text
    for words in ("show groups", "drain s2", f"trace {GROUP} s3:1"):
        assert run(*words.split()) == (
            1,
            "",
            "obsta: this controller is a standby: east leads, with its API at east:8653\n",
        )
    assert [line.split() for line in run("show", "cluster")[1].splitlines()][::2] == [
        ["west", "is", "a", "standby"],
        ["east", "leader", "5", "0.1.0", "east:8653"],
    ]
    assert run("drain", "s2", api=f"unix:{tmp_path}/none,{standby.settings.api},{leader.settings.api}")[0] == 0
    assert (leader.controller.overrides, standby.controller.overrides) == ({"drain/2": True}, {})
