"""What `obsta+` expects of a group's future, from the joins and leaves seen so far."""

import math
from collections.abc import Hashable, Mapping, Set
from typing import NamedTuple

MEMORY = 0.85  # the weight of a slot's events, one slot later
QUIET_SPELLS = (8, 30)  # a group without events is looked at again after this many slots


class Outlook(NamedTuple):
    lifetime: float  # how many slots a change to the tree is expected to last
    holds: Mapping[int, float]  # for each destination: how long it is likely to stay, relative to that


class Churn(NamedTuple):
    """Sums in which older slots count for less."""

    member_slots: float = 0.0
    joins: float = 0.0
    leaves: float = 0.0

    def after(self, slots: int, members: int) -> "Churn":
        fading = MEMORY**slots
        member_slots = self.member_slots * fading + members * (1 - fading) / (1 - MEMORY)
        return Churn(member_slots, self.joins * fading, self.leaves * fading)

    @property
    def turnover_time(self) -> float:
        """A leave counts for more than a join, since it takes links away. The constants stand in for a history."""
        return (self.member_slots + 5) / (0.5 * self.joins + 1.5 * self.leaves + 1)

    @property
    def mean_stay(self) -> float:
        return (self.member_slots + 10) / (self.leaves + 0.5)


class Forecast:
    """It changes only at an event or at the end of a quiet spell, so a group at rest needs few slots."""

    def __init__(self, slots: int | None) -> None:
        """`slots` is the length of a simulation, which no change outlasts."""
        self._end = math.inf if slots is None else slots
        self._joined: dict[Hashable, int] = {}
        self._last_event = 0
        self._churn = Churn()  # as it was then

    def observe(self, now: int, members: Set[Hashable]) -> None:
        before = self._joined
        if members != before.keys():
            member_slots, joins, leaves = self._churn.after(now - self._last_event, len(before))
            joins += len(members - before.keys()) if before else 0  # the first members say nothing about churn
            self._churn = Churn(member_slots, joins, leaves + len(before.keys() - members))
            self._joined, self._last_event = {node: before.get(node, now) for node in members}, now

    def outlook(self, now: int, destinations: Mapping[int, Hashable]) -> Outlook:
        """`destinations` gives members by their numbers. One that has stayed long is expected to stay longer."""
        quiet = max((spell for spell in QUIET_SPELLS if now - self._last_event >= spell), default=0)
        churn, then = self._churn.after(quiet, len(self._joined)), self._last_event + quiet
        lifetime = max(min(2 * churn.turnover_time**0.55, self._end - then + 1), 1)
        least = 0.4 * churn.mean_stay + 0.5
        holds = {n: (least + 2 * (then - self._joined[node])) / lifetime for n, node in destinations.items()}
        return Outlook(lifetime, holds)

    def unchanged_for(self, now: int) -> float:
        """How many slots after this one have the same outlook, if nothing happens."""
        quiet = now - self._last_event
        return min((spell - quiet - 1 for spell in QUIET_SPELLS if spell > quiet), default=math.inf)
