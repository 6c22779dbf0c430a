"""How many slots a change to a tree is expected to last, from the churn seen so far."""

import math

MEMORY = 0.9  # the weight of a slot's events, one slot later
SHARE = 0.8  # of the time in which the group has as many events as members
LONGEST = 30.0
QUIET_SPELLS = (8, 30)  # after this many slots without an event, a change is taken to last as many


class Lifetime:
    """It changes only at an event or at the end of a quiet spell, so a group at rest needs few slots."""

    def __init__(self) -> None:
        self._events = 0.0
        self._member_slots = 0.0
        self._last_event = 0

    def observe(self, now: int, members: int, events: int) -> None:
        """`members` have been in the group since the last events."""
        if events:
            fading = MEMORY ** (now - self._last_event)
            self._events = self._events * fading + (events if members else 0)
            self._member_slots = self._member_slots * fading + members * (1 - fading) / (1 - MEMORY)
            self._last_event = now

    def slots(self, now: int) -> float:
        by_churn = SHARE * self._member_slots / self._events if self._events else 1
        by_quiet = max((spell for spell in QUIET_SPELLS if now - self._last_event >= spell), default=1)
        return min(max(by_churn, by_quiet), LONGEST)

    def unchanged_for(self, now: int) -> float:
        """How many slots after this one have the same estimate, if nothing happens."""
        quiet = now - self._last_event
        return min((spell - quiet - 1 for spell in QUIET_SPELLS if spell > quiet), default=math.inf)
