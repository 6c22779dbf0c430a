"""A move's price from its cycle alone, against that of the whole tree.

Comparing the chosen trees would seldom show a fault here, since a move that is passed over is tried as a kick.
"""

import pytest

from obsta_ryu.datasets import default_source, generate_trace, load_topology
from obsta_ryu.routing import Parameters
from obsta_ryu.routing.algorithms import prepare
from obsta_ryu.routing.compiled import local_search, moves, outlay, trees
from obsta_ryu.simulation import simulate


def changes(task, tree):
    """For each move from a tree: the estimate, and the true change."""
    graph, balls, scratch, group, account, prospect, search = task
    shape, regions, listed, loads = search.shape, search.regions, search.moves, search.loads
    count = moves.find_crossings(graph, group, tree, prospect.destinations, shape, regions, listed)
    found = []
    for crossing, length in zip(regions.crossings[:count], regions.lengths, strict=False):
        before = outlay.weigh(graph, balls, scratch, group, account, prospect, tree, loads)
        search.size[0] = outlay.find_shortcuts(
            balls, prospect.absentees, loads.met, search.shortcuts, search.touched, search.size[0]
        )
        for place in range(moves.find_moves(graph, group, tree, shape, regions, crossing, length, 1.0, listed)):
            move = moves.listed_move(graph, crossing, listed, place)
            least = outlay.least_change(prospect, group.beta, tree, shape.depth, loads, search.shortcuts, regions, move)
            trees.copy(search.trial, tree)
            moves.make_move(search.trial, regions, move)
            found.append((least, local_search.outlay(task, search.trial) - before))
    return found


@pytest.mark.parametrize("topology", ["TataNld", "random:40,70"])
def test_the_change_is_exact_without_absentees_and_a_lower_bound_with_them(topology, monkeypatch):
    prepare("obsta+")
    improve, exact, bounded = local_search.improve, [], []

    def watched(task, kicks, tree, rival):
        (bounded if len(task.prospect.absentees) else exact).extend(changes(task, rival))
        improve(task, kicks, tree, rival)

    monkeypatch.setattr(local_search, "improve", watched)
    graph = load_topology(topology, weights="paper")
    source = default_source(graph)
    for pattern in ("churn", "audience"):
        simulate(graph, source, generate_trace(graph, source, pattern, slots=40), "obsta+", Parameters(alpha=0.3))
    assert min(len(exact), len(bounded)) > 100
    assert [least for least, _ in exact] == pytest.approx([true for _, true in exact], abs=1e-9)
    assert all(least <= true + 1e-9 for least, true in bounded)
