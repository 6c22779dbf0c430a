"""The decisions about OpenFlow's roles, without switches or a clock. The time is 100, and our term's id is 5."""

import pytest

from obsta_ryu.control.cluster_status import ClusterStatus, Term
from obsta_ryu.openflow import roles
from obsta_ryu.openflow.roles import Close, Exchange, Kind, Log, Message, Request, Role, Serve, State, StepDown

NOW, XID = 100, 7
ASK, EQUAL, MASTER, SLAVE = Role


def status(generation=None, previous=None, assured_until=101):
    return ClusterStatus("me", generation and Term(generation, previous, assured_until))


def reply(role, generation):
    return Message(Kind.REPLY, XID, role, generation)


STANDBY, LEADER, LAPSED = State(status()), State(status(5)), State(status(5, assured_until=99))


@pytest.mark.parametrize(
    ("state", "news", "actions", "generation", "spent"),
    [
        (STANDBY, status(), [], None, 0),
        (STANDBY, status(5), [Request(MASTER, 5)], 5, 0),
        (State(status(), spent=5), status(5), [], None, 5),
        (LEADER, status(5), [], 5, 0),
        (LEADER, status(8, previous=5), [Request(MASTER, 8)], 8, 0),
        (LEADER, status(8), [Request(MASTER, 8)], 8, 0),
        (LEADER, status(8, previous=6), [StepDown("another has led meanwhile"), Request(MASTER, 8)], 8, 5),
        (LEADER, status(), [StepDown("it has lost or given up its place in etcd")], None, 5),
    ],
)
def test_what_the_election_says(state, news, actions, generation, spent):
    found, after = roles.on_election(state, news)
    assert [each for each in found if not isinstance(each, Log)] == actions
    assert (after.status.term and after.status.term.generation, after.spent) == (generation, spent)


def test_a_problem_with_etcd_is_logged_when_it_begins_and_ends():
    state, logged = STANDBY, []
    for problem in ("down", "down", None, None):
        actions, state = roles.on_election(state, ClusterStatus("me", problem=problem))
        logged.append([each.text for each in actions])
    began = "down. Until this controller can use it again, it cannot take over"
    assert logged == [[began], [], ["etcd can be used again"], []]


@pytest.mark.parametrize(
    ("state", "asked", "served", "message", "action", "spent"),
    [
        pytest.param(STANDBY, ASK, False, reply(EQUAL, 4), Request(SLAVE, 4), 4, id="a standby becomes a slave"),
        pytest.param(STANDBY, ASK, False, reply(SLAVE, 4), None, 4, id="and stays one"),
        pytest.param(STANDBY, SLAVE, False, reply(EQUAL, 4), None, 4, id="and does not insist"),
        pytest.param(STANDBY, SLAVE, False, Message(Kind.STALE, XID), Request(ASK), 0, id="the id has risen"),
        pytest.param(STANDBY, ASK, False, Message(Kind.OTHER_ERROR, XID), None, 0, id="no roles, for a standby"),
        pytest.param(LEADER, ASK, False, Message(Kind.OTHER_ERROR, XID), Serve(False), 0, id="and for a leader"),
        pytest.param(LEADER, ASK, False, reply(SLAVE, 4), Request(MASTER, 5), 4, id="a leader claims"),
        pytest.param(LEADER, MASTER, False, reply(MASTER, 5), Serve(True), 0, id="granted"),
        pytest.param(LEADER, MASTER, True, reply(MASTER, 5), None, 0, id="granted again"),
        pytest.param(LEADER, MASTER, False, reply(EQUAL, 5), Serve(False), 0, id="ignored"),
        pytest.param(LEADER, MASTER, False, Message(Kind.STALE, XID), StepDown(), 5, id="refused"),
        pytest.param(LEADER, ASK, False, reply(SLAVE, 9), StepDown(), 9, id="a later term"),
        pytest.param(LEADER, MASTER, True, Message(Kind.DEMOTED), StepDown(), 5, id="demoted"),
        pytest.param(LEADER, MASTER, True, Message(Kind.IS_SLAVE, 99), StepDown(), 5, id="a change is refused"),
        pytest.param(LEADER, MASTER, False, Message(Kind.IS_SLAVE, 99), None, 0, id="that of an earlier core"),
        pytest.param(LEADER, MASTER, True, Message(Kind.REPLY, XID - 1, SLAVE, 9), None, 0, id="an old reply"),
    ],
)
def test_what_a_switch_says(state, asked, served, message, action, spent):
    exchange = Exchange(NOW, asked, XID)
    found, after, _ = roles.on_message(state, exchange, message, NOW, served=served, any_served=served)
    assert (type(found), found, after.spent) == (type(action), action, spent)
    assert after.status.term == (None if isinstance(action, StepDown) else state.status.term)


@pytest.mark.parametrize(
    ("opened_at", "generation", "any_served", "action"),
    [
        (90.5, 0, False, Request(SLAVE, 0)),
        (90, 0, False, Request(MASTER, 5)),
        (NOW, 0, True, Request(MASTER, 5)),
        (NOW, 5, False, Request(MASTER, 5)),
    ],
)
def test_a_leader_whose_lease_has_lapsed_claims_a_switch_only_if_confirmed(opened_at, generation, any_served, action):
    exchange, message = Exchange(opened_at, ASK, XID), reply(EQUAL, generation)
    assert roles.on_message(LAPSED, exchange, message, NOW, served=False, any_served=any_served)[0] == action


@pytest.mark.parametrize(
    ("state", "xid", "ticks", "served", "action"),
    [
        (STANDBY, None, 8, False, None),
        (STANDBY, None, 9, False, Request(ASK)),
        (LEADER, None, 0, False, Request(ASK)),
        (LEADER, XID, 5, False, None),
        (LEADER, XID, 6, False, Close()),
        (LEADER, XID, 99, True, None),
    ],
)
def test_a_tick(state, xid, ticks, served, action):
    assert roles.on_tick(state, Exchange(0, ASK, xid, ticks), served) == (action, Exchange(0, ASK, xid, ticks + 1))
