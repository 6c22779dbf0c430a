"""Constrained shortest path first (CSPF): attach members by the cheapest paths within bandwidth and `max_stretch`."""

import heapq
import math
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

from obsta_ryu.routing.network import EPSILON
from obsta_ryu.routing.trees import prune
from obsta_ryu.sharing.prices import Prices
from obsta_ryu.sharing.reservation import Arc, Parents

ARRIVED = -math.inf  # in place of the allowance of a path that has reached the tree


class Found(NamedTuple):
    path: list[Arc] | None
    cut: set[Arc]  # the links that blocked the search
    cut_off: Container[Any] = ()  # the nodes from which it would fail in the same way


def find_path(prices: Prices, tree: Parents, member: Any, longest: float | None = None) -> Found:
    """The links that would join a member to a tree, by a path from the source that weighs at most `longest`.

    This is Dijkstra's search backward from the member. It visits a node again only by a shorter way. If the tree
    reaches a node by too long a path, the new one may go through that node and become its path too.
    """
    te_database, reservation = prices.te_database, prices.reservation
    source, start, cut = reservation.source, reservation.members[member], set[Arc]()
    last = [] if member == start else [(member, start)]
    if last and prices.of(last[0], 0) is None:
        return Found(None, set(last))
    allowance = te_database.longest(source, start) if longest is None else longest
    bounded = allowance < math.inf
    depths = te_database.depths(source, tree) if bounded else dict.fromkeys((source, *tree), 0.0)
    children = Counter([parent for child, parent in tree.items() if child in te_database.links])
    order, allowed = count(), dict[Any, float]()
    # Price, crowding, a number, the weight that the rest of the path may have, the node, and the path as a chain.
    heap: list[tuple[float, float, int, float, Any, Any]] = [(0.0, 0.0, next(order), allowance, start, None)]
    while heap:
        price, crowding, _, allowance, node, chain = heapq.heappop(heap)
        if allowance == ARRIVED:
            return Found([*_unchain(chain), *last], cut)
        if node in allowed and allowance <= allowed[node] + EPSILON:
            continue
        allowed[node] = allowance
        if node in depths and depths[node] <= allowance + EPSILON:
            forks = chain is not None and children[node] == 1 and node != source
            price += te_database.branch_cost(node) if forks else 0
            heapq.heappush(heap, (round(price, 10), crowding, next(order), ARRIVED, node, chain))
            continue
        if node in depths and reservation.keep_order:
            continue
        for parent, weight in te_database.links[node].items():
            arc, rest = (node, parent), allowance - weight
            if bounded and reservation.keep_order:  # or a later member could not be reached without moving this one
                rest = min(rest, te_database.longest(source, parent))
            if (parent in allowed and rest <= allowed[parent] + EPSILON) or (
                bounded and te_database.distance(source, parent) > rest + EPSILON
            ):
                continue
            if (step := (0.0, 0.0) if tree.get(node) == parent else prices.of(arc, weight)) is None:
                cut.add(arc)
            else:
                label = round(price + step[0], 10), crowding + step[1], next(order), rest, parent, (arc, chain)
                heapq.heappush(heap, label)
    return Found(None, cut) if bounded else Found(None, {arc for arc in cut if arc[1] not in allowed}, allowed)


def _unchain(chain: Any) -> Iterable[Arc]:
    while chain:
        arc, chain = chain
        yield arc


def _nearest_first(prices: Prices, members: Iterable[Any]) -> list[Any]:
    source, nodes = prices.reservation.source, prices.reservation.members
    return sorted(members, key=lambda member: prices.te_database.distance(source, nodes[member]))


class Growth(NamedTuple):
    tree: Parents
    cuts: dict[Any, set[Arc]]  # each member that could not be attached, and the links that blocked it


def grow(
    prices: Prices,
    tree: Parents,
    members: Iterable[Any],
    longest: Mapping[Any, float] | None = None,
    all_or_none: bool = False,
) -> Growth:
    """Returns the tree with as many of these members attached as can be. `all_or_none` stops at the first failure."""
    reservation, tree, cuts, failures = prices.reservation, dict(tree), {}, list[Found]()
    for member in _nearest_first(prices, [each for each in members if each not in tree and each != reservation.source]):
        if member in tree:
            continue
        found = next((each for each in failures if reservation.members[member] in each.cut_off), None)
        found = found or find_path(prices, tree, member, None if longest is None else longest[member])
        if found.path is None and not found.cut and longest is None:  # only paths that may not move are in its way
            found = find_path(prices, tree, member, math.inf)
        if found.path is None:
            cuts[member] = found.cut
            failures.append(found)
            if all_or_none:
                break
        elif any(child in tree for child, _ in found.path):
            tree = prune(tree | dict(found.path), reservation.members)
        else:
            tree.update(found.path)
    return Growth(tree, {member: cut for member, cut in cuts.items() if member not in tree})
