"""What `obsta+` adds to OBSTA: moves to cheaper trees, paid for from the deposit.

A move adds a bridge, a path between two nodes of the tree. That closes a cycle, from which one key path is removed:
a path with the source, a destination or a branch node only at its ends. A kick is a move that does not pay by itself.
Followed by the moves that then do, it eliminates or inserts a branch node.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from obsta_ryu.routing.costs import Ledger, difference, weight
from obsta_ryu.routing.forecast import Outlook
from obsta_ryu.routing.network import EPSILON
from obsta_ryu.routing.trees import Tree, contract, path_back, prune

REACH = 1.5  # a bridge is at most this many times as long as the longest key path
TOLERANCE = 0.7  # a kick may lose this share of its bridge's length
FRAILTY = 0.5  # the share of the lifetime that a link loses if its destinations leave soon
BRANCH_LIFE = 0.8  # the share of the lifetime for which a branch node is expected to stay one
CAUTION = 1.1  # rerouting counts this many times, since a move that waits may prove needless
KICKS = 6  # in a slot, and one more for every two slots of the lifetime
MOST_KICKS = 50  # however long that is
FRESH_KICKS = 300  # more, for a tree that is all new


class Crossing(NamedTuple):
    """A link between the regions of two tree nodes, and the path from each of its ends to its tree node."""

    length: float
    link: tuple[int, int]
    sides: tuple[list[int], list[int]]


class Move(NamedTuple):
    saving: float  # per slot
    tree: Tree


def kicks_allowed(destinations: int, staying: int, lifetime: float) -> int:
    return min(KICKS + int(lifetime / 2), MOST_KICKS) + FRESH_KICKS * (destinations - staying) ** 2 // destinations**2


class LocalSearch:
    """Lowers the outlay, and takes only trees that keep the invariant."""

    def __init__(self, ledger: Ledger, outlook: Outlook) -> None:
        self._ledger = ledger
        self._source = ledger.shortest.source
        self._destinations = frozenset(outlook.holds)
        self._outlook = outlook
        self._distance: dict[int, float] = {}
        self.limited = False  # the deposit has ruled a tree out

    def outlay(self, tree: Tree) -> float:
        """The cost of moving to a tree, and of keeping it for as many slots as it is expected to last."""
        costs, parameters = self._ledger.price(tree, self._destinations), self._ledger.parameters
        held: defaultdict[tuple[int, int], float] = defaultdict(float)
        for node, hold in self._outlook.holds.items():
            for link in prune(tree, [node]).items():
                held[link] += hold
        network, shortest = self._ledger.network, self._ledger.shortest
        frail = sum(network.links[a][b] / (1 + hold * math.sqrt(hold)) for (a, b), hold in held.items())
        away = sum(contract(network, shortest, tree, node)[0].length for node in self._outlook.absentees)
        now = costs.total + (CAUTION - 1) * parameters.beta * costs.reroute
        later = costs.tree - FRAILTY * frail + BRANCH_LIFE * parameters.alpha * costs.branch + self._outlook.pull * away
        return now + (self._outlook.lifetime - 1) * later

    def better(self, tree: Tree, other: Tree) -> Tree:
        """The other tree if it has a lower outlay and keeps the invariant, or else the first."""
        least = self.outlay(tree)
        return other if self.outlay(other) < least - EPSILON * (1 + least) and self._affords(other) else tree

    def _affords(self, tree: Tree) -> bool:
        affords = self._ledger.affords(tree, self._destinations)
        self.limited |= not affords
        return affords

    def postpone(self, target: Tree, *interim_trees: Tree) -> Tree:
        """The target, or an interim tree if it is cheaper to put off the move for a slot, when it may be needless.

        A joiner's path is free, but counts as rerouting if those who stay move onto it in the same slot.
        """
        ledger, destinations, tree = self._ledger, self._destinations, target
        costs = ledger.price(target, destinations)
        if costs.reroute <= EPSILON or destinations <= ledger.destinations:
            return target
        least, later = costs.total, ledger.parameters.beta * (1 - 1 / self._outlook.lifetime)
        for interim in interim_trees:
            cost = ledger.price(interim, destinations).total
            cost += later * weight(ledger.network, difference(interim, target))
            if cost < least - EPSILON * (1 + least) and self._affords(interim):
                tree, least = interim, cost
        return tree

    def improve(self, tree: Tree) -> Tree:
        kicks = kicks_allowed(
            len(self._destinations), len(self._destinations & self._ledger.destinations), self._outlook.lifetime
        )
        previous = None
        while tree is not previous:
            previous, crossings = tree, self._crossings(tree)
            tree = self._sweep(tree, crossings)
            if tree is previous:
                moves = [move for crossing in crossings for move in self._moves(tree, crossing, TOLERANCE)]
                for move in sorted(moves, key=lambda move: -move.saving)[:kicks]:
                    kicks -= 1
                    if (tree := self.better(previous, self._sweep(move.tree, crossings))) is not previous:
                        break
        return tree

    def _sweep(self, tree: Tree, crossings: list[Crossing]) -> Tree:
        for crossing in crossings:
            for move in self._moves(tree, crossing, 0):
                tree = self.better(tree, move.tree)
        return tree

    def _key_nodes(self, degree: Counter[int]) -> set[int]:
        return {self._source, *self._destinations, *(node for node, links in degree.items() if links > 2)}

    def _crossings(self, tree: Tree) -> list[Crossing]:
        """The links between the tree nodes' Voronoi regions that offer a move, shortest first."""
        network, distance = self._ledger.network, self._distance
        region: dict[int, int] = {}
        before: dict[int, int] = {}
        for far, node, predecessor in network.nearest_first(self._source, *tree):
            distance[node], before[node] = far, predecessor
            region[node] = node if predecessor < 0 else region[predecessor]
        longest, key_nodes = 0.0, self._key_nodes(Counter([*tree, *tree.values()]))
        for node in key_nodes - {self._source}:
            length, top = network.links[node][tree[node]], tree[node]
            while top not in key_nodes:
                length, top = length + network.links[top][tree[top]], tree[top]
            longest = max(longest, length)
        reach = REACH * longest + 2 * (self._ledger.parameters.alpha * network.dearest_branch) - EPSILON
        crossings = sorted(
            Crossing(length, (a, b), (path_back(before, a)[::-1], path_back(before, b)[::-1]))
            for a in region
            for b, link in network.links[a].items()
            if a < b and region[a] != region[b] and (length := distance[a] + link + distance[b]) < reach
        )
        return [crossing for crossing in crossings if any(self._moves(tree, crossing, TOLERANCE))]

    def _moves(self, tree: Tree, crossing: Crossing, tolerance: float) -> Iterator[Move]:
        """The moves that a crossing offers. The tree may have changed since, so the bridge ends where it meets it."""
        network, (a, b), halves = self._ledger.network, crossing.link, []
        for side in crossing.sides:
            met = [place for place, node in enumerate(side) if node in tree or node == self._source]
            if not met or tree.get(a) == b or tree.get(b) == a:
                return
            halves.append(side[: met[0] + 1])
        bridge, degree = halves[0][::-1] + halves[1], Counter([*tree, *tree.values()])
        length, key_nodes = (
            crossing.length - self._distance[bridge[0]] - self._distance[bridge[-1]],
            self._key_nodes(degree),
        )
        for path in (bridge, bridge[::-1]):
            above_other = {self._source, *prune(tree, path[-1:])}
            climb, start, saving = [path[0]], 0, -length
            while climb[-1] not in above_other:
                climb.append(top := tree[climb[-1]])
                saving += network.links[climb[-2]][top]
                if top in above_other or top in key_nodes:
                    branching = 0.0
                    for gains, loses in ((path[0], climb[start]), (path[-1], top)):
                        if gains != loses and gains != self._source and degree[gains] == 2:
                            branching += network.branch_costs[gains]
                        if gains != loses and loses != self._source and degree[loses] == 3:
                            branching -= network.branch_costs[loses]
                    saving -= self._ledger.parameters.alpha * branching
                    if saving > EPSILON - tolerance * length:
                        kept = {node: parent for node, parent in tree.items() if node not in climb[start:-1]}
                        yield Move(saving, kept | dict(pairwise(climb[start::-1] + path[1:])))
                    start, saving = len(climb) - 1, -length
