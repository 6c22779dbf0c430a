"""The election and the shared writes, on a real etcd."""

import contextlib
import shutil
import threading

import pytest

from obsta_ryu.control.settings import parse_settings
from obsta_ryu.control.standing import Candidacy
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.store import election
from obsta_ryu.store.election import Election
from obsta_ryu.store.etcd import Etcd
from obsta_ryu.store.shared_writes import VERSION_KEY, SharedWrites
from tests.network.support import aside

pytestmark = aside

URL = "http://127.0.0.1:2379"
QUICK = "--heartbeat-interval=20", "--election-timeout=200"


class Candidate:
    def __init__(self, name, rows=(), **settings):
        settings = parse_settings({"cluster": URL, "cluster_name": name} | settings)
        self.etcd, self.copies, self.candidacy = Etcd(settings, 5), [], Candidacy(1, 0)
        self.writes = SharedWrites(Etcd(settings, 5), dict(rows), self.copies.append)
        self.election = Election(settings, self.writes)
        threading.Thread(target=self.election.run, args=(lambda: self.candidacy, id), daemon=True).start()

    def leads(self, above=0):
        def generation():
            mandate = self.election.verdict.mandate
            return mandate and mandate.generation > above and mandate

        return wait_until(generation, "a mandate", 20)

    def commit(self, changes):
        self.writes.commit(changes, self.election.lease)

    def has(self, rows):
        wait_until(lambda: self.writes.rows == rows and self.election.verdict.leader, "the writes", 20)

    def complains(self, text):
        wait_until(lambda: text in (self.election.verdict.problem or ""), text, 20)


@pytest.fixture
def stand(etcd):
    etcd.start(*QUICK)
    with contextlib.ExitStack() as stack:

        def stand(*arguments, **settings):
            candidate = Candidate(*arguments, **settings)
            stack.callback(candidate.election.resign)
            return candidate

        yield stand


def test_terms_and_writes_through_a_resignation_and_an_etcd_that_has_lost_its_data(etcd, stand):
    rows = {f"drain/{dpid}": True for dpid in range(300)}  # from its file, and more than one transaction takes
    first = stand("first", rows)
    term = first.leads()
    assert term.generation == first.etcd.read("cluster/")["leader"].created
    second = stand("second", {"drain/999": True}, cluster=f"http://127.0.0.1:1, {URL}")
    second.has(rows)
    assert (second.election.verdict.mandate, second.election.verdict.leader.name) == (None, "first")
    with pytest.raises(UnavailableError, match="no longer leads"):
        second.commit({"drain/7": None})
    first.commit({"drain/7": None, "weight/1/2": 2.5})
    del rows["drain/7"]
    second.has(rows := rows | {"weight/1/2": 2.5})
    assert second.copies[-1] == rows

    other = stand("of another network", cluster_prefix="/obsta2")
    other.leads()
    assert other.writes.rows == {}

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
    assert second.election.verdict.mandate.generation == later.generation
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
    assert first.election.verdict.mandate is None


def test_nobody_takes_over_with_writes_that_it_cannot_read(stand):
    store = Etcd(parse_settings({"cluster": URL}), 5)
    store.transact([], [store.put(VERSION_KEY, 2)])
    candidate = stand("old")
    candidate.complains("has version 2, and this release reads only version 1")
    store.transact([], [store.put(VERSION_KEY, 1), store.put("writes/drain/x", True)])
    candidate.complains("is damaged: 'drain/x' = 'true' is not a write")
    assert candidate.election.verdict.mandate is None
    store.transact([], [store.put("writes/drain/x", None), store.put("writes/drain/1", True)])
    candidate.leads()
    assert candidate.writes.rows == {"drain/1": True}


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
