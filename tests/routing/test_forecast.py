import networkx as nx
import pytest

from obsta_ryu.errors import InputError
from obsta_ryu.routing import Network, Parameters, make_router
from obsta_ryu.routing.forecast import Forecast

GRAPH = nx.star_graph(200)
GRAPH.add_node(201)  # out of reach


def ledger(beta=0.6):
    return make_router("obsta+", Network(GRAPH), 0, Parameters(beta=beta)).ledger


def after(sets, slots=None):
    forecast = Forecast(slots)
    for now, members in enumerate(sets, 1):
        forecast.observe(now, members)
    return forecast


def churning(slots, visitors=range(100, 200)):
    return [set(range(9)) | {visitors[now % len(visitors)]} for now in range(slots)]


def test_churn_shortens_the_lifetime_and_quiet_restores_it():
    forecast = after(churning(40))
    busy, quiet, calm = (forecast.outlook(now, ledger(), [0]).lifetime for now in (40, 48, 70))
    assert 1 < busy < quiet < calm


def test_the_future_matters_only_when_rerouting_costs():
    free, cheap, dear = (after(churning(40)).outlook(40, ledger(beta), [0]).lifetime for beta in (0, 0.3, 1))
    assert 1 == free < cheap < dear


def test_the_outlook_stands_for_as_long_as_it_says():
    forecast = after(churning(6, [10, 11]))
    for now in range(6, 50):
        same = forecast.outlook(now + 1, ledger(), range(9)) == forecast.outlook(now, ledger(), range(9))
        assert same == (forecast.unchanged_for(now) > 0)


def test_a_member_is_judged_by_its_earlier_visits():
    history = [{0, 1, 2} if now % 10 == 0 else {0, 1} for now in range(60)]
    holds = after([*history, {0}, {0, 1, 2, 3}]).outlook(62, ledger(), range(4)).holds
    faithful, back_after_a_long_visit, restless, newcomer = holds.values()
    assert faithful > newcomer > restless
    assert faithful > back_after_a_long_visit > restless


def test_absentees_count_only_where_viewers_come_back():
    passing, returning = (after(sets).outlook(41, ledger(), [0]) for sets in (churning(41), churning(41, [10, 11, 12])))
    assert (passing.absentees, passing.pull) == ((), 0)
    assert returning.absentees == (10, 12)
    assert 0 < returning.pull < 1


def test_an_absentee_that_is_out_of_reach_or_gone_is_left_out():
    assert after(churning(40, [10, 11, 201, "gone"])).outlook(40, ledger(), [0]).absentees == (10, 11)


def test_only_the_latest_absentees_are_remembered():
    regulars = [{0, 1 + now % 2} for now in range(100)]
    forecast = after([{0, node} for node in range(100, 200)] + regulars)
    assert forecast.outlook(200, ledger(), [0]).absentees == (1, *range(185, 200))


def test_no_change_outlasts_a_simulation():
    assert after(churning(40), slots=41).outlook(40, ledger(), [0]).lifetime == 2


def test_a_refused_slot_leaves_no_trace():
    refusing, spared = (make_router("obsta+", Network(GRAPH), 0) for _ in range(2))
    for router in (refusing, spared):
        router.step({1, 2})
    with pytest.raises(InputError, match="no node 'nowhere'"):
        refusing.step({1, "nowhere"})
    for router in (refusing, spared):
        router.step({1, 2})
    assert refusing.outlook(frozenset({1, 2})) == spared.outlook(frozenset({1, 2}))
