"""From the tree that an algorithm proposes to the one that the stream gets."""

import math
from collections.abc import Callable, Set
from typing import Any

from obsta_ryu.routing.network import EPSILON
from obsta_ryu.routing.trees import graft, prune
from obsta_ryu.sharing.claim import Arc, Parents
from obsta_ryu.sharing.prices import Prices
from obsta_ryu.sharing.search import grow

FIRST_MEMBERS = 4  # the first path decides most of an equally good tree, so some are tried


def amend(prices: Prices, proposal: Parents, allowed: Callable[[Parents], bool]) -> Parents:
    """The proposal itself, unless something is wrong with it, or an equally good tree is less crowded and `allowed`."""
    claim = prices.claim
    if claim.keep_order or claim.resting:
        proposal = graft(prune(claim.tree, claim.members), proposal, claim.served(proposal))
    old = claim.tree.items()
    new = [arc for arc in proposal.items() ^ old if arc not in old]
    full = {arc for arc in new if claim.reserved and not prices.has_room(arc)}
    busy = {arc for arc in new if prices.surcharge(arc)}
    forbidden = full | _too_long(prices, proposal)
    if forbidden or busy:
        return _mend(prices, proposal, forbidden, busy)
    if prices.terrain.has_ties(claim.source) and (other := _spread(prices, proposal, new)) and allowed(other):
        return other
    return proposal


def _too_long(prices: Prices, tree: Parents) -> set[Arc]:
    """The last links of the paths that `max_stretch` forbids. Paths that may not move are left as they are."""
    terrain, claim = prices.terrain, prices.claim
    if terrain.max_stretch == math.inf:
        return set()
    depths = terrain.depths(claim.source, tree)
    nodes = terrain.between_nodes(tree) if claim.keep_order else tree.keys() & set(claim.members.values())
    arcs = {(node, tree[node]) for node in nodes if depths[node] > terrain.longest(claim.source, node) + EPSILON}
    return arcs - prune(claim.tree, claim.members).items() if claim.keep_order else arcs


def without(tree: Parents, members: list[Any], arcs: Set[Arc]) -> Parents:
    """The part of a tree that serves the members whose paths have none of these links."""
    severed = {child for child, _ in tree.items() & arcs}

    def clear(node: Any) -> bool:
        while node in tree and node not in severed:
            node = tree[node]
        return node not in severed

    return prune(tree, filter(clear, members))


def _mend(prices: Prices, proposal: Parents, forbidden: set[Arc], busy: set[Arc]) -> Parents:
    """The best of the proposal, the proposal with other ways round what is wrong, and the present tree."""
    claim = prices.claim
    staying, members = claim.served(), list(claim.members)
    kept = prune(claim.tree, staying)
    starts = [] if forbidden else [proposal]
    starts += [without(proposal, members, forbidden | busy), without(kept, staying, _too_long(prices, kept))]
    prices.familiar = kept.items() | proposal.items() - busy
    trees = [grow(prices, start, members).tree for place, start in enumerate(starts) if start not in starts[:place]]
    trees = [tree for tree in trees if all(member in tree or member == claim.source for member in staying)]
    if not trees:  # a path that has become too long is better than none
        return grow(prices, kept, members).tree
    return min(trees, key=lambda tree: (-len(claim.served(tree)), round(prices.outlay(tree), 9)))


def _spread(prices: Prices, proposal: Parents, new: list[Arc]) -> Parents | None:
    """A less crowded tree that costs no more, reroutes no more, and gives no member a longer path."""
    terrain, claim = prices.terrain, prices.claim

    def crowding(tree: Parents) -> float:
        return math.fsum([prices.crowding(arc) for arc in tree.items() if not claim.uses(arc)])

    links = {arc for arc in new if arc[0] in terrain.links}
    if not any(map(prices.crowding, links)):
        return None
    members, depths = claim.served(proposal), terrain.depths(claim.source, proposal)
    start = without(proposal, members, links)
    trees = []
    for first in [member for member in members if member not in start and member != claim.source][:FIRST_MEMBERS]:
        tree = grow(prices, grow(prices, start, [first], depths).tree, members, depths).tree
        if (
            claim.served(tree) == members
            and crowding(tree) < crowding(proposal) * (1 - EPSILON)
            and terrain.upkeep(claim.source, tree) <= terrain.upkeep(claim.source, proposal) + EPSILON
            and terrain.rerouting(claim, tree) <= terrain.rerouting(claim, proposal) + EPSILON
        ):
            trees.append(tree)
    return min(trees, key=crowding, default=None)
