"""Toward a router, speak as one host that wants what all our members want (RFC 4605; RFC 3376, section 5)."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Set
from itertools import islice

from obsta_ryu.base.groups import Subnet
from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.membership import packets
from obsta_ryu.membership.dialects import DIALECTS
from obsta_ryu.membership.filters import EXCLUDE, INCLUDE, NONE, HostFilter
from obsta_ryu.membership.packets import Query, Record, RecordType, Report
from obsta_ryu.membership.protocol import Member
from obsta_ryu.membership.settings import IgmpSettings

REPEAT_TIME = 1.0  # seconds between the repeats of a change, and at least between two answers for all groups
ANSWERS_AT_ONCE, ANSWER_PAUSE = 100, 0.02  # so that a router's socket does not overflow
SUBNET_BITS = 24  # an address that shares this many with the router's is as good as any
NOTHING = HostFilter()


def merge(members: Iterable[Member]) -> HostFilter:
    """RFC 3376, section 3.2."""
    included: set[str] = set()
    excluded: Set[str] | None = None
    for member in members:
        if member.mode == INCLUDE:
            included |= member.sources
        else:
            excluded = member.sources if excluded is None else excluded & member.sources
    if excluded is None:
        return HostFilter(INCLUDE, frozenset(included))
    return HostFilter(EXCLUDE, frozenset(excluded - included))


class Proxy:
    """For one router port in one subnet. Reports go out in `advance`."""

    def __init__(
        self, settings: IgmpSettings, mac: bytes, subnet: Subnet, members: Callable[[str], list[Member]]
    ) -> None:
        self._vlan, self._family = subnet
        self.router = self._family.unspecified
        self.wishes: dict[str, HostFilter] = {}
        self._settings = settings
        self._mac = mac
        self._members = members
        self._older_until = {1: 0.0, 2: 0.0}  # the querier's version (section 7.2.1)
        self._senders: dict[str, str] = {}
        self._last_sender = self._family.unspecified
        self._changes: dict[str, dict[str | None, int]] = {}  # reports still to send; None is a change of mode
        self._repeats: TimerQueue[str] = TimerQueue()
        self._asked: dict[str, Set[str]] = {}  # by group: the sources, or none for the whole group
        self._answer_at = 0.0
        self._told_all_at = -math.inf
        self._tell_all_at = math.inf

    def version(self, now: float) -> int:
        return next((version for version, until in self._older_until.items() if until > now), 3)

    def expect_version(self, version: int, until: float) -> None:
        if version < 3:
            self._older_until[version] = until

    def update(self, group: str, now: float) -> None:
        """The group's members may have changed."""
        old, new = self.wishes.get(group, NOTHING), merge(self._members(group))
        if old == new:
            return
        if new == NOTHING:
            del self.wishes[group]
        else:
            self.wishes[group] = new
        self._tell_all_at = min(self._tell_all_at, now + self._settings.query_interval)
        if self.version(now) == 3 or NOTHING in (old, new):
            changed: Iterable[str | None] = [None] if old.mode != new.mode else old.sources ^ new.sources
            self._changes.setdefault(group, {}).update(dict.fromkeys(changed, self._settings.robustness))
            self._repeats.set(group, now)

    def tell_all(self, now: float) -> None:
        self._tell_all_at = min(self._tell_all_at, max(now, self._told_all_at + REPEAT_TIME))

    def heard(self, query: Query, now: float, lasts: float) -> None:
        """Answers come at once: the delay that hosts choose only keeps many of them apart."""
        if query.group is None:
            self.expect_version(query.version, now + lasts)
            self.tell_all(now)
        elif query.group in self.wishes:
            before = self._asked.get(query.group)
            sources = frozenset(query.sources).union(before or ())
            whole = not query.sources or before == NONE or len(sources) > DIALECTS[self._family].sources_per_query
            self._asked = {query.group: NONE, **self._asked} if before is None else self._asked  # it is urgent
            self._asked[query.group] = NONE if whole else sources

    @property
    def next_deadline(self) -> float:
        return min(self._repeats.next_deadline, self._tell_all_at, self._answer_at if self._asked else math.inf)

    def advance(self, now: float) -> list[bytes]:
        version = self.version(now)
        records: defaultdict[str, list[Record]] = defaultdict(list)  # by sender
        while group := self._repeats.pop_due(now):
            records[self._sender(group)] += self._change(group, version)
            self._count_down(group, now)
        if now >= self._tell_all_at:
            # A router that does not ask, because it has lost the election to us, still has to hear from us.
            self._told_all_at, self._tell_all_at = now, now + 1.1 * self._settings.query_interval
            self._asked |= dict.fromkeys(self.wishes, NONE)
        if self._asked and now >= self._answer_at:
            self._answer_at = now + ANSWER_PAUSE
            for group in list(islice(self._asked, ANSWERS_AT_ONCE)):
                sources = self._asked.pop(group)
                if group in self.wishes:
                    records[self._sender(group)] += self._state(group, sources, version)
        reports = [Report(sender, version, listed) for sender, listed in records.items()]
        return [frame for report in reports for frame in packets.encode_report(report, self._mac, self._vlan)]

    def _change(self, group: str, version: int) -> Iterator[Record]:
        wish, pending = self.wishes.get(group, NOTHING), self._changes[group]
        if version < 3:
            yield Record(RecordType.TO_IN if wish == NOTHING else RecordType.IS_EX, group)
        elif None in pending:
            yield Record(
                RecordType.TO_IN if wish.mode == INCLUDE else RecordType.TO_EX, group, self._listed(wish.sources)
            )
        else:
            for kind, wanted in ((RecordType.ALLOW, True), (RecordType.BLOCK, False)):
                if sources := self._listed(s for s in pending if s and wish.wants(s) == wanted):
                    yield Record(kind, group, sources)

    def _count_down(self, group: str, now: float) -> None:
        """A change of mode lists all sources, so it is repeated before any change of them."""
        pending = self._changes[group]
        for each in [None] if None in pending else list(pending):
            pending[each] -= 1
            if not pending[each]:
                del pending[each]
        if pending:
            self._repeats.set(group, now + REPEAT_TIME)
        else:
            del self._changes[group]
            if group not in self.wishes:
                del self._senders[group]

    def _state(self, group: str, asked: Set[str], version: int) -> Iterator[Record]:
        wish = self.wishes[group]
        if version < 3:
            yield Record(RecordType.IS_EX, group)
        elif not asked:
            yield Record(
                RecordType.IS_IN if wish.mode == INCLUDE else RecordType.IS_EX, group, self._listed(wish.sources)
            )
        elif sources := self._listed(filter(wish.wants, asked)):
            yield Record(RecordType.IS_IN, group, sources)

    def _sender(self, group: str) -> str:
        """Routers may ignore a report from outside their subnet, or from 0.0.0.0. So we borrow a member's address."""
        sender = self._settings.own_addresses[self._family]
        if sender == self._family.unspecified:
            present = self._senders.get(group, self._last_sender)
            hosts = {host for member in self._members(group) for host in member.hosts} - {self.router}
            sender = max(hosts, key=lambda host: (self._nearness(host), host == present, host), default=present)
        self._senders[group] = self._last_sender = sender
        return sender

    def _nearness(self, host: str) -> int:
        difference = self._family.number(host) ^ self._family.number(self.router)
        return min(8 * self._family.size - difference.bit_length(), SUBNET_BITS)

    def _listed(self, sources: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(sources, key=self._family.packed))
