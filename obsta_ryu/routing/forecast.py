"""What `obsta+` expects of a group's future, from the joins and leaves seen so far."""

import math
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import NamedTuple

from obsta_ryu.routing.costs import Ledger

MEMORY = 0.96  # the weight of a slot's events, one slot later
QUIET_SPELLS = (8, 30)  # a group without events is looked at again after this many slots
LEAST_RETURNS = 0.05  # absentees who are expected back less often than this are ignored


class Outlook(NamedTuple):
    lifetime: float  # how many slots a change to the tree is expected to last
    holds: Mapping[int, float]  # for each destination: how long it is likely to stay, relative to that
    absentees: tuple[int, ...]  # former destinations that may come back
    pull: float  # the share of the lifetime for which each of them is expected to be there


class Churn(NamedTuple):
    """A group's joins and leaves, as sums that decay. The constants that are added to them act as a prior."""

    member_slots: float = 0.0
    absentee_slots: float = 0.0
    joins: float = 0.0
    returns: float = 0.0  # the joins of absentees
    leaves: float = 0.0

    def plus(self, other: "Churn", fading: float = 1.0) -> "Churn":
        return Churn(*[mine * fading + theirs for mine, theirs in zip(self, other, strict=True)])

    def after(self, slots: int, members: int, absentees: int) -> "Churn":
        fading = MEMORY**slots
        passed = (1 - fading) / (1 - MEMORY)
        return self.plus(Churn(members * passed, absentees * passed), fading)

    @property
    def turnover_time(self) -> float:
        """The slots that the membership takes to change. A leave counts more than a join, since it removes links."""
        return (self.member_slots + 5) / (0.2 * self.joins + 2.5 * self.leaves + 1)

    @property
    def mean_stay(self) -> float:
        return (self.member_slots + 10) / (self.leaves + 0.5)

    @property
    def return_rate(self) -> float:
        return self.returns / (self.absentee_slots + 20)


class Attendance(NamedTuple):
    since: int  # the slot in which it last joined or left
    watched: int = 0  # the slots of its completed visits
    visits: int = 0  # how many those are


class Forecast:
    """One group's history, from which outlooks are made.

    It changes only at a join or leave or at the end of a quiet spell, so a group at rest needs few slots.
    """

    def __init__(self, slots: int | None) -> None:
        """`slots` is the length of a simulation, which no change outlasts."""
        self._end = math.inf if slots is None else slots
        self._members: dict[Hashable, Attendance] = {}
        self._absentees: dict[Hashable, Attendance] = {}  # in the order in which they left
        self._last_event = 0
        self._churn = Churn()  # as it was then

    def observe(self, now: int, members: Set[Hashable]) -> None:
        joiners, leavers = members - self._members.keys(), self._members.keys() - members
        if not (joiners or leavers):
            return
        joins = len(joiners) if self._members else 0  # the first members say nothing about churn
        events = Churn(joins=joins, returns=len(joiners & self._absentees.keys()), leaves=len(leavers))
        self._churn, self._last_event = self._churn_after(now - self._last_event).plus(events), now
        for node in joiners:
            _, watched, visits = self._absentees.pop(node, Attendance(now))
            self._members[node] = Attendance(now, watched, visits)
        for node in leavers:
            since, watched, visits = self._members.pop(node)
            self._absentees[node] = Attendance(now, watched + now - since, visits + 1)
        self._forget(keep=4 * len(members) + 8)

    def _forget(self, keep: int) -> None:
        """Keep only the latest absentees. Those who left in one slot go together, so a set's order decides nothing."""
        if len(self._absentees) > keep:
            last = list(self._absentees.values())[-keep - 1].since
            self._absentees = {node: viewer for node, viewer in self._absentees.items() if viewer.since > last}

    def _churn_after(self, slots: int) -> Churn:
        return self._churn.after(slots, len(self._members), len(self._absentees))

    def outlook(self, now: int, ledger: Ledger, destinations: Iterable[int]) -> Outlook:
        """The forecast for this slot. The dearer rerouting is, the rarer it is, and the longer a change lasts."""
        quiet = max((spell for spell in QUIET_SPELLS if now - self._last_event >= spell), default=0)
        churn, then = self._churn_after(quiet), self._last_event + quiet
        lifetime = 3.4 * math.sqrt(ledger.parameters.beta) * churn.turnover_time**0.6
        lifetime = max(min(lifetime, self._end - then + 1), 1)
        holds, usual = {}, 1.5 * churn.mean_stay
        for number in destinations:
            since, watched, visits = self._members[ledger.network.nodes[number]]
            holds[number] = (usual + 2 * (watched + then - since)) / (1 + 3 * visits) / lifetime
        if (returns := 0.4 * lifetime * churn.return_rate) <= LEAST_RETURNS:
            return Outlook(lifetime, holds, (), 0.0)
        reachable = ledger.shortest.distance.keys() & map(ledger.network.index.get, self._absentees)
        return Outlook(lifetime, holds, tuple(sorted(reachable)), returns / (1 + returns))

    def unchanged_for(self, now: int) -> float:
        """How many slots after this one have the same outlook, if nothing happens."""
        quiet = now - self._last_event
        return min((spell - quiet - 1 for spell in QUIET_SPELLS if spell > quiet), default=math.inf)
