"""Amend the tree that an algorithm proposes, for the other streams and for the stream's own constraints."""

import math
from collections.abc import Callable, Set
from typing import Any

from obsta_ryu.routing.network import EPSILON
from obsta_ryu.routing.trees import graft, prune
from obsta_ryu.sharing.prices import Prices
from obsta_ryu.sharing.reservation import Arc, Parents
from obsta_ryu.sharing.search import grow

FIRST_MEMBERS = 4  # how many to try as the first one attached, whose path decides most of an equally good tree


def amend(prices: Prices, proposal: Parents, allowed: Callable[[Parents], bool]) -> Parents:
    """Returns the tree that a stream gets.

    That is the proposal, unless it breaks a constraint or adds a busy link, or an equally good tree is less crowded and
    `allowed`.
    """
    reservation = prices.reservation
    if reservation.keep_order or reservation.held_down:
        proposal = graft(prune(reservation.tree, reservation.members), proposal, reservation.served(proposal))
    old = reservation.tree.items()
    new = [arc for arc in proposal.items() ^ old if arc not in old]
    full = {arc for arc in new if reservation.declared and not prices.has_bandwidth(arc)}
    busy = {arc for arc in new if prices.surcharge(arc)}
    forbidden = full | _too_long(prices, proposal)
    if forbidden or busy:
        return _route_around(prices, proposal, forbidden, busy)
    if prices.te_database.has_ties(reservation.source) and (other := _spread(prices, proposal, new)) and allowed(other):
        return other
    return proposal


def _too_long(prices: Prices, tree: Parents) -> set[Arc]:
    """The last links of the paths that `max_stretch` forbids. Paths that may not move are left as they are."""
    te_database, reservation = prices.te_database, prices.reservation
    if te_database.max_stretch == math.inf:
        return set()
    source, members = reservation.source, reservation.members
    depths = te_database.depths(source, tree)
    nodes = te_database.between_nodes(tree) if reservation.keep_order else tree.keys() & set(members.values())
    arcs = {(node, tree[node]) for node in nodes if depths[node] > te_database.longest(source, node) + EPSILON}
    return arcs - prune(reservation.tree, members).items() if reservation.keep_order else arcs


def without(tree: Parents, members: list[Any], arcs: Set[Arc]) -> Parents:
    """The part of a tree that serves the members whose paths have none of these links."""
    severed = {child for child, _ in tree.items() & arcs}

    def clear(node: Any) -> bool:
        while node in tree and node not in severed:
            node = tree[node]
        return node not in severed

    return prune(tree, filter(clear, members))


def _route_around(prices: Prices, proposal: Parents, forbidden: set[Arc], busy: set[Arc]) -> Parents:
    """The best of: the proposal, the proposal rerouted round these links, and the present tree with new branches."""
    reservation = prices.reservation
    staying, members = reservation.served(), list(reservation.members)
    kept = prune(reservation.tree, staying)
    starts = [] if forbidden else [proposal]
    starts += [without(proposal, members, forbidden | busy), without(kept, staying, _too_long(prices, kept))]
    prices.preferred = kept.items() | proposal.items() - busy
    trees = [grow(prices, start, members).tree for place, start in enumerate(starts) if start not in starts[:place]]
    trees = [tree for tree in trees if all(member in tree or member == reservation.source for member in staying)]
    if not trees:  # a path that has become too long is better than none
        return grow(prices, kept, members).tree
    return min(trees, key=lambda tree: (-len(reservation.served(tree)), round(prices.cost(tree), 9)))


def _spread(prices: Prices, proposal: Parents, new: list[Arc]) -> Parents | None:
    """A less crowded tree that costs no more, reroutes no more, and gives no member a longer path."""
    te_database, reservation = prices.te_database, prices.reservation

    def crowding(tree: Parents) -> float:
        return math.fsum([prices.crowding(arc) for arc in tree.items() if not reservation.uses(arc)])

    links = {arc for arc in new if arc[0] in te_database.links}
    if not any(map(prices.crowding, links)):
        return None
    source = reservation.source
    members, depths = reservation.served(proposal), te_database.depths(source, proposal)
    start = without(proposal, members, links)
    trees = []
    for first in [member for member in members if member not in start and member != source][:FIRST_MEMBERS]:
        tree = grow(prices, grow(prices, start, [first], depths).tree, members, depths).tree
        if (
            reservation.served(tree) == members
            and crowding(tree) < crowding(proposal) * (1 - EPSILON)
            and te_database.tree_cost(source, tree) <= te_database.tree_cost(source, proposal) + EPSILON
            and te_database.rerouting_cost(reservation, tree)
            <= te_database.rerouting_cost(reservation, proposal) + EPSILON
        ):
            trees.append(tree)
    return min(trees, key=crowding, default=None)
