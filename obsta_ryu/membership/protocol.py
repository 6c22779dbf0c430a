"""IGMP and MLD on many ports: reports and the clock go in, queries and changes of membership come out."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Set
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from obsta_ryu.base.families import V4, V6, family_in
from obsta_ryu.base.groups import Subnet, is_link_local, parts_of
from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.base.vlans import name_in
from obsta_ryu.membership import packets
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.dialects import DIALECTS
from obsta_ryu.membership.filters import EXCLUDE, INCLUDE, NONE, TRANSITIONS, GroupState, HostFilter, Transition
from obsta_ryu.membership.packets import Query, Record, RecordType, Report
from obsta_ryu.membership.settings import LATE_ANSWER, V1_RESPONSE_TIME, IgmpSettings

P = TypeVar("P", bound=Hashable)

QUICK_RESPONSE = 0.2  # seconds; the Max Resp Time of the first query after a cable is plugged in
PLUG_DELAY = 1.0  # seconds until the usual query follows it, by when a host can be expected to listen
_UNSPECIFIED = {family.unspecified for family in DIALECTS}


class Notice(NamedTuple):
    """Something for the log."""

    kind: str  # malformed, refused, filtered or querier
    port: Any
    text: str


class Member(NamedTuple):
    """One port's membership of one group."""

    port: Any
    group: str
    mode: str
    sources: Set[str]
    hosts: Set[str]
    version: int
    static: bool


@dataclass(slots=True)
class Outcome(Generic[P]):
    """The frames, changes and notices that have gathered since the last `Membership.take`."""

    frames: list[tuple[P, bytes]] = field(default_factory=list)
    for_switches: list[tuple[P, bytes]] = field(default_factory=list)  # queries for snooping switches, to go first
    changed: dict[str, None] = field(default_factory=dict)  # groups whose listeners may differ, in order
    notices: list[Notice] = field(default_factory=list)


@dataclass(slots=True)
class _Interface(Generic[P]):
    """One port in one subnet."""

    port: P
    subnet: Subnet
    robustness: int
    query_interval: float
    response_interval: float
    startup_queries: int
    querier: str | None = None  # another router, while it is the querier
    version: int = 3  # of our queries: that of the oldest router heard (section 7.3.1)
    older_querier_timer: float = 0.0
    hosts_known_at: float = 0.0  # until then, a member may have yet to answer our first query

    @property
    def membership_interval(self) -> float:
        return self.robustness * self.query_interval + self.response_interval


class Membership(Generic[P]):
    """The router's side of RFC 3376 and RFC 3810, with explicit tracking of hosts for immediate leave.

    IPv6 groups of link scope are flooded, and yet have members here: a neighbouring snooping switch forwards them only
    if we report them (RFC 4541, section 3). They are counted separately, and listed only on request.
    """

    def __init__(self, settings: IgmpSettings, mac: bytes) -> None:
        self._settings = settings
        self._mac = mac
        self._interfaces: dict[P, dict[Subnet, _Interface[P]]] = {}  # of the ports that are up
        self._by_port: dict[P, dict[str, GroupState]] = {}
        self._by_group: dict[str, dict[P, GroupState]] = {}
        self._link_scope: set[str] = set()  # the reported groups that are link-local
        self._link_scope_at: Counter[P] = Counter()
        self._static: dict[str, dict[P, set[str | None]]] = {}
        self._unplugged: dict[P, dict[str, GroupState]] = {}
        # For a group's timers, for a subnet's next general query, or with None for forgetting an unplugged port
        self._timers: TimerQueue[tuple[P, str | Subnet | None]] = TimerQueue()
        self._outcome: Outcome[P] = Outcome()
        self._now = 0.0

    # Questions

    def listeners(self, source: str, group: str) -> set[P]:
        """The ports that want this source's packets to this group."""
        ports = {port for port, state in self._by_group.get(group, {}).items() if state.forwards(source)}
        if group in self._static:
            ports.update(port for port, wanted in self._static[group].items() if wanted & {None, source})
        return ports

    def groups(self, link_scope: bool = False) -> set[str]:
        groups = self._by_group.keys() | self._static.keys()
        return groups if link_scope else groups - self._link_scope

    def groups_at(self, port: P) -> list[str]:
        """The groups of a port, reported and static. The port must be up."""
        return [*self._by_port[port], *(group for group, ports in self._static.items() if port in ports)]

    @property
    def size(self) -> int:
        """The number of (port, group) memberships."""
        reported = sum(map(len, self._by_group.values())) - self._link_scope_at.total()
        return reported + sum(map(len, self._static.values()))

    def members(self, group: str) -> list[Member]:
        members = [
            Member(port, group, *state.filter, set(state.hosts), state.version(self._now), static=False)
            for port, state in self._by_group.get(group, {}).items()
        ]
        for port, wanted in self._static.get(group, {}).items():
            sources = NONE if None in wanted else {source for source in wanted if source}
            members.append(Member(port, group, EXCLUDE if None in wanted else INCLUDE, sources, NONE, 3, True))
        return members

    def take(self) -> Outcome[P]:
        """Returns the outcome so far, and start a new one."""
        outcome, self._outcome = self._outcome, Outcome()
        return outcome

    # Ports and static joins

    def port_up(self, port: P, subnets: Iterable[Subnet], now: float, just_plugged: bool = False) -> None:
        """Start to query on a port.

        If it was unplugged, its groups resume at once, and last until its hosts have had time to answer.
        """
        self.port_down(port)
        self._interfaces[port], self._by_port[port] = {}, {}
        self._timers.discard((port, None))
        for subnet in subnets:
            self.start(port, subnet, now, just_plugged)
        for group, state in self._unplugged.pop(port, {}).items():
            if interface := self._interfaces[port].get(parts_of(group).subnet):
                self._remember(port, group, state)
                answered = max(interface.hosts_known_at, now + V1_RESPONSE_TIME if state.version(now) == 1 else 0)
                state.lower_timers(state.requested.keys(), True, answered + LATE_ANSWER)
                self._settle(port, group, state, (INCLUDE, NONE))

    def start(self, port: P, subnet: Subnet, now: float, hurry: bool) -> None:
        """Serve one more subnet on a port that is up. With `hurry`, the first query asks for a quick answer."""
        self._now, settings = now, self._settings
        timers = settings.robustness, settings.query_interval, settings.query_response_interval
        interface = _Interface(port, subnet, *timers, startup_queries=settings.robustness)
        interface.hosts_known_at = now + hurry * PLUG_DELAY + settings.query_response_interval
        self._interfaces[port][subnet] = interface
        if hurry:
            self._send(interface, self._query(interface, None, min(QUICK_RESPONSE, settings.query_response_interval)))
            self._timers.set((port, subnet), now + PLUG_DELAY)
        else:
            self._general_query(interface)

    def stop(self, subnet: Subnet) -> None:
        """Stop serving a subnet on all ports. It must have no members left."""
        for port, interfaces in self._interfaces.items():
            interfaces.pop(subnet, None)
            self._timers.discard((port, subnet))

    def unplugged(self, port: P, now: float) -> None:
        """Take a port down, but remember its groups: a host does not report again when its carrier returns."""
        if interfaces := self._interfaces.get(port):
            self._unplugged[port] = dict(self._by_port[port])
            self._timers.set((port, None), now + max(each.membership_interval for each in interfaces.values()))
        self.port_down(port)

    def port_down(self, port: P) -> None:
        if port in self._interfaces:
            for group in list(self._by_port[port]):
                self._forget(port, group)
                self._outcome.changed[group] = None
            del self._by_port[port], self._link_scope_at[port]
            for subnet in self._interfaces.pop(port):
                self._timers.discard((port, subnet))

    def query(self, port: P, now: float) -> None:
        """Send a general query now, since reports may have been missed, even if another router is the querier."""
        self._now = now
        for interface in self._interfaces[port].values():
            interface.hosts_known_at = now + self._settings.query_response_interval
            self._send(interface, self._query(interface, None, self._settings.query_response_interval))

    def solicit(self, port: P, subnet: Subnet, now: float, response_time: float, mac: bytes | None = None) -> None:
        """Send one more general query, since a host may have moved here. With `mac`, only that host gets it."""
        self._now = now
        if interface := self._interfaces.get(port, {}).get(subnet):
            query = self._query(interface, None, min(response_time, self._settings.query_response_interval))
            frame = packets.encode_query(query, self._mac, subnet.vlan)
            self._outcome.frames.append((port, mac + frame[6:] if mac else frame))

    def lower_timers(self, port: P, subnet: Subnet, now: float, until: float) -> None:
        """Have a port's memberships in a subnet end by a time, unless they are reported again."""
        self._now = now
        for group, state in list(self._by_port.get(port, {}).items()):
            if parts_of(group).subnet == subnet:
                state.lower_timers(state.requested.keys(), True, until)
                self._settle(port, group, state, state.filter)

    def add_static(self, port: P, group: str, source: str | None = None) -> None:
        self._static.setdefault(group, {}).setdefault(port, set()).add(source)
        self._outcome.changed[group] = None

    def remove_static(self, port: P, group: str, source: str | None = None) -> bool:
        ports = self._static.get(group, {})
        if source not in ports.get(port, ()):
            return False
        ports[port].remove(source)
        if not ports[port]:
            del ports[port]
        if not ports:
            del self._static[group]
        self._outcome.changed[group] = None
        return True

    # Messages

    def receive(self, port: P, frame: bytes, now: float, vlan: int = 0) -> None:
        self.advance(now)
        family = family_in(frame) or V4
        if (interface := self._interfaces.get(port, {}).get(Subnet(vlan, family))) is None:
            return
        try:
            message = packets.decode(frame, vlan)
        except Malformed as error:
            self._notice("malformed", port, f"an {DIALECTS[family].name} packet is dropped: {error}")
            return
        if isinstance(message, Query):
            self._heard_query(interface, message)
        elif message is not None:
            for record in message.records:
                if self._admits(port, message, record):
                    self._heard_record(interface, message, record)

    def _notice(self, kind: str, port: P, text: str) -> None:
        self._outcome.notices.append(Notice(kind, port, text))

    def _admits(self, port: P, report: Report, record: Record) -> bool:
        """Whether the settings allow a record's group and filter mode."""
        settings, group = self._settings, record.group
        if group not in self._by_group and (why := settings.why_not_routed(group)):  # checked for the first member
            if is_link_local(group):
                return parts_of(group).subnet.family is V6
            self._notice("filtered", port, why)
            return False
        any_source = report.version < 3 or record.type in (RecordType.IS_EX, RecordType.TO_EX)
        if any_source and settings.source_specific(group):
            self._notice("filtered", port, f"{group} is within ssm_range, so a join must name its sources")
            return False
        return True

    def _heard_record(self, interface: _Interface[P], report: Report, record: Record) -> None:
        port, now, (kind, group, _) = interface.port, self._now, record
        state = self._by_port[port].get(group) or GroupState()
        version, sources = state.version(now), frozenset(record.sources) or NONE
        if (version < 3 and kind is RecordType.BLOCK) or (version == 1 and kind is RecordType.TO_IN):
            return  # section 7.3.2: older hosts could not answer the query that would follow
        if version < 3 and kind is RecordType.TO_EX:
            sources = NONE
        change = TRANSITIONS[state.mode, kind](state.requested.keys(), state.excluded, sources)
        if (change.mode == INCLUDE and not change.requested) or self._over_limit(port, group, change):
            return
        before, expires = state.filter, now + interface.membership_interval
        self._remember(port, group, state)
        state.apply(change, kind, expires)
        self._track(state, report, kind, sources, expires)
        if max(state.untracked_timer, interface.hosts_known_at) <= now:  # all members are known: immediate leave
            unwanted = {s for s in change.queried if not any(host.wants(s) for host in state.hosts.values())}
            abandoned = change.query_group and all(host.mode == INCLUDE for host in state.hosts.values())
            state.lower_timers(unwanted, abandoned, now)
        self._specific_query(interface, group, state, change)
        self._settle(port, group, state, before)

    def _over_limit(self, port: P, group: str, change: Transition) -> bool:
        settings, groups = self._settings, self._by_port[port]
        if group not in groups and self._count_in_scope(port, group) >= settings.max_groups_per_port:
            limit = f"max_groups_per_port ({settings.max_groups_per_port})"
        elif len(change.requested) + len(change.excluded) > settings.max_sources_per_group:
            limit = f"max_sources_per_group ({settings.max_sources_per_group})"
        else:
            return False
        self._notice("refused", port, f"a join to {group} is refused: {limit} is reached")
        return True

    def _count_in_scope(self, port: P, group: str) -> int:
        """How many groups a port has of this one's scope: link-local, or wider."""
        link_scope = self._link_scope_at.get(port, 0)
        return link_scope if is_link_local(group) else len(self._by_port[port]) - link_scope

    def _track(self, state: GroupState, report: Report, kind: RecordType, sources: Set[str], expires: float) -> None:
        """Update the record of the reporting host, or note that some member is untracked.

        Older hosts suppress their report when another has sent one, and hosts without an address all look alike.
        """
        if report.version == 1:
            state.v1_host_timer = expires
        elif report.version == 2 and kind is RecordType.IS_EX:
            state.v2_host_timer = expires
        host_filter = state.hosts.pop(report.sender, HostFilter()).after(kind, sources, expires)
        host_fits = len(state.hosts) < self._settings.max_hosts_per_port
        sources_fit = len(host_filter.sources) <= self._settings.max_sources_per_group
        trackable = host_fits and sources_fit and report.sender not in _UNSPECIFIED
        if report.version < 3 or not trackable:
            state.untracked_timer = expires
        if trackable and (host_filter.mode == EXCLUDE or host_filter.sources):
            state.hosts[report.sender] = host_filter

    def _heard_query(self, interface: _Interface[P], query: Query) -> None:
        """Elect the querier, and update the timers (sections 6.6.2 and 6.6.1).

        Of an IPv6 address, only the last 64 bits count in the election (RFC 3810, section 7.6.2).
        """
        if not self._settings.is_other_router(query.sender):
            return
        port, (vlan, family) = interface.port, interface.subnet
        ours = self._settings.own_addresses[family]
        if ours == family.unspecified or family.packed(query.sender)[-8:] < family.packed(ours)[-8:]:
            if interface.querier is None:
                self._notice("querier", port, f"{name_in(vlan, query.sender)} is now the querier")
            interface.querier, interface.startup_queries = query.sender, 0
            interface.robustness = query.robustness or self._settings.robustness
            interface.query_interval = query.interval or self._settings.query_interval
            other_querier_interval = interface.membership_interval - interface.response_interval / 2
            self._timers.set((port, interface.subnet), self._now + other_querier_interval)
        if query.version < 3 and query.group is None:
            interface.version = query.version
            interface.older_querier_timer = self._now + interface.membership_interval
        if query.group and not query.suppress and (state := self._by_port[port].get(query.group)):
            limit = self._now + interface.robustness * query.response_time
            state.lower_timers(frozenset(query.sources), not query.sources, limit)
            self._settle(port, query.group, state, state.filter)

    # Queries

    def _query(
        self,
        interface: _Interface[P],
        group: str | None,
        response_time: float,
        sources: tuple[str, ...] = (),
        suppress: bool = False,
    ) -> Query:
        version = interface.version if interface.older_querier_timer > self._now else 3
        address, interval = self._settings.own_addresses[interface.subnet.family], math.ceil(interface.query_interval)
        return Query(address, version, group, response_time, sources, suppress, interface.robustness, interval)

    def _send(self, interface: _Interface[P], query: Query) -> None:
        port, (vlan, family) = interface.port, interface.subnet
        # Snooping switches need a querier with an address. A host with no route to that one hears the second query.
        if query.group is None and query.sender == family.unspecified:
            for_switches = query._replace(sender=DIALECTS[family].fallback_querier)
            self._outcome.for_switches.append((port, packets.encode_query(for_switches, self._mac, vlan)))
        self._outcome.frames.append((port, packets.encode_query(query, self._mac, vlan)))

    def _general_query(self, interface: _Interface[P]) -> None:
        port, subnet, settings = interface.port, interface.subnet, self._settings
        if interface.querier is not None:
            text = f"{name_in(subnet.vlan, interface.querier)} has fallen silent, so we are the querier"
            self._notice("querier", port, text)
            interface.querier = None
            interface.robustness, interface.query_interval = settings.robustness, settings.query_interval
        self._send(interface, self._query(interface, None, settings.query_response_interval))
        interface.startup_queries = max(interface.startup_queries - 1, 0)
        self._timers.set((port, subnet), self._now + settings.query_interval / (4 if interface.startup_queries else 1))

    def _specific_query(self, interface: _Interface[P], group: str, state: GroupState, change: Transition) -> None:
        """Start the group-specific and source-specific queries that a transition asks for (section 6.6.3).

        They are sent even after an immediate leave, in case we have missed some host's report.
        """
        if interface.querier is None and (change.queried or change.query_group):
            limit = self._now + interface.robustness * self._settings.last_member_interval
            state.lower_timers(change.queried, change.query_group, limit)
            asked = [*change.queried, *([None] if change.query_group else [])]
            kept = {s: n for s, n in (state.retransmissions or {}).items() if s is None or s in state.requested}
            state.retransmissions = kept | dict.fromkeys(asked, interface.robustness)
            self._retransmit(interface, group, state)

    def _retransmit(self, interface: _Interface[P], group: str, state: GroupState) -> None:
        interval, pending = self._settings.last_member_interval, state.retransmissions or {}
        limit, most = self._now + interface.robustness * interval, DIALECTS[interface.subnet.family].sources_per_query
        if None in pending:
            self._send(interface, self._query(interface, group, interval, suppress=state.group_timer > limit))
        for suppress in (True, False):
            sources = sorted(s for s in pending if s and (state.requested.get(s, 0) > limit) == suppress)
            for start in range(0, len(sources), most):
                self._send(
                    interface, self._query(interface, group, interval, tuple(sources[start : start + most]), suppress)
                )
        state.retransmissions = {each: left - 1 for each, left in pending.items() if left > 1} or None
        state.next_query = self._now + interval

    # Timers

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def advance(self, now: float) -> None:
        self._now = now
        while timer := self._timers.pop_due(now):
            port, subject = timer
            if subject is None:
                del self._unplugged[port]
            elif isinstance(subject, Subnet):
                self._general_query(self._interfaces[port][subject])
            else:
                state = self._by_port[port][subject]
                if state.retransmissions and state.next_query <= now:
                    self._retransmit(self._interfaces[port][parts_of(subject).subnet], subject, state)
                self._settle(port, subject, state, state.filter)

    def _settle(self, port: P, group: str, state: GroupState, before: tuple[str, Set[str]]) -> None:
        """Expire a group's timers, note whether its filter differs from `before`, and set its next timer."""
        state.expire(self._now)
        if state.filter != before:
            self._outcome.changed[group] = None
        if state.empty:
            self._forget(port, group)
        else:
            self._timers.bring_forward((port, group), state.next_deadline)

    def _remember(self, port: P, group: str, state: GroupState) -> None:
        if group not in self._by_port[port]:
            self._by_port[port][group] = self._by_group.setdefault(group, {})[port] = state
            if is_link_local(group):
                self._link_scope.add(group)
                self._link_scope_at[port] += 1

    def _forget(self, port: P, group: str) -> None:
        self._timers.discard((port, group))
        del self._by_port[port][group], self._by_group[group][port]
        if group in self._link_scope:
            self._link_scope_at[port] -= 1
        if not self._by_group[group]:
            del self._by_group[group]
            self._link_scope.discard(group)
