"""A router's filter state for one group on one port, and its transitions (RFC 3376, section 6.4)."""

from collections.abc import Callable, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_ryu.membership.packets import RecordType

INCLUDE, EXCLUDE = "include", "exclude"
NONE: Set[str] = frozenset()


class Transition(NamedTuple):
    """One row of the RFC's tables: the new state, and the actions.

    INCLUDE (A) is written as X with an empty Y, and the record's sources are B throughout.
    """

    mode: str
    requested: Set[str]  # X
    excluded: Set[str] = NONE  # Y
    refreshed: Set[str] = NONE  # their timers = GMI. Any other new source gets the group timer.
    queried: Set[str] = NONE  # Q(G, sources)
    query_group: bool = False  # Q(G)


_R = RecordType
TRANSITIONS: dict[tuple[str, RecordType], Callable[[Set[str], Set[str], Set[str]], Transition]] = {
    (INCLUDE, _R.IS_IN): lambda x, y, b: Transition(INCLUDE, x | b, refreshed=b),
    (INCLUDE, _R.IS_EX): lambda x, y, b: Transition(EXCLUDE, x & b, b - x),
    (INCLUDE, _R.ALLOW): lambda x, y, b: Transition(INCLUDE, x | b, refreshed=b),
    (INCLUDE, _R.BLOCK): lambda x, y, b: Transition(INCLUDE, x, queried=x & b),
    (INCLUDE, _R.TO_EX): lambda x, y, b: Transition(EXCLUDE, x & b, b - x, queried=x & b),
    (INCLUDE, _R.TO_IN): lambda x, y, b: Transition(INCLUDE, x | b, refreshed=b, queried=x - b),
    (EXCLUDE, _R.IS_IN): lambda x, y, b: Transition(EXCLUDE, x | b, y - b, refreshed=b),
    (EXCLUDE, _R.IS_EX): lambda x, y, b: Transition(EXCLUDE, b - y, y & b, refreshed=b - x - y),
    (EXCLUDE, _R.ALLOW): lambda x, y, b: Transition(EXCLUDE, x | b, y - b, refreshed=b),
    (EXCLUDE, _R.BLOCK): lambda x, y, b: Transition(EXCLUDE, x | (b - y), y, queried=b - y),
    (EXCLUDE, _R.TO_EX): lambda x, y, b: Transition(EXCLUDE, b - y, y & b, queried=b - y),
    (EXCLUDE, _R.TO_IN): lambda x, y, b: Transition(EXCLUDE, x | b, y - b, b, x - b, query_group=True),
}


class HostFilter(NamedTuple):
    """One host's filter mode and source list, for explicit tracking, and when they expire."""

    mode: str = INCLUDE
    sources: Set[str] = NONE
    expires: float = 0.0

    def wants(self, source: str) -> bool:
        return (source in self.sources) == (self.mode == INCLUDE)

    def after(self, kind: RecordType, sources: Set[str], expires: float) -> "HostFilter":
        """The host's filter after it has sent this record."""
        if kind in (_R.IS_EX, _R.TO_EX):
            return HostFilter(EXCLUDE, sources, expires)
        if kind is _R.TO_IN:
            return HostFilter(INCLUDE, sources, expires)
        # IS_IN only adds: it may answer a query for a few sources, or be one part of a long list.
        lengthens = (kind is _R.BLOCK) == (self.mode == EXCLUDE)
        return HostFilter(self.mode, self.sources | sources if lengthens else self.sources - sources, expires)


@dataclass(slots=True)
class GroupState:
    """One group's record on one port (section 6.2.1). A timer is the time at which it expires."""

    mode: str = INCLUDE
    group_timer: float = 0.0
    requested: dict[str, float] = field(default_factory=dict)
    excluded: Set[str] = NONE
    hosts: dict[str, HostFilter] = field(default_factory=dict)
    v1_host_timer: float = 0.0
    v2_host_timer: float = 0.0
    untracked_timer: float = 0.0  # runs while some member may be missing from `hosts`
    retransmissions: dict[str | None, int] | None = None  # queries still to send, by source; None is Q(G)
    next_query: float = 0.0

    def forwards(self, source: str) -> bool:
        return source in self.requested if self.mode == INCLUDE else source not in self.excluded

    @property
    def filter(self) -> tuple[str, Set[str]]:
        """The filter mode, and the sources that it includes or excludes."""
        return self.mode, frozenset(self.requested) if self.mode == INCLUDE else self.excluded

    @property
    def empty(self) -> bool:
        return self.mode == INCLUDE and not self.requested

    def version(self, now: float) -> int:
        """The compatibility mode (section 7.3.2)."""
        return 1 if self.v1_host_timer > now else 2 if self.v2_host_timer > now else 3

    def apply(self, change: Transition, kind: RecordType, expires: float) -> None:
        self.requested = {
            source: expires if source in change.refreshed else self.requested.get(source, self.group_timer)
            for source in change.requested
        }
        self.mode, self.excluded = change.mode, change.excluded or NONE
        if kind in (_R.IS_EX, _R.TO_EX):
            self.group_timer = expires

    def lower_timers(self, sources: Set[str], group: bool, limit: float) -> None:
        """Lower the timers of these sources, and with `group` the group timer, to `limit`."""
        for source in sources & self.requested.keys():
            self.requested[source] = min(self.requested[source], limit)
        if group:
            self.group_timer = min(self.group_timer, limit)

    def expire(self, now: float) -> None:
        """Act on the timers that have expired (sections 6.3 and 6.5)."""
        lapsed = {source for source, timer in self.requested.items() if timer <= now}
        for source in lapsed:
            del self.requested[source]
        if self.mode == EXCLUDE and self.group_timer <= now:
            self.mode, self.excluded = INCLUDE, NONE
        elif self.mode == EXCLUDE and lapsed:
            self.excluded = self.excluded | lapsed
        for host in [host for host, wanted in self.hosts.items() if wanted.expires <= now]:
            del self.hosts[host]

    @property
    def next_deadline(self) -> float:
        timers = list(self.requested.values())
        if self.mode == EXCLUDE:
            timers.append(self.group_timer)
        if self.retransmissions:
            timers.append(self.next_query)
        return min(timers)
