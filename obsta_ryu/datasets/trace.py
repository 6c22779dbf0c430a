"""Who is in the group in each slot."""

from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from itertools import pairwise

PAPER_SLOTS = 195
MAX_SLOTS = 1_000_000


@dataclass(frozen=True)
class Trace:
    """Joins and leaves over time. Iterating over it gives each slot's set of destinations."""

    changes: dict[int, dict[str, bool]]  # by slot, from 1: whether each node that it names is then a member
    slots: int

    def __len__(self) -> int:
        return self.slots

    def __contains__(self, members: object) -> bool:
        return any(members == each for each in self)

    def __iter__(self) -> Iterator[frozenset[str]]:
        members: frozenset[str] = frozenset()
        for slot in range(1, self.slots + 1):
            if changes := self.changes.get(slot):
                members = members.difference(changes).union(node for node in changes if changes[node])
            yield members

    @classmethod
    def of_sets(cls, sets: Iterable[Set[str]]) -> "Trace":
        changes = {
            slot: {node: node in now for node in sorted(before ^ now)}
            for slot, (before, now) in enumerate(pairwise([frozenset(), *sets]), 1)
        }
        return cls(changes, len(changes))

    def events(self) -> list[tuple[str, bool]]:
        return [event for _, changes in sorted(self.changes.items()) for event in changes.items()]

    @classmethod
    def of_events(cls, events: list[tuple[str, bool]], per_slot: int) -> "Trace":
        """Cut joins and leaves, in their order, into slots of equally many."""
        starts = range(0, len(events), per_slot)
        return cls({slot: dict(events[at : at + per_slot]) for slot, at in enumerate(starts, 1)}, len(starts))
