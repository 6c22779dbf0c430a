"""The example in Figure 2 of the paper: d1 watches from the first slot, and d2 joins in the second.

The paper's text gives the cost of each tree as a sum of weights, and the network is built from those sums. It does not
name the two inner nodes, which are `x` and `y` here. A tree maps each node to its parent.
"""

import networkx as nx
import pytest

from obsta_ryu.routing import Network, Parameters, make_router
from obsta_ryu.simulation import simulate

WEIGHTS = {"s": {"x": 7.5, "y": 6.2}, "x": {"d1": 2.5, "y": 2}, "y": {"d1": 4, "d2": 4}, "d1": {"d2": 6}}
GRAPH = nx.Graph([(one, other, {"weight": weight}) for one in WEIGHTS for other, weight in WEIGHTS[one].items()])
PARAMETERS = Parameters(alpha=1, beta=0.2)
TRACE = [{"d1"}, {"d1", "d2"}]

FIRST = {"x": "s", "d1": "x"}  # (b)
SHORTEST_PATHS = FIRST | {"y": "s", "d2": "y"}  # (c)
STEINER = {"y": "s", "d1": "y", "d2": "y"}  # (d)
OBST = FIRST | {"y": "x", "d2": "y"}  # (e)
ALTERNATIVE = FIRST | {"d2": "d1"}  # (f)


def after_the_first_slot():
    router = make_router("obsta", Network(GRAPH), "s", PARAMETERS, slots=len(TRACE))
    router.step(TRACE[0])
    return router.ledger


def numbered(ledger, tree):
    """The tree and the second slot's destinations, as the ledger takes them."""
    number = ledger.network.number_of
    return {number(node): number(parent) for node, parent in tree.items()}, set(map(number, TRACE[1]))


@pytest.mark.parametrize(("algorithm", "tree", "total"), [("spt", SHORTEST_PATHS, 21.2), ("obsta", OBST, 18)])
def test_the_trees_that_are_chosen(algorithm, tree, total):
    run = simulate(GRAPH, "s", TRACE, algorithm, PARAMETERS)
    assert [slot.parents for slot in run.slots] == [FIRST, tree]
    assert [slot.costs.total for slot in run.slots] == pytest.approx([11, total])


@pytest.mark.parametrize(
    ("tree", "weight", "branch_nodes", "rerouted", "total"),
    [
        (SHORTEST_PATHS, 7.5 + 2.5 + 6.2 + 4, 1, 0, 21.2),
        (STEINER, 6.2 + 4 + 4, 2, 7.5 + 2.5 + 6.2 + 4, 20.24),
        (OBST, 7.5 + 2.5 + 2 + 4, 2, 0, 18),
        (ALTERNATIVE, 7.5 + 2.5 + 6, 1, 0, 17),
    ],
    ids=list("cdef"),
)
def test_what_each_tree_costs(tree, weight, branch_nodes, rerouted, total):
    ledger = after_the_first_slot()
    assert ledger.price(*numbered(ledger, tree)) == pytest.approx((weight, branch_nodes, rerouted, total))


def test_the_cheaper_alternative_risks_more_rerouting_than_the_deposit_covers():
    ledger = after_the_first_slot()
    assert ledger.affords(*numbered(ledger, OBST))
    assert not ledger.affords(*numbered(ledger, ALTERNATIVE))
