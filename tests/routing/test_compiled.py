"""The kernels against the plain code."""

import pytest
from hypothesis import given, settings

from obsta_ryu.datasets import default_source, generate_trace, load_topology
from obsta_ryu.routing import Network, Parameters, make_router
from obsta_ryu.routing.compiled import workspace
from tests.routing.strategies import instances, parameters, thorough

pytestmark = pytest.mark.parametrize("name", ["obsta", "obsta+"])


def assert_same(name, network, source, trace, parameters):
    compiled, plain = (make_router(name, network, source, parameters) for _ in range(2))
    plain.plain = True
    for members in trace:
        ours, theirs = compiled.step(members), plain.step(members)
        assert (ours.parents, ours.steady_for) == (theirs.parents, theirs.steady_for)


@settings(thorough, max_examples=400)
@given(instances(most=16), parameters)
def test_small_graphs_with_ties(name, instance, parameters):
    graph, trace = instance
    assert_same(name, Network(graph), 0, trace, parameters)


@pytest.mark.parametrize("pattern", ["churn", "audience"])
@pytest.mark.parametrize("weights", ["paper", "hops"])
@pytest.mark.parametrize("topology", ["TataNld", "ba:150"])
def test_larger_networks_with_little_room_for_searches(name, topology, weights, pattern, monkeypatch):
    monkeypatch.setattr(workspace, "MOST_ENTRIES", 300)
    graph = load_topology(topology, weights=weights)
    source = default_source(graph)
    trace = generate_trace(graph, source, pattern, slots=25, size=16)
    assert_same(name, Network(graph), source, trace, Parameters(horizon=60))
