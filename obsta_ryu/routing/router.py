"""What all algorithms share: one group's tree from slot to slot, and its accounts."""

import math
from collections.abc import Hashable, Set
from typing import Any, NamedTuple

from obsta_ryu.routing.costs import Costs, Ledger, potential_reroute
from obsta_ryu.routing.network import Network
from obsta_ryu.routing.parameters import Parameters
from obsta_ryu.routing.stability import Stability
from obsta_ryu.routing.trees import Tree, prune


class Slot(NamedTuple):
    parents: dict[Any, Any]  # the tree: each node but the source, and its parent
    costs: Costs
    budget: float
    deposit: float  # at the end of the slot
    unreachable: frozenset[Any]  # destinations with no path from the source; they wait
    steady_for: float  # this many more slots with the same destinations would keep this tree


class Choice(NamedTuple):
    tree: Tree
    steady: bool = True  # it would be chosen again, while the destinations and their stability are the same


class Router:
    """A subclass says in `choose` which tree a slot gets."""

    uses_stability = False

    def __init__(self, network: Network, source: Hashable, parameters: Parameters, slots: int | None) -> None:
        self.source = source
        self.stability = Stability(parameters.horizon, slots)
        self.totals = Costs()
        shortest = network.shortest_paths(network.number_of(source))
        self.ledger = Ledger(network, shortest, parameters, {}, frozenset(), 0.0)

    def choose(self, destinations: frozenset[int]) -> Choice:
        raise NotImplementedError

    def inputs_unchanged_for(self) -> float:
        """After a slot: for how many more `choose` is given the same, if nobody joins or leaves."""
        nodes = [self.ledger.network.nodes[number] for number in self.ledger.destinations]
        return self.stability.unchanged_for(nodes, self.ledger.parameters.stability_threshold)

    def step(self, destinations: Set[Any]) -> Slot:
        """One time slot."""
        ledger, nodes = self.ledger, self.ledger.network.nodes
        numbers = frozenset(map(ledger.network.number_of, destinations))
        reachable = frozenset([number for number in sorted(numbers) if number in ledger.shortest.distance])
        tree, steady = self.choose(reachable) if reachable else Choice({})
        costs, budget = ledger.price(tree, reachable), ledger.budget(reachable)
        self._close(tree, reachable, costs, budget, 1)
        steady_for = math.inf if steady else 0
        if steady and self.uses_stability:
            steady_for = self.inputs_unchanged_for()
        parents = {nodes[child]: nodes[parent] for child, parent in tree.items()}
        unreachable = frozenset([nodes[number] for number in numbers - reachable])
        return Slot(parents, costs, budget, self.ledger.deposit, unreachable, steady_for)

    def rest(self, slots: int) -> None:
        """Keep the tree and the destinations for some slots, in a time that does not depend on how many."""
        tree, destinations = self.ledger.tree, self.ledger.destinations
        self._close(tree, destinations, self.ledger.price(tree, destinations), self.ledger.budget(destinations), slots)

    def _close(self, tree: Tree, destinations: Set[int], costs: Costs, budget: float, slots: int) -> None:
        old = self.ledger
        deposit = old.deposit + slots * (budget - costs.total)
        self.ledger = Ledger(old.network, old.shortest, old.parameters, tree, destinations, deposit)
        self.totals = self.totals.plus(costs, slots)
        if self.uses_stability:
            self.stability.record([old.network.nodes[number] for number in destinations], slots)

    @property
    def reserve(self) -> float:
        """β·prc of the present tree."""
        return self.ledger.reserve(self.ledger.tree, self.ledger.destinations)

    def cost_beside_spt(self) -> tuple[float, float]:
        """What the present tree costs in a slot without rerouting, and what the shortest-path tree would."""
        ledger, destinations = self.ledger, self.ledger.destinations
        prices = (
            ledger.price(tree, destinations) for tree in (ledger.tree, prune(ledger.shortest.parents, destinations))
        )
        ours, theirs = (costs.tree + ledger.parameters.alpha * costs.branch for costs in prices)
        return ours, theirs

    def change_network(self, network: Network) -> None:
        """Keep what survives of the tree. The next slot attaches the other destinations as newcomers.

        A new ledger starts, with just the deposit that the invariant asks for.
        """
        old = self.ledger
        shortest = network.shortest_paths(network.number_of(self.source))
        renumbered = {n: network.index.get(old.network.nodes[n], -1) for n in (old.shortest.source, *old.tree)}
        tree = {
            renumbered[child]: renumbered[parent]
            for child, parent in old.tree.items()
            if renumbered[child] >= 0 and renumbered[parent] in network.links[renumbered[child]]
        }

        def survives(node: int) -> bool:
            while node in tree:
                node = tree[node]
            return node == shortest.source

        destinations = frozenset(filter(survives, (renumbered[node] for node in old.destinations)))
        tree = prune(tree, destinations)
        deposit = old.parameters.beta * potential_reroute(network, shortest, tree, destinations)
        self.ledger = Ledger(network, shortest, old.parameters, tree, destinations, deposit)
