"""End each stream's time slots: run its algorithm, and deploy the tree that comes out."""

import math
from collections.abc import Callable, Set

from obsta_ryu.base.agenda import Agenda
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.journal import Histogram
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.detour import Receivers, detour
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.plan import Plan, make_plan
from obsta_ryu.forwarding.route import Route
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.forwarding.update import Update
from obsta_ryu.membership import Membership

REVIEW_PATIENCE = 5.0  # seconds for which a review gives way to updates that are under way
BATCH = 8  # slots between two looks at the switches' messages
RETRY_TIME = 1.0  # seconds
REVISIT_PATIENCE = 1.0  # seconds for which those who wait for room give way to due slots, such as repairs
REPAIR = "repair"


class Slots(Feature):
    """A stream is looked at only when something has changed or its algorithm asks, not once per slot."""

    def __init__(self, context: Context, membership: Membership[Port], admission: Admission) -> None:
        super().__init__(context)
        self._membership = membership
        self._admission = admission
        self._revisit_by = math.inf
        self._changes: Agenda[Stream] = Agenda()
        self._reviews: Agenda[Stream] = Agenda()  # nobody is waiting for these, so they come second
        self._updating: set[Stream] = set()
        self._obstructed: set[Stream] = set()
        self.watchers: list[Callable[[Stream, Set[int]], None]] = []  # hear which switches each slot is to reach

    @property
    def next_deadline(self) -> float:
        if self._admission.planner.restless:
            return self._fabric.now
        return min(self._changes.next_deadline, self._reviews.next_deadline + self._review_delay)

    @property
    def _review_delay(self) -> float:
        return REVIEW_PATIENCE if self._updating else 0

    def request(self, stream: Stream, reason: str, delay: float = 0.0) -> None:
        """End the stream's slot within `delay`."""
        if not stream.outdated or reason == REPAIR:
            stream.reason = reason
        stream.outdated = True
        self._changes.bring_forward(stream, self._fabric.now + delay)

    def review(self, stream: Stream) -> None:
        """End the stream's slot at its usual time."""
        self._reviews.bring_forward(stream, self._fabric.now + self._settings.slot)

    def cancel(self, stream: Stream) -> None:
        if stream.update:
            stream.update.cancel()
        stream.update = None
        self._changes.discard(stream)
        self._reviews.discard(stream)
        self._updating.discard(stream)
        self._obstructed.discard(stream)
        for watcher in self.watchers:
            watcher(stream, frozenset())

    def switch_lost(self, switch: Switch) -> None:
        for stream in tuple(self._updating):
            if stream.update:
                stream.update.switch_lost(switch)

    def switch_opened(self, switch: Switch) -> None:
        for stream in self._obstructed:
            self.request(stream, REPAIR)

    def advance(self) -> None:
        now = self._fabric.now
        for done in range(BATCH):
            stream = self._changes.pop_due(now)
            if stream is None and not done and self._reviews.next_deadline + self._review_delay <= now:
                stream = self._reviews.pop_due(now)
            if stream is None:
                break
            if stream.update is None:
                self._end_slot(stream)
            else:
                stream.outdated = True
        if self._admission.planner.restless:
            self._revisit_by = min(self._revisit_by, now + REVISIT_PATIENCE)
            if now < self._changes.next_deadline or now >= self._revisit_by:
                for stream, reason in self._admission.revisit():
                    self.request(stream, reason)
        else:
            self._revisit_by = math.inf

    def admitted(self, stream: Stream) -> set[Port]:
        """Those of its listeners for which there is room, or is being made. A new stream's are decided at once."""
        ports, claim = self.listeners(stream), stream.claim
        if claim.reserved and ports and stream.slot is None and not (stream.update or self._topology.stale):
            self._end_slot(stream)
        return ports & claim.tree.keys() if claim.reserved and not claim.booked else ports

    def listeners(self, stream: Stream) -> set[Port]:
        """The host ports that should get a stream. What comes from a router goes to no other, or it could loop."""
        ports, routers = self._membership.listeners(*stream.channel), self._topology.router_ports
        if routers and stream.ingress not in routers and self._settings.igmp.routable(stream.channel.group):
            ports |= routers
        if stream.presumed:
            stream.presumed = stream.presumed - ports if self._fabric.now < stream.presumed_until else set()
            ports = ports | stream.presumed
        return set(filter(self._topology.is_host_port, ports - {stream.ingress}))

    def _receivers(self, stream: Stream) -> Receivers:
        """A switch that we cannot hear keeps the receivers that it has, however long they are silent."""
        switches = self._fabric.switches
        heard: dict[int, tuple[int, ...]] = {}
        for switch, number in sorted(self.listeners(stream)):
            if switches[switch].ready:
                heard[switch] = (*heard.get(switch, ()), number)
        return heard | {s: numbers for s, numbers in stream.tree.route.receivers.items() if not switches[s].ready}

    def _end_slot(self, stream: Stream) -> None:
        reason = stream.reason if stream.outdated else "end of slot"
        if self._admission.paused and stream.claim.reserved and stream.slot is None:
            self._changes.set(stream, self._fabric.now + RETRY_TIME)
            return
        stream.outdated = False
        self._changes.discard(stream)
        self._reviews.discard(stream)
        receivers = self._receivers(stream)
        for watcher in self.watchers:
            watcher(stream, receivers.keys())
        route = self._admission.route(stream, receivers)
        if stream.slot:
            self._reviews.bring_forward(stream, self._fabric.now + (stream.slot.steady_for + 1) * self._settings.slot)
        if stream.presumed:
            self._reviews.bring_forward(stream, stream.presumed_until)
        if stream.claim.booked and not stream.tree.replicas and self._fabric.now < stream.found_at + RETRY_TIME:
            self.request(stream, reason, RETRY_TIME)  # until it has a root flow, its packets are relayed and not lost
            return
        plan = self._plan(stream, route)
        if plan is None or not plan.changed:
            stream.reported_at = None
            self._admission.confirm(stream)
            return
        cause = REPAIR if reason == REPAIR else "reroute" if plan.reroutes else "membership"
        before, started, reported_at = stream.tree.route, self._fabric.now, stream.reported_at

        def done(committed: bool) -> None:
            stream.update = None
            self._updating.discard(stream)
            self._admission.confirm(stream)
            stream.failures = 0 if committed else stream.failures + 1
            if committed:
                self._journal.updates[cause] += 1
                self._journal.update_seconds.setdefault(cause, Histogram()).observe(self._fabric.now - started)
                if reported_at is not None:
                    self._journal.change_seconds.observe(self._fabric.now - reported_at)
                self._journal.note("tree", self._describe(stream, before, plan, reason), stream.channel.group)
            if not committed:
                self.request(stream, reason, RETRY_TIME if stream.failures > 2 else 0)
            elif stream.outdated or (not stream.complete and before.receiver_ports() - plan.route.receiver_ports()):
                # A makeshift tree first lets go of receivers that are cut off, and then attaches them anew.
                self.request(stream, reason)

        stream.reported_at = None
        stream.update = Update(self._fabric, stream.tree, plan, cause, done)
        self._updating.add(stream)
        stream.update.start()

    def _plan(self, stream: Stream, route: Route) -> Plan | None:
        """The way to a route or, if a switch stands in it, to the nearest route that can be deployed."""
        tree, fabric = stream.tree, self._fabric
        stream.complete = True
        self._obstructed.discard(stream)
        if tree.replicas and route == tree.route:
            return None
        tunnels = tree.tunnels()
        plan = make_plan(tree.route, tunnels, route)
        if not (obstacles := fabric.obstacles(plan)):
            return plan
        stream.complete = False
        self._obstructed.add(stream)
        names = ", ".join(map(self._topology.atlas.switch_title, sorted(obstacles)))
        text = f"{stream.channel} is served by a makeshift tree until {names} takes rules again"
        self._journal.warn("obstructed", stream.channel, text, stream.channel.group)

        def feasible(candidate: Route) -> bool:
            plan = make_plan(tree.route, tunnels, candidate)
            return not fabric.obstacles(plan) and self._admission.has_room(stream, candidate)

        nearest = detour(tree.route, route.receivers, self._topology, fabric.closed(), feasible)
        if not feasible(nearest):
            return None
        self._admission.hold(stream, nearest)
        return make_plan(tree.route, tunnels, nearest)

    def _describe(self, stream: Stream, before: Route, plan: Plan, reason: str) -> str:
        old, new = before.receivers, plan.route.receivers
        title_of = self._topology.atlas.short_port_title
        changes = [
            sign + title_of(Port(switch, number))
            for sign, more, fewer in (("+", new, old), ("-", old, new))
            for switch, numbers in more.items()
            if numbers != fewer.get(switch)
            for number in numbers
            if number not in fewer.get(switch, ())
        ]
        if len(changes) > 6:
            changes[5:] = [f"and {len(changes) - 5} more"]
        title = " ".join([str(stream.channel), reason, *changes])
        if not new:
            return f"{title}: no receivers, dropped at {self._topology.atlas.port_title(stream.ingress)}"
        branches = 1 + sum(len(onward) > 1 for onward in list(plan.tunnels.values())[1:])
        text = (
            f"{title}: receivers {sum(map(len, new.values()))}, links {len(plan.route.uplinks)},"
            f" branch nodes {branches}, switches changed {len(plan.changed)}"
        )
        if stream.complete and stream.slot:
            text += f", tree cost {stream.slot.costs.tree:.4g}, rerouting cost {stream.slot.costs.reroute:.4g}"
        return text
