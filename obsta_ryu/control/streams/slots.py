"""End each stream's time slots: run its algorithm, and deploy the tree that comes out."""

import math
from collections.abc import Callable, Set
from typing import NamedTuple

from obsta_ryu.base.agenda import Agenda
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.detour import detour
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.streams.summary import summarise
from obsta_ryu.forwarding.plan import Plan, make_plan
from obsta_ryu.forwarding.route import Route
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.forwarding.update import Update
from obsta_ryu.membership import Membership

REVIEW_PATIENCE = 5.0  # seconds for which a review gives way to updates that are under way
BATCH, PATCHED_BATCH = 24, 4  # slots between two looks at the switches' messages
PATCH_TIME = 0.25  # seconds for which a patched tree leaves the controller and the switches to other patches
RETRY_TIME = 1.0  # seconds
REVISIT_PATIENCE = 1.0  # seconds for which those who wait for room give way to due slots, such as repairs
REPAIR, PATCH = "repair", "patch"


class _Chosen(NamedTuple):
    stream: Stream
    route: Route
    reason: str


class Slots(Feature):
    """A stream is looked at only when something has changed or its algorithm asks, not once per slot."""

    def __init__(self, context: Context, membership: Membership[Port], admission: Admission) -> None:
        super().__init__(context)
        self._membership = membership
        self._admission = admission
        self._revisit_by = math.inf
        self._changes: Agenda[Stream] = Agenda()
        self._patched: Agenda[Stream] = Agenda()  # nobody is waiting for these, so they come second
        self._reviews: Agenda[Stream] = Agenda()  # and these last
        self._agendas = self._changes, self._patched, self._reviews
        self._updating: set[Stream] = set()
        self._obstructed: set[Stream] = set()
        self.watchers: list[Callable[[Stream, Set[int]], None]] = []  # hear which switches each slot is to reach

    @property
    def next_deadline(self) -> float:
        if self._admission.planner.restless:
            return self._fabric.now
        return min(
            self._changes.next_deadline, self._patched.next_deadline, self._reviews.next_deadline + self._review_delay
        )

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
        for agenda in self._agendas:
            agenda.discard(stream)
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
        due = self._changes.take_due(now, BATCH) or self._patched.take_due(now, PATCHED_BATCH)
        if not due and self._reviews.next_deadline + self._review_delay <= now:
            due = self._reviews.take_due(now, 1)
        for stream in due:
            stream.outdated |= stream.update is not None
        if due:
            self._end_slots([stream for stream in due if stream.update is None])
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
            self._end_slots([stream])
        return ports & claim.tree.keys() if claim.reserved and not claim.booked else ports

    def listeners(self, stream: Stream) -> set[Port]:
        """The host ports that should get a stream. What comes from a router goes to no other, or it could loop."""
        ports, topology = self._membership.listeners(*stream.channel), self._topology
        routers = topology.router_ports and topology.router_ports.get(stream.subnet)
        if routers and stream.ingress not in routers and self._settings.igmp.routable(stream.channel.group):
            ports |= routers
        if stream.presumed:
            stream.presumed = stream.presumed - ports if self._fabric.now < stream.presumed_until else set()
            ports = ports | stream.presumed
        ports.discard(stream.ingress)
        if topology.port_vlans:
            ports = {port for port in ports if topology.allows(port, stream.subnet.vlan)}
        return ports & topology.edge

    def _receivers(self, stream: Stream) -> list[Port]:
        """A switch that we cannot hear keeps the receivers that it has, however long they are silent."""
        ports, fabric = self.listeners(stream), self._fabric
        if unheard := fabric.closed and {dpid for dpid in fabric.closed if not fabric.switches[dpid].ready}:
            ports = {port for port in ports if port.switch not in unheard}
            ports |= {port for port in stream.tree.route.receiver_ports() if port.switch in unheard}
        return sorted(ports)

    def repair_now(self, stream: Stream) -> None:
        self.request(stream, REPAIR)
        if stream.update is None:
            self._end_slots([stream])

    def patch(self, stream: Stream, plan: Plan) -> None:
        """Deploy a stopgap. The stream's slot follows when nobody else is waiting for one."""

        def done(committed: bool) -> None:
            if committed and not stream.outdated:
                stream.reason, stream.outdated = REPAIR, True
                self._patched.set(stream, self._fabric.now + PATCH_TIME)
            else:
                self.request(stream, REPAIR)
            if committed:
                self._journal.updates[PATCH] += 1

        stream.claim.pinned = True
        self._reviews.discard(stream)
        self._start(stream, plan, REPAIR, done)

    def _start(self, stream: Stream, plan: Plan, cause: str, done: Callable[[bool], None]) -> None:
        def ended(committed: bool) -> None:
            stream.update = None
            self._updating.discard(stream)
            done(committed)

        stream.update = Update(self._fabric, stream.tree, plan, cause, ended)
        self._updating.add(stream)
        stream.update.start()

    def _end_slots(self, streams: list[Stream]) -> None:
        """One step for all of them and then the next, which is kinder to the processor's caches."""
        chosen = list(filter(None, map(self._choose, streams)))
        plans = [make_plan(stream.tree, route) for stream, route, _ in chosen]
        for (stream, _, reason), plan in zip(chosen, plans, strict=True):
            self._deploy(stream, self._deployable(stream, plan), reason)

    def _choose(self, stream: Stream) -> _Chosen | None:
        """None if the route is not to be deployed yet."""
        reason, now = stream.reason if stream.outdated else "end of slot", self._fabric.now
        if self._admission.paused and stream.claim.reserved and stream.slot is None:
            self._changes.set(stream, now + RETRY_TIME)
            return None
        stream.outdated = False
        for agenda in self._agendas:
            agenda.discard(stream)
        receivers = self._receivers(stream)
        for watcher in self.watchers:
            watcher(stream, {port.switch for port in receivers})
        route = self._admission.route(stream, receivers)
        if stream.slot:
            self._reviews.bring_forward(stream, now + (stream.slot.steady_for + 1) * self._settings.slot)
        if stream.presumed:
            self._reviews.bring_forward(stream, stream.presumed_until)
        if stream.claim.booked and not stream.tree.replicas and now < stream.found_at + RETRY_TIME:
            self.request(stream, reason, RETRY_TIME)  # until it has a root flow, its packets are relayed and not lost
            return None
        return _Chosen(stream, route, reason)

    def _deploy(self, stream: Stream, plan: Plan | None, reason: str) -> None:
        reported_at, stream.reported_at = stream.reported_at, None
        if plan is None or not plan.changed:
            self._admission.confirm(stream)
            return
        cause = REPAIR if reason == REPAIR else "reroute" if plan.reroutes else "membership"
        before, started, journal = stream.tree.route, self._fabric.now, self._journal

        def done(committed: bool) -> None:
            self._admission.confirm(stream)
            stream.failures = 0 if committed else stream.failures + 1
            if not committed:
                self.request(stream, reason, RETRY_TIME if stream.failures > 2 else 0)
                return
            journal.updates[cause] += 1
            journal.update_seconds[cause].observe(self._fabric.now - started)
            if reported_at is not None:
                journal.change_seconds.observe(self._fabric.now - reported_at)
            text = summarise(stream, before, reason, len(plan.changed), self._topology.atlas)
            journal.note("tree", text, stream.channel.group)
            if stream.outdated or (not stream.complete and before.receiver_ports() - plan.route.receiver_ports()):
                # A makeshift tree first lets go of receivers that are cut off, and then attaches them anew.
                self.request(stream, reason)

        self._start(stream, plan, cause, done)

    def _deployable(self, stream: Stream, plan: Plan) -> Plan | None:
        """This plan or, if a switch stands in its way, one for the nearest route that can be deployed."""
        tree, fabric = stream.tree, self._fabric
        stream.complete = True
        self._obstructed.discard(stream)
        if not (obstacles := fabric.obstacles(tree, plan)):
            return plan
        stream.complete = False
        self._obstructed.add(stream)
        names = ", ".join(map(self._topology.atlas.switch_title, sorted(obstacles)))
        text = f"{stream.channel} is served by a makeshift tree until {names} takes rules again"
        self._journal.warn("obstructed", stream.channel, text, stream.channel.group)

        def feasible(candidate: Route) -> bool:
            writable = not fabric.obstacles(tree, make_plan(tree, candidate))
            return writable and self._admission.has_room(stream, candidate)

        nearest = detour(tree.route, plan.route.receivers, self._topology, fabric.closed, feasible)
        if not feasible(nearest):
            return None
        self._admission.hold(stream, nearest)
        return make_plan(tree, nearest)
