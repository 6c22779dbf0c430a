"""The election and the shared overrides, on a real etcd."""

import shutil

import pytest

from obsta_ryu.control.cluster_status import Candidacy
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.store import election
from obsta_ryu.store.etcd import Etcd
from obsta_ryu.store.shared_overrides import VERSION_KEY
from tests.network.support import aside
from tests.store.cluster import QUICK, URL, etcdctl, fill_up

pytestmark = aside


def test_terms_and_overrides_through_a_resignation_and_an_etcd_that_has_lost_its_data(etcd, stand):
    rows = {f"drain/{dpid}": True for dpid in range(300)}  # from its file, and more than one transaction takes
    first = stand("first", rows)
    term = first.leads()
    assert term.generation == first.etcd.read("cluster/")["leader"].created
    second = stand("second", {"drain/999": True}, cluster=f"http://127.0.0.1:1, {URL}")
    second.has(rows)
    assert (second.election.status.term, second.election.status.leader.name) == (None, "first")
    with pytest.raises(UnavailableError, match="no longer leads"):
        second.commit({"drain/7": None})
    first.commit({"drain/7": None, "weight/1/2": 2.5})
    del rows["drain/7"]
    second.has(rows := rows | {"weight/1/2": 2.5})
    assert second.copies[-1].rows == rows

    other = stand("of another network", cluster_prefix="/obsta2")
    other.leads()
    assert other.overrides.rows == {}

    first.election.resign()
    assert "first" not in second.etcd.read("cluster/").get("leader", ("",))[0]  # without waiting for the lease
    later = second.leads(term.generation)
    assert later.previous == term.generation

    third = stand("third")
    third.has(rows)
    second.candidacy = Candidacy(1, 5000)  # as a switch remembers it
    later = second.leads(5000)
    second.candidacy = Candidacy(1, 0)
    etcd.kill()
    third.complains("Connection refused")
    second.complains("Connection refused")
    assert second.election.status.term.generation == later.generation
    shutil.rmtree(etcd.data)
    etcd.start(*QUICK)
    second.leads(later.generation)
    stand("fourth").has(rows)


def test_a_leader_without_switches_gives_way(stand, monkeypatch):
    monkeypatch.setattr(election, "YIELD_TIME", 0.3)
    first = stand("first")
    first.leads()
    second = stand("second")
    second.has({})
    first.candidacy = Candidacy(0, 0)
    second.leads()
    assert first.election.status.term is None


def test_nobody_takes_over_with_overrides_that_it_cannot_read(stand):
    store = Etcd(parse_settings({"cluster": URL}), 5)
    store.transact([], [store.put(VERSION_KEY, 2)])
    candidate = stand("old")
    candidate.complains("has version 2, and this release reads only version 1")
    store.transact([], [store.put(VERSION_KEY, 1), store.put("writes/drain/x", True)])
    candidate.complains("is damaged: 'drain/x' = 'true' is not an override")
    assert candidate.election.status.term is None
    store.transact([], [store.put("writes/drain/x", None), store.put("writes/drain/1", True)])
    candidate.leads()
    assert candidate.overrides.rows == {"drain/1": True}


def test_out_of_space_the_line_passes_over_an_earlier_release_and_one_in_trouble(stand):
    first = stand("first")
    term, store = first.leads(), first.etcd
    lease, said = store.grant(60), {"name": "old", "api": "off", "switches": 1, "version": "0.1.0", "leads": False}
    store.transact([], [store.put(f"cluster/controllers/{lease}", said, lease)])
    line = []
    for name in ("second", "third"):
        line.append(stand(name))
        wait_until(lambda: len(first.election.status.peers) == 2 + len(line), name)
    second, third = line
    fill_up()
    for leader, successor in ((first, second), (second, third)):
        leader.complains("NOSPACE")
        assert [each for each in line if each.election.status.term] in ([], [leader])
        leader.trouble = "it is ill"
        term = successor.leads(term.generation)
        assert leader.election.status.term is None
    third.trouble = "it is ill"  # but it could not get its lease back
    third.takes_turns(3)
    assert third.election.lease and third.election.status.term.generation == term.generation
    third.trouble = None
    etcdctl("alarm", "disarm")
    assert third.leads(term.generation).previous == term.generation  # so it keeps its core


def test_out_of_space_and_with_nobody_listed_each_claims_the_switches_once(stand, monkeypatch):
    monkeypatch.setattr(election, "HEAD_START", 0.2)
    fill_up()
    first = stand("first", {"drain/1": True})
    term = first.leads()
    second = stand("second")
    second.candidacy = Candidacy(1, term.generation)  # as the switch says
    later = second.leads(term.generation)
    first.candidacy = Candidacy(1, later.generation)
    first.takes_turns(4)
    assert (first.election.status.term, first.election.status.effect) == (None, "it cannot take over")
    monkeypatch.undo()
    etcdctl("alarm", "disarm")
    second.leads(later.generation)
    second.has({"drain/1": True})


def test_a_leader_in_trouble_keeps_its_place_until_there_is_another(stand):
    first = stand("first")
    term = first.leads()
    first.trouble = "it is ill"
    first.takes_turns(2)
    assert first.election.status.term.generation == term.generation
    stand("second").leads(term.generation)
    assert (first.election.lease, first.election.status.term) == (0, None)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cluster": "etcd:2379"}, "is not http://HOST:PORT"),
        ({"cluster": "http://etcd:99999"}, "is not http://HOST:PORT"),
        ({"cluster": "https://me:secret@etcd"}, "go in cluster_user and cluster_password$"),
        ({"cluster_user": "me"}, "cluster_user and cluster_password must be set together"),
        ({"cluster_key": "k"}, "cluster_cert and cluster_key must be set together"),
        ({"cluster": URL, "cluster_ca": "ca.pem"}, "would not be used"),
        ({"cluster_ca": "/nonexistent"}, "cluster_ca: cannot read /nonexistent"),
        ({"cluster_ca": __file__}, "has no certificate in PEM"),
        ({"cluster_lease": "1"}, "cluster_lease must be from 2"),
        ({"cluster_prefix": "a b"}, "ASCII without spaces"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(InputError, match=cause):
        Etcd(parse_settings({"cluster": "https://[::1], https://etcd.example.org/"} | settings), 1)
