"""Make room on a link: move other streams off it, or take receivers from those of a lower priority."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from obsta_ryu.sharing.amend import without
from obsta_ryu.sharing.claim import Arc, Claim, Parents
from obsta_ryu.sharing.loads import SLACK, LinkLoads
from obsta_ryu.sharing.prices import PROHIBITIVE, MovingPrices, Prices
from obsta_ryu.sharing.search import find_path, grow
from obsta_ryu.sharing.terrain import Terrain

PATHS_TRIED = 6  # for one member
STREAMS_TRIED = 16  # on one link, besides those that may lose receivers


class Shift(NamedTuple):
    """Another tree for a stream that is in the way."""

    claim: Claim
    tree: Parents
    lost: float  # its rate, times the members that it no longer serves
    outlay: float  # more than that of its present tree


def _harm(shifts: Iterable[Shift]) -> tuple[list[tuple[int, float]], float]:
    """Sorts plans by what they take from the highest priority, then from the next, and last by their cost."""
    lost: defaultdict[int, float] = defaultdict(float)
    outlay = 0.0
    for shift in shifts:
        outlay += max(shift.outlay, 0) + SLACK
        if shift.lost:
            lost[shift.claim.priority] += shift.lost
    return sorted(lost.items(), reverse=True), outlay


def _least_harmful(shifts: list[Shift], needed: float) -> list[Shift]:
    """Of the sets of shifts that free enough, or else as much as can be, the best. A knapsack, solved exactly."""
    best: list[tuple[float, list[Shift]]] = [(0.0, [])]
    for shift in shifts:
        sets = best + [(min(freed + shift.claim.rate + SLACK, needed), [*chosen, shift]) for freed, chosen in best]
        best = []
        for freed, chosen in sorted(sets, key=lambda each: (_harm(each[1]), -each[0])):
            if not best or freed > best[-1][0]:
                best.append((freed, chosen))
    return best[-1][1]


class Clearance:
    """A plan that has yet to be carried out. Each of its moves fits beside the links that are being left."""

    def __init__(self, terrain: Terrain, loads: LinkLoads, priority: int, lossless: bool = False) -> None:
        """Streams below `priority` may be moved even if they keep order and, unless `lossless`, may lose members."""
        self._terrain = terrain
        self._loads = loads
        self._priority = priority
        self._lossless = lossless
        self.shifts: dict[Claim, Shift] = {}
        self.path: list[Arc] = []
        self._added: defaultdict[Arc, float] = defaultdict(float)
        self._cleared: defaultdict[Claim, set[Arc]] = defaultdict(set)

    def _tree(self, claim: Claim) -> Parents:
        return self.shifts[claim].tree if claim in self.shifts else claim.tree

    def _excess(self, arc: Arc, ignored: Container[Claim]) -> float:
        users = [claim for claim in self._loads.users.get(arc, ()) if not (claim in ignored or claim.leaves(arc))]
        load = sum([claim.rate for claim in users if arc in claim.booked or arc in self._tree(claim).items()])
        return load + self._added[arc] - self._loads.capacity(arc)

    def clear_path(self, claim: Claim, path: list[Arc]) -> Arc | None:
        """Returns the link that could not be cleared, if there is one."""
        self.path = [arc for arc in path if not claim.uses(arc)]
        for arc in self.path:
            self._added[arc] += claim.rate
        return next((arc for arc in self.path if not self.clear(arc, [claim])), None)

    def clear(self, arc: Arc, ignored: Container[Claim], partly: bool = False) -> bool:
        """Bring a link within its capacity. With `partly`, a move is made even if it is not enough."""
        while (excess := self._excess(arc, ignored)) > SLACK:
            chosen = _least_harmful(self._options(arc, ignored), excess)
            if not chosen or (not partly and sum(shift.claim.rate for shift in chosen) < excess - SLACK):
                return False
            for shift in chosen:
                new = shift.tree.items() - self._tree(shift.claim).items() - shift.claim.tree.items()
                if not all(map(self._prices(shift.claim, arc).has_room, new)):
                    break  # an earlier one has taken that room
                self.shifts[shift.claim] = shift
                self._cleared[shift.claim].add(arc)
                for each in new:
                    self._added[each] += shift.claim.rate
        return True

    def _prices(self, claim: Claim, arc: Arc) -> Prices:
        return MovingPrices(self._terrain, self._loads, claim, {arc, *self._cleared[claim]}, self._added)

    def _options(self, arc: Arc, ignored: Container[Claim]) -> list[Shift]:
        options, tried = [], 0
        for claim in reversed(self._loads.users.get(arc, {})):  # of equals, the latest gives way
            outranked = claim.priority < self._priority
            movable = claim.rate and not (claim in ignored or claim.pinned) and (outranked or not claim.keep_order)
            may_lose = outranked and claim.reserved and not self._lossless
            if not (movable and arc in self._tree(claim).items() and (may_lose or tried < STREAMS_TRIED)):
                continue
            prices, present = self._prices(claim, arc), self._tree(claim)
            cut = (claim.enclosed or {}).get(arc)
            if not may_lose and cut is not None and not any(prices.of(each, 0) for each in cut):
                continue
            tried += 1
            members = claim.served(present)
            tree, cuts = grow(prices, without(present, members, {arc}), members, all_or_none=not may_lose)
            if may_lose or not cuts:
                lost = claim.rate * max(len(claim.served()) - len(claim.served(tree)), 0)
                options.append(Shift(claim, tree, lost, prices.outlay(tree) - prices.outlay(claim.tree)))
            elif present is claim.tree:
                claim.enclosed = {**(claim.enclosed or {}), arc: cuts.popitem()[1]}
        return options


class _PushingPrices(Prices):
    """A full link can be had, at a price that grows with what must go."""

    def __init__(self, terrain: Terrain, loads: LinkLoads, claim: Claim, shunned: set[Arc]) -> None:
        super().__init__(terrain, loads, claim)
        self._shunned = shunned

    def excess(self, arc: Arc) -> float:
        own = self.claim.rate if arc in self.claim.booked else 0
        return self.loads.planned(arc) - own + self.claim.rate - self.loads.capacity(arc)

    def _of_full(self, arc: Arc) -> float | None:
        if arc in self._shunned:
            return None
        excess = self.excess(arc)
        return PROHIBITIVE * self.terrain.usual_weight * (1 + excess / self.claim.rate) * (excess > SLACK)


def obstacle(terrain: Terrain, loads: LinkLoads, claim: Claim, member: Any) -> Arc | None:
    """The fullest link on the way to a member that is least blocked."""
    prices = _PushingPrices(terrain, loads, claim, set())
    path = find_path(prices, claim.tree, member).path or ()
    return max((arc for arc in path if not (claim.uses(arc) or prices.has_room(arc))), key=prices.excess, default=None)


def make_room(terrain: Terrain, loads: LinkLoads, claim: Claim, member: Any, stuck: set[Arc]) -> Clearance | None:
    """The least harmful plan that is found for one member. `stuck` collects the links that cannot be cleared."""
    plans: list[Clearance] = []
    costly: set[Arc] = set()
    for _ in range(PATHS_TRIED):
        prices = _PushingPrices(terrain, loads, claim, stuck | costly)
        if (path := find_path(prices, claim.tree, member).path) is None:
            break
        plan = Clearance(terrain, loads, claim.priority)
        if arc := plan.clear_path(claim, path):
            stuck.add(arc)
        elif not any(shift.lost for shift in plan.shifts.values()):
            return plan
        else:
            plans.append(plan)
            costly.add(max(plan.path, key=prices.excess))
    return min(plans, key=lambda plan: _harm(plan.shifts.values()), default=None)


def relieve(terrain: Terrain, loads: LinkLoads, arc: Arc) -> Clearance:
    """A plan for a link that is over its capacity. Receivers are lost only if the reservations alone are too much."""
    users = [claim for claim in loads.users[arc] if claim.uses(arc)]
    highest = max(claim.priority for claim in users)
    overbooked = math.fsum(claim.rate for claim in users if claim.reserved) > loads.capacity(arc) + SLACK
    plan = Clearance(terrain, loads, highest + overbooked, lossless=not overbooked)
    plan.clear(arc, [claim for claim in users if overbooked and not claim.reserved], partly=True)
    return plan
