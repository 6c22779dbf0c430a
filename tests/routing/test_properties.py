import math
from itertools import combinations

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from obsta_ryu.errors import InputError
from obsta_ryu.routing import ALGORITHMS, Network, Parameters, make_router
from obsta_ryu.routing.stability import Stability
from obsta_ryu.routing.trees import graft, prune, span, sprout
from tests.routing.strategies import assert_valid, graphs, instances, parameters, thorough

GUARANTEED = [name for name in ALGORITHMS if name.startswith("obsta")]


def path(parents, node):
    return {frozenset(link) for link in prune(parents, [node]).items()}


@thorough
@given(graphs(), st.data())
def test_prune_sprout_and_graft(graph, data):
    some, others = (data.draw(st.lists(st.sampled_from(list(graph)), unique=True)) for _ in range(2))
    deep, wide = nx.dfs_predecessors(graph, 0), dict(nx.bfs_predecessors(graph, 0))
    pruned = prune(deep, some)
    assert_valid(graph, 0, pruned, some)
    assert pruned.items() <= deep.items()
    assert list(sprout(deep, some)) == [prune(deep, some[:count]) for count in range(len(some) + 1)]
    grafted = graft(pruned, wide, others)
    assert_valid(graph, 0, grafted, some + others)
    assert pruned.items() <= grafted.items() <= pruned.items() | wide.items()


@thorough
@given(graphs(), st.data())
def test_span_costs_at_most_the_spanning_tree_of_the_contracted_graph(graph, data):
    some, others = (data.draw(st.sets(st.sampled_from(list(graph)))) for _ in range(2))
    network, tree = Network(graph), prune(nx.dfs_predecessors(graph, 0), some)
    spanned = span(network, network.shortest_paths(0), tree, others)
    assert_valid(graph, 0, spanned, some | others)
    assert tree.items() <= spanned.items()
    contracted = graph.copy()
    contracted.add_edges_from(tree.items(), weight=0)
    distance = dict(nx.all_pairs_dijkstra_path_length(contracted))
    closure = nx.Graph([(a, b, {"weight": distance[a][b]}) for a, b in combinations(others | {0}, 2)])
    added = sum(graph.edges[link]["weight"] for link in spanned.items() - tree.items())
    assert added <= nx.minimum_spanning_tree(closure).size("weight")


@pytest.mark.parametrize("name", ALGORITHMS)
@thorough
@given(instances(), parameters, st.data())
def test_valid_trees_and_the_invariant_through_changes_of_the_network(name, instance, parameters, data):
    graph, trace = instance
    router = make_router(name, Network(graph), 0, parameters)
    for members in trace:
        if data.draw(st.integers(0, 5)) == 0 and graph.edges:
            links = data.draw(st.permutations(list(graph.edges(data=True))))[1:]
            nodes, graph = list(graph.nodes.items()), nx.Graph()
            graph.add_nodes_from(reversed(nodes))
            graph.add_edges_from(links)
            router.change_network(Network(graph))
        slot = router.step(members)
        assert slot.unreachable == members - nx.node_connected_component(graph, 0)
        assert_valid(graph, 0, slot.parents, members - slot.unreachable)
        assert name not in GUARANTEED or slot.deposit >= router.reserve - 1e-6
        assert name not in ("greedy",) or slot.costs.reroute == 0


@pytest.mark.parametrize("name", GUARANTEED)
@thorough
@given(instances(slots=5), parameters, st.lists(st.integers(0, 25), min_size=5, max_size=5))
def test_resting_equals_stepping(name, instance, parameters, pauses):
    graph, trace = instance
    resting, stepping = (make_router(name, Network(graph), 0, parameters) for _ in range(2))
    for members, pause in zip(trace, pauses, strict=False):
        while pause >= 0:
            slot = resting.step(members)
            skipped = int(min(slot.steady_for, pause))
            resting.rest(skipped)
            assert [stepping.step(members).parents for _ in range(1 + skipped)] == [slot.parents] * (1 + skipped)
            pause -= 1 + skipped
        assert resting.totals == pytest.approx(stepping.totals)


def offline_optimum(graph, trace, parameters):
    """Dynamic programming over every valid tree of every slot, with costs worked out afresh."""

    def weight(links):
        return sum(graph.edges[tuple(link)]["weight"] for link in links)

    def reaching(parents, nodes):
        return set().union(*(path(parents, node) for node in nodes))

    spanning = [dict(nx.bfs_predecessors(tree, 0)) for tree in nx.SpanningTreeIterator(graph)]
    best, before = [({}, 0)], frozenset()
    for members in trace:
        following = []
        for tree in map(dict, {frozenset(prune(each, members).items()) for each in spanning}):
            forks = {node for node in tree if list(tree.values()).count(node) > 1}
            own = weight(tree.items()) + parameters.alpha * (len(forks) + 1) * bool(members)
            kept = reaching(tree, members & before)
            moves = (cost + parameters.beta * weight(kept ^ reaching(old, members & before)) for old, cost in best)
            following.append((tree, own + min(moves)))
        best, before = following, members
    return min(cost for _, cost in best)


@pytest.mark.parametrize("name", GUARANTEED)
@settings(thorough, max_examples=60)
@given(instances(most=6, slots=6, branch_costs=False), parameters)
def test_competitive_bound(name, instance, parameters):
    graph, trace = instance
    router = make_router(name, Network(graph), 0, parameters, slots=len(trace))
    for members in trace:
        router.step(members)
    optimum = offline_optimum(graph, trace, parameters)
    assert optimum - 1e-6 <= router.totals.total <= max(map(len, trace)) * optimum + 1e-6


def test_stability_index():
    simulated, live = Stability(195, slots=101), Stability(40, slots=None)
    for stability in (simulated, live):
        assert stability.index("d") == 0
        stability.record(["d"], 10)
        stability.record([], 70)
    assert (simulated.index("d"), live.index("d")) == (0.2, 0.25)


@pytest.mark.parametrize("weight", [-1, math.nan, math.inf, "far"])
def test_bad_weight(weight):
    with pytest.raises(InputError, match="weight of the link"):
        Network(nx.Graph([("a", "b", {"weight": weight})]))


def test_a_dear_branch_node_is_charged_and_budgeted():
    graph = nx.star_graph(3)
    graph.nodes[0]["branch_cost"] = 5
    slot = make_router("obsta", Network(graph), 1, Parameters(alpha=1)).step({2, 3})
    assert (slot.costs.branch, slot.budget) == (6, 14)
