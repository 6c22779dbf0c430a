"""How long each destination has been in the group, and so how likely it is to stay."""

import math
from collections.abc import Hashable, Iterable


class Stability:
    def __init__(self, horizon: int, slots: int | None) -> None:
        """`slots` is the length of a simulation. A live stream has none, and uses the horizon."""
        self._horizon = horizon
        self._slots = slots
        self.now = 1  # the slot being decided
        self._arrival: dict[Hashable, int] = {}
        self._duration: dict[Hashable, int] = {}

    def record(self, destinations: Iterable[Hashable], slots: int = 1) -> None:
        """Count some completed slots, in which these destinations were in the group."""
        for node in destinations:
            self._arrival.setdefault(node, self.now)
            self._duration[node] = self._duration.get(node, 0) + slots
        self.now += slots

    def _span(self, node: Hashable) -> int:
        """The paper's n − a_d."""
        end, least = (self.now, self._horizon) if self._slots is None else (self._slots, 1)
        return span if (span := end - self._arrival[node]) > least else least

    def index(self, node: Hashable) -> float:
        """The stability index, SI(d)."""
        index = 2 * self._duration[node] / self._span(node) if node in self._duration else 0
        return index if index < 1 else 1

    def unchanged_for(self, destinations: Iterable[Hashable], threshold: float) -> float:
        """The least number of slots from `now` in which none of these destinations newly becomes stable."""
        slots = math.inf
        for node in destinations if threshold < 1 else ():
            shortfall = threshold * self._span(node) / 2 - self._duration[node]
            if shortfall > -1 - 1e-9:
                slots = min(slots, max(math.ceil(shortfall - 1e-9), 0))
        return slots
