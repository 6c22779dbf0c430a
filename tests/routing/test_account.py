"""Costs that are updated from tree to tree, against the ledger's, which prices each afresh."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obsta_ryu.routing import Network, Parameters
from obsta_ryu.routing.compiled import account as accounts
from obsta_ryu.routing.compiled.workspace import Workspace
from obsta_ryu.routing.costs import Ledger, potential_reroute
from obsta_ryu.routing.trees import prune
from tests.routing.strategies import graphs, parameters, thorough


def assert_prices(ledger, steps):
    """Each step is a tree and its destinations."""
    space, nodes = Workspace(ledger.network), range(len(ledger.network.nodes))
    group, account = space.load_group(ledger), space.whole
    accounts.begin(space.graph, group, account, np.array([], np.int64))
    previous = {}
    for tree, destinations in steps:
        for node in nodes:
            accounts.include(group, account, node, node in destinations)
        space.load(space.trial, ledger.shortest.source, tree)
        assert accounts.follow(space.graph, group, account, space.trial) == (tree != previous)
        found = [accounts.balance(account, row) for row in (accounts.REROUTE, accounts.PRC)]
        assert [*found, accounts.deposit_after(group, account)] == pytest.approx(
            [
                ledger.price(tree, destinations).reroute,
                potential_reroute(ledger.network, ledger.shortest, tree, destinations),
                ledger.deposit_after(tree, destinations),
            ],
            rel=1e-12,
            abs=1e-12,
        )
        previous = tree


@st.composite
def pruned_trees(draw, network):
    destinations = draw(st.frozensets(st.integers(0, len(network.nodes) - 1), min_size=1))
    links = draw(st.permutations([(a, b) for a, each in enumerate(network.links) for b in each if a < b]))
    ranked = nx.Graph((a, b, {"weight": rank}) for rank, (a, b) in enumerate(links))
    return prune(dict(nx.bfs_predecessors(nx.minimum_spanning_tree(ranked), 0)), destinations), destinations


@thorough
@given(graphs(), parameters, st.data())
def test_any_trees_and_destinations_in_turn(graph, parameters, data):
    network = Network(graph)
    old, *steps = data.draw(st.lists(pruned_trees(network), min_size=3, max_size=8))
    assert_prices(Ledger(network, network.shortest_paths(0), parameters, *old, 2.5), [*steps, steps[-1]])


def test_a_heavy_link_leaves_no_rounding_behind():
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, 0.1), (1, 2, 0.3), (0, 2, 1e15)])
    network, light, heavy = Network(graph), ({1: 0, 2: 1}, {1, 2}), ({1: 0, 2: 0}, {1, 2})
    assert_prices(Ledger(network, network.shortest_paths(0), Parameters(), *light, 0.0), [light, heavy, light])
