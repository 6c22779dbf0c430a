"""What all algorithms share: one group's tree from slot to slot, and its accounts."""

import math
from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import replace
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
    """One group's algorithm and history. A subclass says in `choose` which tree a slot gets."""

    uses_stability = False
    keeps_reserve = False  # after each slot, deposit ≥ β·prc

    def __init__(self, network: Network, source: Hashable, parameters: Parameters, slots: int | None) -> None:
        self.source = source
        self.stability = Stability(parameters.horizon, slots)
        self.totals = Costs()
        shortest = network.shortest_paths(network.number_of(source))
        self.ledger = Ledger(network, shortest, parameters, {}, frozenset(), 0.0)
        self._before = self.ledger, self.totals  # as the latest step found them
        self._revised = False  # the latest step was given another tree
        self._own_ties = False  # its shortest paths follow its tree, and not the network's fixed way to break ties

    def choose(self, destinations: frozenset[int]) -> Choice:
        raise NotImplementedError

    def inputs_unchanged_for(self) -> float:
        """For how many more slots `choose` is given the same inputs, if nobody joins or leaves."""
        nodes = [self.ledger.network.nodes[number] for number in self.ledger.destinations]
        return self.stability.unchanged_for(nodes, self.ledger.parameters.stability_threshold)

    def step(self, destinations: Set[Any]) -> Slot:
        """Run one time slot."""
        ledger, nodes = self.ledger, self.ledger.network.nodes
        numbers = frozenset(map(ledger.network.number_of, destinations))
        reachable = frozenset([number for number in sorted(numbers) if number in ledger.shortest.distance])
        tree, steady = self.choose(reachable) if reachable else Choice({})
        costs, budget = ledger.price(tree, reachable), ledger.budget(reachable)
        self._before, self._revised = (ledger, self.totals), False
        self._end_slots(tree, reachable, costs, budget, 1)
        steady_for = math.inf if steady else 0
        if steady and self.uses_stability:
            steady_for = self.inputs_unchanged_for()
        parents = {nodes[child]: nodes[parent] for child, parent in tree.items()}
        unreachable = frozenset([nodes[number] for number in numbers - reachable])
        return Slot(parents, costs, budget, self.ledger.deposit, unreachable, steady_for)

    def revise(self, parents: Mapping[Any, Any], destinations: Iterable[Any]) -> tuple[Costs, float]:
        """Give the latest step another tree, and return its costs and budget.

        If the deposit does not cover that tree, a new ledger starts with just what the invariant asks for.
        """
        ledger, tree, numbers = self._revision(parents, destinations)
        costs, budget = ledger.price(tree, numbers), ledger.budget(numbers)
        self.ledger, self.totals, self._revised = ledger, self._before[1], True
        self._own_ties = True
        self._update_ledger(tree, numbers, costs, budget, 1)
        return costs, budget

    def could_revise(self, parents: Mapping[Any, Any], destinations: Iterable[Any]) -> bool:
        """Whether `revise` would need no new ledger."""
        if not self.keeps_reserve:
            return True
        ledger, tree, numbers = self._revision(parents, destinations)
        return ledger.affords(tree, numbers)

    def _revision(self, parents: Mapping[Any, Any], destinations: Iterable[Any]) -> tuple[Ledger, Tree, Set[int]]:
        """The ledger, tree and destinations of a revised step.

        The invariant may rest on any shortest-path tree, so the ledger gets the one that is most like the new tree.
        """
        ledger = self._before[0]
        index = ledger.network.index
        tree = {index[child]: index[parent] for child, parent in parents.items()}
        shortest = ledger.network.shortest_paths_along(ledger.shortest.source, tree)
        return replace(ledger, shortest=shortest), tree, frozenset(sorted(index[node] for node in destinations))

    def rest(self, slots: int) -> None:
        """Keep the tree and the destinations for some slots, in a time that does not depend on how many."""
        tree, destinations = self.ledger.tree, self.ledger.destinations
        self._end_slots(
            tree, destinations, self.ledger.price(tree, destinations), self.ledger.budget(destinations), slots
        )

    def _end_slots(self, tree: Tree, destinations: Set[int], costs: Costs, budget: float, slots: int) -> None:
        self._update_ledger(tree, destinations, costs, budget, slots)
        if self.uses_stability:
            self.stability.record([self.ledger.network.nodes[number] for number in destinations], slots)

    def _update_ledger(self, tree: Tree, destinations: Set[int], costs: Costs, budget: float, slots: int) -> None:
        old = self.ledger
        deposit = old.deposit + slots * (budget - costs.total)
        if self._revised and self.keeps_reserve:
            deposit = max(deposit, old.reserve(tree, destinations))
        self.ledger = Ledger(old.network, old.shortest, old.parameters, tree, destinations, deposit)
        self.totals = self.totals.plus(costs, slots)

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

    def adopt(self, parents: Mapping[Any, Any], destinations: Iterable[Any], own_ties: bool) -> None:
        """Start from a tree that the network holds already. With `own_ties`, it need not break ties as we would."""
        old, index = self.ledger, self.ledger.network.index
        tree = {index[child]: index[parent] for child, parent in parents.items()}
        self.ledger = replace(old, tree=tree, destinations=frozenset([index[node] for node in destinations]))
        self._own_ties = own_ties
        self.change_network(old.network)

    def change_network(self, network: Network) -> None:
        """Move to a changed network, and keep what survives of the tree.

        The next slot attaches the other destinations anew. A new ledger starts, with a deposit of just β·prc.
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
        if self._own_ties:
            shortest = network.shortest_paths_along(shortest.source, tree)
        deposit = old.parameters.beta * potential_reroute(network, shortest, tree, destinations)
        self.ledger = Ledger(network, shortest, old.parameters, tree, destinations, deposit)
