"""The streams' time slots."""

import math
from collections.abc import Callable, Set

from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.fallback import Fallback
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.states import (
    CHANGE,
    COMPLETE,
    DUE,
    FALL_SHORT,
    OVERTAKEN,
    REMOVE,
    RETRY,
    START,
    TRANSITIONS,
    Trigger,
)
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.streams.summary import summarise
from obsta_ryu.forwarding.plan import Plan, make_replacing_plan, make_whole_plan
from obsta_ryu.forwarding.route import Route
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.forwarding.update import Update

REVIEW_PATIENCE = 5.0  # seconds for which a review gives way to updates that are under way
BATCH, LOCALLY_REPAIRED_BATCH = 24, 4  # slots between two looks at the switches' messages
LOCAL_REPAIR_TIME = 0.25  # seconds from a local repair to the stream's slot, so that other local repairs come first
RETRY_TIME = 1.0  # seconds
REVISIT_PATIENCE = 1.0  # seconds for which receivers that wait for bandwidth give way to due slots, such as repairs
REPAIR, LOCAL_REPAIR = "repair", "patch"


def _move(stream: Stream, trigger: Trigger) -> None:
    stream.state = TRANSITIONS[stream.state][trigger]


class Slots(Feature):
    """Ends each stream's time slots: runs its algorithm, deploys the tree, and keeps the stream's `state`.

    A stream is looked at only when something has changed or its algorithm asks.
    """

    follows = ("Ports", "Recovery", "Sources", "Members", "Repair")  # the graph, and whatever asks for new trees

    def __init__(self, context: Context, listeners: Listeners, admission: Admission) -> None:
        super().__init__(context)
        self._listeners = listeners
        self._admission = admission
        self._fallback = Fallback(context, listeners, admission)
        self._revisit_by = math.inf
        self._changes: TimerQueue[Stream] = TimerQueue()
        self._locally_repaired: TimerQueue[Stream] = TimerQueue()  # nobody is waiting for these, so they come second
        self._reviews: TimerQueue[Stream] = TimerQueue()  # and these last
        self._timers = self._changes, self._locally_repaired, self._reviews
        self._updating: dict[Stream, None] = {}
        self._obstructed: dict[Stream, None] = {}  # their last slot's tree could not be deployed
        self.watchers: list[Callable[[Stream, Set[int]], None]] = []  # told the receivers' switches at each slot

    @property
    def next_deadline(self) -> float:
        if self._admission.planner.has_work:
            return self._fabric.now
        return min(
            self._changes.next_deadline,
            self._locally_repaired.next_deadline,
            self._reviews.next_deadline + self._review_delay,
        )

    @property
    def _review_delay(self) -> float:
        return REVIEW_PATIENCE if self._updating else 0

    def invalidate(self, stream: Stream, reason: str) -> None:
        """Mark a stream as needing a new slot, without scheduling one."""
        if reason == REPAIR or stream.state not in (DUE, OVERTAKEN):
            stream.reason = reason
        _move(stream, CHANGE)

    def request(self, stream: Stream, reason: str, delay: float = 0.0) -> None:
        """End the stream's slot within `delay`."""
        self.invalidate(stream, reason)
        self._changes.bring_forward(stream, self._fabric.now + delay)

    def _retry(self, stream: Stream, reason: str) -> None:
        self.request(stream, reason, RETRY_TIME if stream.failures > 2 else 0)

    def review(self, stream: Stream) -> None:
        """End the stream's slot at its usual time."""
        self._reviews.bring_forward(stream, self._fabric.now + self._settings.slot)

    def cancel(self, stream: Stream) -> None:
        _move(stream, REMOVE)
        if stream.update:
            stream.update.cancel()
        stream.update = None
        for timers in self._timers:
            timers.discard(stream)
        self._updating.pop(stream, None)
        self._obstructed.pop(stream, None)
        for watcher in self.watchers:
            watcher(stream, frozenset())

    def switch_lost(self, switch: Switch) -> None:
        for stream in tuple(self._updating):
            if stream.update:
                stream.update.switch_lost(switch)

    def switch_opened(self, switch: Switch) -> None:
        self.retry_obstructed()

    def retry_obstructed(self) -> None:
        for stream in self._obstructed:
            self.request(stream, REPAIR)

    def advance(self) -> None:
        now = self._fabric.now
        due = self._changes.take_due(now, BATCH) or self._locally_repaired.take_due(now, LOCALLY_REPAIRED_BATCH)
        if not due and self._reviews.next_deadline + self._review_delay <= now:
            due = self._reviews.take_due(now, 1)
        for stream in due:
            self.invalidate(stream, "end of slot")
        if due:
            self._end_slots([stream for stream in due if stream.state is DUE])
        if self._admission.planner.has_work:
            self._revisit_by = min(self._revisit_by, now + REVISIT_PATIENCE)
            if now < self._changes.next_deadline or now >= self._revisit_by:
                for stream, reason in self._admission.revisit():
                    self.request(stream, reason)
        else:
            self._revisit_by = math.inf

    def admit_now(self, stream: Stream) -> None:
        """End the first slot of a stream with a declared rate, so that its first packets can be relayed."""
        first = stream.reservation.declared and stream.slot is None and stream.state is DUE
        if first and not self._topology.stale and self._listeners.of(stream):
            self._end_slots([stream])

    def repair_now(self, stream: Stream) -> None:
        self.request(stream, REPAIR)
        if stream.state is DUE:
            self._end_slots([stream])

    def local_repair(self, stream: Stream, plan: Plan) -> None:
        """Deploy a local repair. The stream's slot follows when no other stream is waiting for one."""

        def done(committed: bool) -> None:
            urgent = stream.state is OVERTAKEN or not committed
            _move(stream, RETRY)
            if urgent:
                self.request(stream, REPAIR)
            else:
                self._locally_repaired.set(stream, self._fabric.now + LOCAL_REPAIR_TIME)
            if committed:
                self._journal.updates[LOCAL_REPAIR] += 1

        self.invalidate(stream, REPAIR)
        stream.reservation.pinned = True
        self._reviews.discard(stream)
        self._start(stream, plan, REPAIR, done)

    def _start(self, stream: Stream, plan: Plan, cause: str, done: Callable[[bool], None]) -> None:
        revision = self._topology.revision

        def still_safe() -> bool:
            return self._topology.revision == revision or self._fallback.is_still_safe(stream, plan)

        def ended(committed: bool) -> None:
            stream.update = None
            del self._updating[stream]
            done(committed)

        def heard() -> None:
            if stream in self._obstructed or stream.tree.lagging():
                self._retry(stream, REPAIR)

        _move(stream, START)
        stream.update = Update(self._fabric, stream.tree, plan, cause, still_safe, ended, heard)
        self._updating[stream] = None
        stream.update.start()

    def _end_slots(self, streams: list[Stream]) -> None:
        """Choose, plan and deploy the streams' trees. Each step is done for all, which suits the processor's caches."""
        chosen = list(filter(None, map(self._choose, streams)))
        plans = [self._plan(stream, route) for stream, route in chosen]
        for (stream, route), plan in zip(chosen, plans, strict=True):
            if (why := self._fallback.why_obstructed(stream, plan)) is None:
                self._obstructed.pop(stream, None)
                self._deploy(stream, plan, COMPLETE)
            else:
                self._obstructed[stream] = None
                text = f"{stream.channel} is served by a fallback tree until {why}"
                self._journal.warn("obstructed", stream.channel, text, stream.channel.group)
                self._deploy(stream, self._fallback.nearest(stream, route), FALL_SHORT)

    def _plan(self, stream: Stream, route: Route) -> Plan:
        """Plan the update to a route, and build the tree anew if it gains a receiver just after one was cut off.

        That receiver could otherwise get a packet both by its old branch and by one grafted now.
        """
        tree = stream.tree
        if self._fabric.now < stream.cut_off_until and route.receiver_ports() - tree.receiver_ports():
            plan = make_replacing_plan(tree, route)
            if not self._fabric.obstacles(tree, plan):
                return plan
        return make_whole_plan(tree, route)

    def _choose(self, stream: Stream) -> tuple[Stream, Route] | None:
        """Compute a stream's next route, and schedule its review. None if no route is to be deployed yet."""
        now = self._fabric.now
        if self._admission.paused and stream.reservation.declared and stream.slot is None:
            self._changes.set(stream, now + RETRY_TIME)
            return None
        for timers in self._timers:
            timers.discard(stream)
        if stream.presumed:
            self._listeners.review_presumed(stream)
        receivers = self._listeners.to_serve(stream)
        for watcher in self.watchers:
            watcher(stream, {port.switch for port in receivers})
        route = self._admission.route(stream, receivers)
        if stream.slot:
            self._reviews.bring_forward(stream, now + (stream.slot.steady_for + 1) * self._settings.slot)
        if stream.presumed:
            self._reviews.bring_forward(stream, stream.presumed_until)
        if stream.reservation.reserved_path and not stream.tree.replicas and now < stream.found_at + RETRY_TIME:
            # A path is being cleared for it. Until it has a root flow, its packets are relayed and not lost.
            self._changes.set(stream, now + RETRY_TIME)
            return None
        return stream, route

    def _deploy(self, stream: Stream, plan: Plan | None, outcome: Trigger) -> None:
        reported_at, stream.reported_at = stream.reported_at, None
        reason, complete = stream.reason, outcome is COMPLETE
        if plan is None or not plan.changed:
            _move(stream, outcome)
            self._admission.confirm(stream, complete)
            return
        cause = REPAIR if reason == REPAIR else "reroute" if plan.reroutes else "membership"
        before, started, journal = stream.tree.route, self._fabric.now, self._journal
        may_cut_off = not complete or (stream.slot and stream.slot.unreachable)

        def done(committed: bool) -> None:
            _move(stream, outcome if committed else RETRY)
            self._admission.confirm(stream, complete)
            stream.failures = 0 if committed else stream.failures + 1
            if not committed:
                self._retry(stream, reason)
                return
            journal.updates[cause] += 1
            journal.update_seconds[cause].observe(self._fabric.now - started)
            if reported_at is not None:
                journal.change_seconds.observe(self._fabric.now - reported_at)
            text = summarise(stream, before, reason, len(plan.changed), complete, self._topology.inventory)
            journal.note("tree", text, stream.channel.group)
            if cut_off := may_cut_off and before.receiver_ports() - plan.route.receiver_ports():
                stream.cut_off_until = self._fabric.now + self._settings.drain_time
            if stream.state is DUE or (cut_off and not complete):
                # A fallback tree first lets go of receivers that are cut off, and then attaches them anew.
                self.request(stream, reason)

        self._start(stream, plan, cause, done)
