"""The IGMP and MLD proxy (RFC 4605).

Toward a router it acts as one host that has our merged membership (RFC 3376, section 5).
"""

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

REPORT_INTERVAL = 1.0  # seconds between retransmissions of a change, and at least between reports of all groups
ANSWERS_AT_ONCE, ANSWER_PAUSE = 100, 0.02  # so that a router's socket does not overflow
SUBNET_BITS = 24  # an address that shares this many with the router's is as good as any
NOTHING = HostFilter()


def merge(members: Iterable[Member]) -> HostFilter:
    """Merge the members' filters into one (RFC 4605, section 4.1; RFC 3376, section 3.2)."""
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
    """The upstream interface for one router port in one subnet. `advance` returns its reports."""

    def __init__(
        self, settings: IgmpSettings, mac: bytes, subnet: Subnet, members: Callable[[str], list[Member]]
    ) -> None:
        self._vlan, self._family = subnet
        self.router = self._family.unspecified
        self.merged_membership: dict[str, HostFilter] = {}  # by group
        self._settings = settings
        self._mac = mac
        self._members = members
        self._older_until = {1: 0.0, 2: 0.0}  # the Older Version Querier Present timers
        self._senders: dict[str, str] = {}
        self._last_sender = self._family.unspecified
        self._changes: dict[str, dict[str | None, int]] = {}  # reports to send, by source; None is a change of mode
        self._retransmissions: TimerQueue[str] = TimerQueue()
        self._asked: dict[str, Set[str]] = {}  # unanswered queries by group: their sources, or none for all
        self._answer_at = 0.0
        self._reported_all_at = -math.inf
        self._report_all_at = math.inf

    def version(self, now: float) -> int:
        """The host compatibility mode (section 7.2.1)."""
        return next((version for version, until in self._older_until.items() if until > now), 3)

    def expect_version(self, version: int, until: float) -> None:
        """Note that a querier of this version is present until then."""
        if version < 3:
            self._older_until[version] = until

    def update(self, group: str, now: float) -> None:
        """Merge a group's members anew, and schedule a state-change report if the result differs."""
        old, new = self.merged_membership.get(group, NOTHING), merge(self._members(group))
        if old == new:
            return
        if new == NOTHING:
            del self.merged_membership[group]
        else:
            self.merged_membership[group] = new
        self._report_all_at = min(self._report_all_at, now + self._settings.query_interval)
        if self.version(now) == 3 or NOTHING in (old, new):
            changed: Iterable[str | None] = [None] if old.mode != new.mode else old.sources ^ new.sources
            self._changes.setdefault(group, {}).update(dict.fromkeys(changed, self._settings.robustness))
            self._retransmissions.set(group, now)

    def report_all(self, now: float) -> None:
        """Schedule a current-state report for all groups."""
        self._report_all_at = min(self._report_all_at, max(now, self._reported_all_at + REPORT_INTERVAL))

    def heard(self, query: Query, now: float, hold_time: float) -> None:
        """Schedule the answer to a query. There is no random delay, which would only keep many hosts apart."""
        if query.group is None:
            self.expect_version(query.version, now + hold_time)
            self.report_all(now)
        elif query.group in self.merged_membership:
            before = self._asked.get(query.group)
            sources = frozenset(query.sources).union(before or ())
            whole = not query.sources or before == NONE or len(sources) > DIALECTS[self._family].sources_per_query
            if before is None:  # answer it first
                self._asked = {query.group: NONE, **self._asked}
            self._asked[query.group] = NONE if whole else sources

    @property
    def next_deadline(self) -> float:
        answer_at = self._answer_at if self._asked else math.inf
        return min(self._retransmissions.next_deadline, self._report_all_at, answer_at)

    def advance(self, now: float) -> list[bytes]:
        """Returns the frames of the reports that are due."""
        version = self.version(now)
        records: defaultdict[str, list[Record]] = defaultdict(list)  # by sender
        while group := self._retransmissions.pop_due(now):
            records[self._sender(group)] += self._state_change_records(group, version)
            self._count_down(group, now)
        if now >= self._report_all_at:
            # A router that does not query, because it has lost the election to us, still has to hear from us.
            self._reported_all_at, self._report_all_at = now, now + 1.1 * self._settings.query_interval
            self._asked |= dict.fromkeys(self.merged_membership, NONE)
        if self._asked and now >= self._answer_at:
            self._answer_at = now + ANSWER_PAUSE
            for group in list(islice(self._asked, ANSWERS_AT_ONCE)):
                sources = self._asked.pop(group)
                if group in self.merged_membership:
                    records[self._sender(group)] += self._current_state_records(group, sources, version)
        reports = [Report(sender, version, listed) for sender, listed in records.items()]
        return [frame for report in reports for frame in packets.encode_report(report, self._mac, self._vlan)]

    def _state_change_records(self, group: str, version: int) -> Iterator[Record]:
        merged, pending = self.merged_membership.get(group, NOTHING), self._changes[group]
        if version < 3:
            yield Record(RecordType.TO_IN if merged == NOTHING else RecordType.IS_EX, group)
        elif None in pending:
            kind = RecordType.TO_IN if merged.mode == INCLUDE else RecordType.TO_EX
            yield Record(kind, group, self._sorted(merged.sources))
        else:
            for kind, wanted in ((RecordType.ALLOW, True), (RecordType.BLOCK, False)):
                if sources := self._sorted(s for s in pending if s and merged.wants(s) == wanted):
                    yield Record(kind, group, sources)

    def _count_down(self, group: str, now: float) -> None:
        """Count one transmission of a state change, and schedule the next.

        A change of filter mode lists all sources, so its retransmissions come before those of a change of sources.
        """
        pending = self._changes[group]
        for each in [None] if None in pending else list(pending):
            pending[each] -= 1
            if not pending[each]:
                del pending[each]
        if pending:
            self._retransmissions.set(group, now + REPORT_INTERVAL)
        else:
            del self._changes[group]
            if group not in self.merged_membership:
                del self._senders[group]

    def _current_state_records(self, group: str, asked: Set[str], version: int) -> Iterator[Record]:
        merged = self.merged_membership[group]
        if version < 3:
            yield Record(RecordType.IS_EX, group)
        elif not asked:
            kind = RecordType.IS_IN if merged.mode == INCLUDE else RecordType.IS_EX
            yield Record(kind, group, self._sorted(merged.sources))
        elif sources := self._sorted(filter(merged.wants, asked)):
            yield Record(RecordType.IS_IN, group, sources)

    def _sender(self, group: str) -> str:
        """Choose the source address of a group's reports: our own or, without one, a member's.

        Routers may ignore a report from outside their subnet, or from 0.0.0.0.
        """
        sender = self._settings.own_addresses[self._family]
        if sender == self._family.unspecified:
            present = self._senders.get(group, self._last_sender)
            hosts = {host for member in self._members(group) for host in member.hosts} - {self.router}
            sender = max(
                hosts, key=lambda host: (self._shared_prefix_length(host), host == present, host), default=present
            )
        self._senders[group] = self._last_sender = sender
        return sender

    def _shared_prefix_length(self, host: str) -> int:
        difference = self._family.number(host) ^ self._family.number(self.router)
        return min(8 * self._family.size - difference.bit_length(), SUBNET_BITS)

    def _sorted(self, sources: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(sources, key=self._family.packed))
