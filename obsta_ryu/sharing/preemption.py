"""Free bandwidth on a link: reroute other streams off it, or preempt receivers of those with a lower priority."""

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


class Reroute(NamedTuple):
    """Another tree for a stream that is in the way."""

    reservation: Reservation
    tree: Parents
    lost: float  # its rate, times the members that it no longer serves
    cost: float  # above that of its present tree


def _harm(reroutes: Iterable[Reroute]) -> tuple[list[tuple[int, float]], float]:
    """A sort key for plans: what they take from the highest priority, then from the next, and last their cost."""
    lost: defaultdict[int, float] = defaultdict(float)
    cost = 0.0
    for reroute in reroutes:
        cost += max(reroute.cost, 0) + SLACK
        if reroute.lost:
            lost[reroute.reservation.priority] += reroute.lost
    return sorted(lost.items(), reverse=True), cost


def _least_harmful(reroutes: list[Reroute], needed: float) -> list[Reroute]:
    """The least harmful set of reroutes that frees `needed`, or else as much as can be. An exact knapsack."""
    best: list[tuple[float, list[Reroute]]] = [(0.0, [])]
    for reroute in reroutes:
        rate = reroute.reservation.rate
        sets = best + [(min(freed + rate + SLACK, needed), [*chosen, reroute]) for freed, chosen in best]
        best = []
        for freed, chosen in sorted(sets, key=lambda each: (_harm(each[1]), -each[0])):
            if not best or freed > best[-1][0]:
                best.append((freed, chosen))
    return best[-1][1]


class Preemption:
    """A plan to free bandwidth. It makes before it breaks: each new tree fits while the old ones still count."""

    def __init__(self, te_database: TeDatabase, loads: LinkLoads, priority: int, lossless: bool = False) -> None:
        """Streams below `priority` may be moved even if they keep order and, unless `lossless`, may lose members."""
        self._te_database = te_database
        self._loads = loads
        self._priority = priority
        self._lossless = lossless
        self.reroutes: dict[Reservation, Reroute] = {}
        self.path: list[Arc] = []
        self._added: defaultdict[Arc, float] = defaultdict(float)  # the load that the plan brings to each link
        self._cleared: defaultdict[Reservation, set[Arc]] = defaultdict(set)  # the links that it moves each stream off

    def _tree(self, reservation: Reservation) -> Parents:
        return self.reroutes[reservation].tree if reservation in self.reroutes else reservation.tree

    def _excess(self, arc: Arc, ignored: Container[Reservation]) -> float:
        """By how much a link would be over its capacity after this plan."""
        users = [user for user in self._loads.users.get(arc, ()) if not (user in ignored or user.leaves(arc))]
        load = sum([user.rate for user in users if arc in user.reserved_path or arc in self._tree(user).items()])
        return load + self._added[arc] - self._loads.capacity(arc)

    def clear_path(self, reservation: Reservation, path: list[Arc]) -> Arc | None:
        """Free the bandwidth for a stream on a path. Returns the link on which that failed, if any."""
        self.path = [arc for arc in path if not reservation.uses(arc)]
        for arc in self.path:
            self._added[arc] += reservation.rate
        return next((arc for arc in self.path if not self.clear(arc, [reservation])), None)

    def clear(self, arc: Arc, ignored: Container[Reservation], partly: bool = False) -> bool:
        """Bring a link within its capacity. With `partly`, a move is made even if it is not enough."""
        while (excess := self._excess(arc, ignored)) > SLACK:
            chosen = _least_harmful(self._options(arc, ignored), excess)
            if not chosen or (not partly and sum(reroute.reservation.rate for reroute in chosen) < excess - SLACK):
                return False
            for reroute in chosen:
                new = reroute.tree.items() - self._tree(reroute.reservation).items() - reroute.reservation.tree.items()
                if not all(map(self._prices(reroute.reservation, arc).has_bandwidth, new)):
                    break  # an earlier one has taken that bandwidth
                self.reroutes[reroute.reservation] = reroute
                self._cleared[reroute.reservation].add(arc)
                for each in new:
                    self._added[each] += reroute.reservation.rate
        return True

    def _prices(self, reservation: Reservation, arc: Arc) -> Prices:
        excluded = {arc, *self._cleared[reservation]}
        return MovingPrices(self._te_database, self._loads, reservation, excluded, self._added)

    def _options(self, arc: Arc, ignored: Container[Reservation]) -> list[Reroute]:
        """For each stream that can be moved off a link, the tree that it would get."""
        options, tried = [], 0
        for reservation in reversed(self._loads.users.get(arc, {})):  # of equals, the latest gives way
            outranked = reservation.priority < self._priority
            fixed = reservation in ignored or reservation.pinned or (reservation.keep_order and not outranked)
            if fixed or not reservation.rate or arc not in (present := self._tree(reservation)).items():
                continue
            may_lose = outranked and reservation.declared and not self._lossless
            if not may_lose and tried >= STREAMS_TRIED:
                continue
            prices = self._prices(reservation, arc)
            cut = (reservation.blocked_moves or {}).get(arc)
            if not may_lose and cut is not None and not any(prices.of(each, 0) for each in cut):
                continue
            tried += 1
            members = reservation.served(present)
            tree, cuts = grow(prices, without(present, members, {arc}), members, all_or_none=not may_lose)
            if may_lose or not cuts:
                lost = reservation.rate * max(len(reservation.served()) - len(reservation.served(tree)), 0)
                options.append(Reroute(reservation, tree, lost, prices.cost(tree) - prices.cost(reservation.tree)))
            elif present is reservation.tree:
                reservation.blocked_moves = {**(reservation.blocked_moves or {}), arc: cuts.popitem()[1]}
        return options


class _PreemptingPrices(Prices):
    """Prices for a stream that may preempt: a full link has a price, which grows with the bandwidth to be freed."""

    def __init__(self, te_database: TeDatabase, loads: LinkLoads, reservation: Reservation, excluded: set[Arc]) -> None:
        super().__init__(te_database, loads, reservation)
        self._excluded = excluded

    def excess(self, arc: Arc) -> float:
        """The bandwidth that must be freed on a link for this stream."""
        own = self.reservation.rate if arc in self.reservation.reserved_path else 0
        return self.loads.planned(arc) - own + self.reservation.rate - self.loads.capacity(arc)

    def _of_full(self, arc: Arc) -> float | None:
        if arc in self._excluded:
            return None
        excess = self.excess(arc)
        return PROHIBITIVE * self.te_database.mean_weight * (1 + excess / self.reservation.rate) * (excess > SLACK)


def obstacle(te_database: TeDatabase, loads: LinkLoads, reservation: Reservation, member: Any) -> Arc | None:
    """The fullest link on the least blocked path to a member."""
    prices = _PreemptingPrices(te_database, loads, reservation, set())
    path = find_path(prices, reservation.tree, member).path or ()
    full = [arc for arc in path if not (reservation.uses(arc) or prices.has_bandwidth(arc))]
    return max(full, key=prices.excess, default=None)


def plan_preemption(
    te_database: TeDatabase, loads: LinkLoads, reservation: Reservation, member: Any, stuck: set[Arc]
) -> Preemption | None:
    """The least harmful plan that is found for one member. `stuck` collects the links that cannot be cleared."""
    plans: list[Preemption] = []
    costly: set[Arc] = set()
    for _ in range(PATHS_TRIED):
        prices = _PreemptingPrices(te_database, loads, reservation, stuck | costly)
        if (path := find_path(prices, reservation.tree, member).path) is None:
            break
        plan = Preemption(te_database, loads, reservation.priority)
        if arc := plan.clear_path(reservation, path):
            stuck.add(arc)
        elif not any(reroute.lost for reroute in plan.reroutes.values()):
            return plan
        else:
            plans.append(plan)
            costly.add(max(plan.path, key=prices.excess))
    return min(plans, key=lambda plan: _harm(plan.reroutes.values()), default=None)


def relieve(te_database: TeDatabase, loads: LinkLoads, arc: Arc) -> Preemption:
    """Plan to unload a link that is over its capacity. Receivers are preempted only if the reservations exceed it."""
    users = [user for user in loads.users[arc] if user.uses(arc)]
    highest = max(user.priority for user in users)
    oversubscribed = math.fsum(user.rate for user in users if user.declared) > loads.capacity(arc) + SLACK
    plan = Preemption(te_database, loads, highest + oversubscribed, lossless=not oversubscribed)
    plan.clear(arc, [user for user in users if oversubscribed and not user.declared], partly=True)
    return plan
