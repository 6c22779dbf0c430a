"""The paper's cost of a slot, its budget, and the deposit that must remain."""

from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass
from typing import NamedTuple

from obsta_ryu.routing.network import EPSILON, Network, ShortestPaths
from obsta_ryu.routing.parameters import Parameters
from obsta_ryu.routing.trees import Tree, prune


class Costs(NamedTuple):
    """The costs of one slot or of many. The first three are unweighted: `total = tree + α·branch + β·reroute`."""

    tree: float = 0.0
    branch: float = 0.0
    reroute: float = 0.0
    total: float = 0.0

    def plus(self, other: "Costs", times: int = 1) -> "Costs":
        return Costs(*[mine + times * theirs for mine, theirs in zip(self, other, strict=True)])


def weight(network: Network, links: Iterable[tuple[int, int]]) -> float:
    return sum([network.links[one][other] for one, other in links], 0.0)


def branch_nodes(tree: Tree, source: int) -> set[int]:
    """The source, and every node with two or more children."""
    parents: set[int] = set()
    branches = {source}
    for parent in tree.values():
        (branches if parent in parents else parents).add(parent)
    return branches


def difference(one: Tree, other: Tree) -> list[tuple[int, int]]:
    """The symmetric difference: the links that only one of two trees has, in either direction."""
    return [
        (child, parent)
        for first, second in ((one, other), (other, one))
        for child, parent in first.items()
        if second.get(child) != parent and second.get(parent) != child
    ]


def potential_reroute(network: Network, shortest: ShortestPaths, tree: Tree, destinations: Iterable[int]) -> float:
    """The potential rerouting cost, prc: the weight of the links in which paths differ from the shortest ones."""
    links = {
        (min(link), max(link))
        for node in destinations
        for link in difference(prune(tree, [node]), prune(shortest.parents, [node]))
    }
    return weight(network, links)


@dataclass(frozen=True, slots=True)
class Ledger:
    """The state at the start of a slot, against which any tree for any of its destinations is priced."""

    network: Network
    shortest: ShortestPaths
    parameters: Parameters
    tree: Tree
    destinations: Set[int]
    deposit: float

    def budget(self, destinations: Collection[int]) -> float:
        per_branch = self.parameters.alpha * self.network.dearest_branch
        return sum(map(self.shortest.distance.__getitem__, destinations)) + per_branch * len(destinations)

    def price(self, tree: Tree, destinations: Set[int]) -> Costs:
        if not destinations:
            return Costs()
        links = weight(self.network, tree.items())
        branches = sum(map(self.network.branch_costs.__getitem__, branch_nodes(tree, self.shortest.source)))
        reroute, differing = 0.0, tree.items() ^ self.tree.items()
        if len(dict(differing)) < len(differing):  # a node has another parent
            staying = destinations & self.destinations
            reroute = weight(self.network, difference(prune(self.tree, staying), prune(tree, staying)))
        total = links + self.parameters.alpha * branches + self.parameters.beta * reroute
        return Costs(links, branches, reroute, total)

    def deposit_after(self, tree: Tree, destinations: Set[int]) -> float:
        return self.deposit + self.budget(destinations) - self.price(tree, destinations).total

    def reserve(self, tree: Tree, destinations: Set[int]) -> float:
        """The deposit that a tree requires: β·prc."""
        return self.parameters.beta * potential_reroute(self.network, self.shortest, tree, destinations)

    def affords(self, tree: Tree, destinations: Set[int]) -> bool:
        """Whether a tree leaves a sufficient deposit: deposit ≥ β·prc.

        The competitive ratio rests on this invariant.
        """
        return self.deposit_after(tree, destinations) >= self.reserve(tree, destinations) - EPSILON
