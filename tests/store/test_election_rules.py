"""The election's decisions, without etcd or a clock. The time is 100, and our lease is 1."""

import json
from math import inf

import pytest

from obsta_ryu.control.cluster_status import ClusterStatus, Peer, Term
from obsta_ryu.store import election
from obsta_ryu.store.election import BeginTerm, Fitness, Register, Revoke, State, TakeKey, View
from obsta_ryu.store.etcd import Stored

NOW = 100
ME, OTHER = Peer("me", "off", 2, "1"), Peer("other", "off", 2, "1")
FIT = Fitness(switches=2)
TERM = Term(40, None, 101)
STANDBY = State(ME, 2, ClusterStatus("me"), lease=1, renewed_at=NOW)
LEADER = STANDBY._replace(term_revision=40, elected_at=50).with_status(term=TERM)


def view(leader=None, other=2, generation=0, line=(1, 2), revision=40):
    """`leader` is a lease, and `other` the number of switches of the controller with lease 2, if there is one."""
    peers = {1: ME._replace(leads=leader == 1)}
    if other is not None:
        peers[2] = OTHER._replace(switches=other, leads=leader == 2)
    return View(leader and Stored("", revision, revision, leader), peers, line, generation, NOW)


def decide(state, seen, fitness=FIT):
    return election.decide(election.observe(state, seen), seen, fitness, NOW)


def decide_while_full(state, seen, fitness=FIT):
    return election.decide_while_full(election.observe(state, seen), seen, fitness, NOW, jitter=1000)


@pytest.mark.parametrize(
    ("state", "seen", "action"),
    [
        pytest.param(STANDBY._replace(lease=0), view(), None, id="without a lease"),
        pytest.param(STANDBY._replace(lease=3), view(), Register(ME), id="not listed"),
        pytest.param(STANDBY, view(leader=2), None, id="another leads"),
        pytest.param(STANDBY, view(), TakeKey("me"), id="vacant"),
        pytest.param(STANDBY._replace(vacant_since=99.1), view(other=3), None, id="a better one goes first"),
        pytest.param(STANDBY._replace(vacant_since=99), view(other=3), TakeKey("me"), id="but has not"),
        pytest.param(STANDBY._replace(failed_at=99.5, vacant_since=90), view(), None, id="after an outage"),
        pytest.param(LEADER._replace(failed_at=99.5), view(), TakeKey("me"), id="the leader goes first"),
    ],
)
def test_who_takes_the_key(state, seen, action):
    assert decide(state, seen)[0] == action


@pytest.mark.parametrize(
    ("state", "seen", "spent", "term"),
    [
        pytest.param(STANDBY, view(1, generation=30), 0, Term(40, 30, 102), id="the key's revision"),
        pytest.param(STANDBY, view(1, generation=70), 0, Term(71, 70, 102), id="etcd knows a higher id"),
        pytest.param(STANDBY, view(1), 90, Term(91, None, 102), id="a switch knows a higher id"),
        pytest.param(LEADER, view(1), 40, Term(41, 40, 102), id="a switch has deposed us"),
        pytest.param(LEADER, view(1, revision=3), 0, Term(41, 40, 102), id="etcd has lost its data"),
    ],
)
def test_a_term_begins_only_once_etcd_has_recorded_its_id(state, seen, spent, term):
    action, meanwhile = decide(state, seen, Fitness(2, spent))
    assert isinstance(action, BeginTerm)
    assert (action.generation, action.then.status.term) == (term.generation, term)
    assert meanwhile.status.term == state.status.term


@pytest.mark.parametrize(
    ("state", "seen", "fitness", "term"),
    [
        pytest.param(LEADER, view(1), FIT, Term(40, None, 102), id="extended with the lease"),
        pytest.param(LEADER, view(2), FIT, None, id="replaced"),
        pytest.param(STANDBY, view(1), Fitness(2, up_to_date=False), None, id="without the overrides"),
        pytest.param(STANDBY._replace(elected_at=99.5), view(1), FIT, None, id="too soon after the last"),
    ],
)
def test_the_term_when_nothing_is_asked_of_etcd(state, seen, fitness, term):
    action, after = decide(state, seen, fitness)
    assert (action, after.status.term) == (None, term)


@pytest.mark.parametrize(
    ("outdone_since", "other", "trouble", "action"),
    [
        (inf, 5, None, None),
        (90.5, 5, None, None),
        (90, 5, None, Revoke(1)),
        (90, 4, None, None),
        (inf, 0, "stuck", Revoke(1, "stuck")),
        (inf, None, "stuck", None),
    ],
)
def test_a_leader_gives_way(outdone_since, other, trouble, action):
    found, after = decide(LEADER._replace(outdone_since=outdone_since), view(1, other), Fitness(2, trouble=trouble))
    assert found == action
    assert (after.lease, after.status.term) == ((0, None) if action else (1, Term(40, None, 102)))


def test_a_controller_that_has_withdrawn_lets_the_others_go_first():
    _, after = decide(LEADER, view(1), Fitness(2, trouble="stuck"))
    cases = (None, 101.9), (None, 102), ("stuck", 200)
    assert [election.wants_lease(after, *case) for case in cases] == [False, True, False]


@pytest.mark.parametrize(
    ("state", "leader", "action"), [(STANDBY, 1, Revoke(1)), (LEADER, 1, None), (STANDBY, 2, None)]
)
def test_unreadable_overrides_end_no_term_but_let_none_begin(state, leader, action):
    assert election.overrides_unreadable(state, view(leader))[0] == action


WAITED = STANDBY._replace(lease=0, unclaimed_since=99)


@pytest.mark.parametrize(
    ("state", "seen", "fitness", "term"),
    [
        pytest.param(STANDBY, view(1, generation=50), FIT, Term(51, 50, 102), id="first in line"),
        pytest.param(STANDBY, view(2), FIT, None, id="second in line"),
        pytest.param(LEADER, view(1, line=(1,)), Fitness(2, 0, "stuck"), Term(40, None, 102), id="no successor"),
        pytest.param(STANDBY, View(None, {}), FIT, None, id="nobody listed"),
        pytest.param(WAITED, View(None, {}), Fitness(2, 60), Term(1061, None, -inf), id="for a while"),
        pytest.param(WAITED, View(None, {}), Fitness(0), None, id="without switches"),
        pytest.param(WAITED._replace(has_claimed=True), View(None, {}), FIT, None, id="only once"),
        pytest.param(LEADER, View(None, {}), Fitness(2, 60), None, id="outbid"),
    ],
)
def test_who_leads_while_etcd_is_full(state, seen, fitness, term):
    action, after = decide_while_full(state, seen, fitness)
    assert (action, after.status.term) == (None, term)


@pytest.mark.parametrize(
    ("state", "problem", "full", "effect", "pause"),
    [
        (LEADER, "down", None, "it leads, but takes no", 0.2),
        (STANDBY, "down", None, "it cannot take over", 0.2),
        (STANDBY._replace(has_claimed=True), "full", view(2), "it can take over", 0.2),
        (STANDBY._replace(has_claimed=True), "full", view(2, line=(2,)), "it cannot take over", 0.2),
        (LEADER, None, None, None, 0.4),
        (STANDBY, None, None, None, 0.2),
        (STANDBY._replace(failed_at=95), None, None, None, 0.05),
    ],
)
def test_the_end_of_a_turn(state, problem, full, effect, pause):
    after = election.turn_ended(state, NOW, problem, full)
    assert (after.status.term, after.status.problem, election.pause(after, NOW)) == (state.status.term, problem, pause)
    assert effect is None or after.status.effect.startswith(effect)


def test_the_line_has_the_most_switches_first_and_then_the_oldest():
    def record(lease, switches, created, **more):
        said = OTHER._replace(switches=switches)._asdict() | more
        return f"cluster/controllers/{lease}", Stored(json.dumps(said), created, created, lease)

    records = dict([record(1, 2, 9, in_line=True), record(2, 2, 8, in_line=True), record(3, 3, 10, in_line=True)])
    records |= dict([record(4, 9, 1)]) | {"cluster/controllers/5": Stored("damaged", 1, 1, 5)}
    seen = election.parse_view(records, NOW, full=True)
    assert (seen.line, seen.leader.lease) == ((3, 2, 1), 3)
    assert {lease: peer.leads for lease, peer in seen.peers.items()} == {1: False, 2: False, 3: True, 4: False}
    assert election.parse_view(records, NOW).leader is None
