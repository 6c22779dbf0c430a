"""Make room on a link: move other streams off it, or take receivers from those of a lower priority."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from obsta_ryu.sharing.amend import without
from obsta_ryu.sharing.loads import SLACK, LinkLoads
from obsta_ryu.sharing.prices import PROHIBITIVE, MovingPrices, Prices
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation
from obsta_ryu.sharing.search import find_path, grow
from obsta_ryu.sharing.te_database import TeDatabase

PATHS_TRIED = 6  # for one member
STREAMS_TRIED = 16  # on one link, besides those that may lose receivers


class Shift(NamedTuple):
    """Another tree for a stream that is in the way."""

    reservation: Reservation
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
            lost[shift.reservation.priority] += shift.lost
    return sorted(lost.items(), reverse=True), outlay


def _least_harmful(shifts: list[Shift], needed: float) -> list[Shift]:
    """Of the sets of shifts that free enough, or else as much as can be, the best. A knapsack, solved exactly."""
    best: list[tuple[float, list[Shift]]] = [(0.0, [])]
    for shift in shifts:
        sets = best + [
            (min(freed + shift.reservation.rate + SLACK, needed), [*chosen, shift]) for freed, chosen in best
        ]
        best = []
        for freed, chosen in sorted(sets, key=lambda each: (_harm(each[1]), -each[0])):
            if not best or freed > best[-1][0]:
                best.append((freed, chosen))
    return best[-1][1]


class Preemption:
    """A plan that has yet to be carried out. Each of its moves fits beside the links that are being left."""

    def __init__(self, te_database: TeDatabase, loads: LinkLoads, priority: int, lossless: bool = False) -> None:
        """Streams below `priority` may be moved even if they keep order and, unless `lossless`, may lose members."""
        self._te_database = te_database
        self._loads = loads
        self._priority = priority
        self._lossless = lossless
        self.shifts: dict[Reservation, Shift] = {}
        self.path: list[Arc] = []
        self._added: defaultdict[Arc, float] = defaultdict(float)
        self._cleared: defaultdict[Reservation, set[Arc]] = defaultdict(set)

    def _tree(self, reservation: Reservation) -> Parents:
        return self.shifts[reservation].tree if reservation in self.shifts else reservation.tree

    def _excess(self, arc: Arc, ignored: Container[Reservation]) -> float:
        users = [
            reservation
            for reservation in self._loads.users.get(arc, ())
            if not (reservation in ignored or reservation.leaves(arc))
        ]
        load = sum(
            [
                reservation.rate
                for reservation in users
                if arc in reservation.reserved_path or arc in self._tree(reservation).items()
            ]
        )
        return load + self._added[arc] - self._loads.capacity(arc)

    def clear_path(self, reservation: Reservation, path: list[Arc]) -> Arc | None:
        """Returns the link that could not be cleared, if there is one."""
        self.path = [arc for arc in path if not reservation.uses(arc)]
        for arc in self.path:
            self._added[arc] += reservation.rate
        return next((arc for arc in self.path if not self.clear(arc, [reservation])), None)

    def clear(self, arc: Arc, ignored: Container[Reservation], partly: bool = False) -> bool:
        """Bring a link within its capacity. With `partly`, a move is made even if it is not enough."""
        while (excess := self._excess(arc, ignored)) > SLACK:
            chosen = _least_harmful(self._options(arc, ignored), excess)
            if not chosen or (not partly and sum(shift.reservation.rate for shift in chosen) < excess - SLACK):
                return False
            for shift in chosen:
                new = shift.tree.items() - self._tree(shift.reservation).items() - shift.reservation.tree.items()
                if not all(map(self._prices(shift.reservation, arc).has_bandwidth, new)):
                    break  # an earlier one has taken that room
                self.shifts[shift.reservation] = shift
                self._cleared[shift.reservation].add(arc)
                for each in new:
                    self._added[each] += shift.reservation.rate
        return True

    def _prices(self, reservation: Reservation, arc: Arc) -> Prices:
        return MovingPrices(
            self._te_database, self._loads, reservation, {arc, *self._cleared[reservation]}, self._added
        )

    def _options(self, arc: Arc, ignored: Container[Reservation]) -> list[Shift]:
        options, tried = [], 0
        for reservation in reversed(self._loads.users.get(arc, {})):  # of equals, the latest gives way
            outranked = reservation.priority < self._priority
            movable = (
                reservation.rate
                and not (reservation in ignored or reservation.pinned)
                and (outranked or not reservation.keep_order)
            )
            may_lose = outranked and reservation.declared and not self._lossless
            if not (movable and arc in self._tree(reservation).items() and (may_lose or tried < STREAMS_TRIED)):
                continue
            prices, present = self._prices(reservation, arc), self._tree(reservation)
            cut = (reservation.enclosed or {}).get(arc)
            if not may_lose and cut is not None and not any(prices.of(each, 0) for each in cut):
                continue
            tried += 1
            members = reservation.served(present)
            tree, cuts = grow(prices, without(present, members, {arc}), members, all_or_none=not may_lose)
            if may_lose or not cuts:
                lost = reservation.rate * max(len(reservation.served()) - len(reservation.served(tree)), 0)
                options.append(Shift(reservation, tree, lost, prices.outlay(tree) - prices.outlay(reservation.tree)))
            elif present is reservation.tree:
                reservation.enclosed = {**(reservation.enclosed or {}), arc: cuts.popitem()[1]}
        return options


class _PushingPrices(Prices):
    """A full link can be had, at a price that grows with what must go."""

    def __init__(self, te_database: TeDatabase, loads: LinkLoads, reservation: Reservation, shunned: set[Arc]) -> None:
        super().__init__(te_database, loads, reservation)
        self._shunned = shunned

    def excess(self, arc: Arc) -> float:
        own = self.reservation.rate if arc in self.reservation.reserved_path else 0
        return self.loads.planned(arc) - own + self.reservation.rate - self.loads.capacity(arc)

    def _of_full(self, arc: Arc) -> float | None:
        if arc in self._shunned:
            return None
        excess = self.excess(arc)
        return PROHIBITIVE * self.te_database.usual_weight * (1 + excess / self.reservation.rate) * (excess > SLACK)


def obstacle(te_database: TeDatabase, loads: LinkLoads, reservation: Reservation, member: Any) -> Arc | None:
    """The fullest link on the way to a member that is least blocked."""
    prices = _PushingPrices(te_database, loads, reservation, set())
    path = find_path(prices, reservation.tree, member).path or ()
    return max(
        (arc for arc in path if not (reservation.uses(arc) or prices.has_bandwidth(arc))),
        key=prices.excess,
        default=None,
    )


def plan_preemption(
    te_database: TeDatabase, loads: LinkLoads, reservation: Reservation, member: Any, stuck: set[Arc]
) -> Preemption | None:
    """The least harmful plan that is found for one member. `stuck` collects the links that cannot be cleared."""
    plans: list[Preemption] = []
    costly: set[Arc] = set()
    for _ in range(PATHS_TRIED):
        prices = _PushingPrices(te_database, loads, reservation, stuck | costly)
        if (path := find_path(prices, reservation.tree, member).path) is None:
            break
        plan = Preemption(te_database, loads, reservation.priority)
        if arc := plan.clear_path(reservation, path):
            stuck.add(arc)
        elif not any(shift.lost for shift in plan.shifts.values()):
            return plan
        else:
            plans.append(plan)
            costly.add(max(plan.path, key=prices.excess))
    return min(plans, key=lambda plan: _harm(plan.shifts.values()), default=None)


def relieve(te_database: TeDatabase, loads: LinkLoads, arc: Arc) -> Preemption:
    """A plan for a link that is over its capacity. Receivers are lost only if the reservations alone are too much."""
    users = [reservation for reservation in loads.users[arc] if reservation.uses(arc)]
    highest = max(reservation.priority for reservation in users)
    oversubscribed = (
        math.fsum(reservation.rate for reservation in users if reservation.declared) > loads.capacity(arc) + SLACK
    )
    plan = Preemption(te_database, loads, highest + oversubscribed, lossless=not oversubscribed)
    plan.clear(arc, [reservation for reservation in users if oversubscribed and not reservation.declared], partly=True)
    return plan
