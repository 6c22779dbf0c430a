"""A queue of timers."""

import heapq
import math
from collections.abc import Hashable
from itertools import count
from typing import Generic, TypeVar

Item = TypeVar("Item", bound=Hashable)


class TimerQueue(Generic[Item]):
    """Items in the order of their deadlines. Each has one at most, and memory stays in proportion to the items."""

    def __init__(self) -> None:
        self._entries: dict[Item, tuple[float, int, Item]] = {}
        self._heap: list[tuple[float, int, Item]] = []  # also holds entries that have been replaced
        self._order = count()

    def set(self, item: Item, time: float) -> None:
        entry = self._entries[item] = (time, next(self._order), item)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 2 * len(self._entries) + 100:
            self._heap = sorted(self._entries.values())

    def bring_forward(self, item: Item, time: float) -> None:
        """Set an item's deadline, unless it has one that is no later."""
        if time < self._entries.get(item, (math.inf,))[0]:
            self.set(item, time)

    def discard(self, item: Item) -> None:
        self._entries.pop(item, None)

    @property
    def next_deadline(self) -> float:
        heap = self._heap
        while heap and self._entries.get(heap[0][2]) is not heap[0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def pop_due(self, now: float) -> Item | None:
        if self.next_deadline > now:
            return None
        item = heapq.heappop(self._heap)[2]
        del self._entries[item]
        return item

    def take_due(self, now: float, most: int) -> list[Item]:
        items: list[Item] = []
        while len(items) < most and (item := self.pop_due(now)) is not None:
            items.append(item)
        return items
