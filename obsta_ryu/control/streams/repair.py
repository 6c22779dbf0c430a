"""The streams' repair after a change of the topology."""

import math
from collections import deque
from collections.abc import Set

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.local_repair import local_repair
from obsta_ryu.control.streams.slots import REPAIR, Slots
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.route import Hop

FEW = 8  # up to so many broken trees get their algorithm's tree at once, since a local repair would hardly be sooner
BATCH = 64  # local repairs between two looks at the switches' messages
SLOT_EFFORT = 8  # a slot takes as long as so many local repairs


class Repair(Feature):
    """Reconnects the receivers that a failure has cut off, and only then has the best trees computed."""

    follows = ("Ports",)  # which works the changes of links into the graph

    def __init__(self, context: Context, sources: Sources, slots: Slots, admission: Admission) -> None:
        super().__init__(context)
        self._sources = sources
        self._slots = slots
        self._admission = admission
        self._cut: deque[Stream] = deque()  # the highest priority first
        self._failed: set[Hop] = set()  # since the last graph. A tree may be on a cable that the graph does not have.

    def link_changed(self, link: Link, up: bool) -> None:
        (self._failed.difference_update if up else self._failed.update)(map(link.leaving, link.switches))

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        """Repair at once the trees that are broken or unfinished, and review the others in a slot."""
        lost, self._failed = self._failed.union(lost, self._parallel_to(lost)), set()
        if not (lost or renewed):  # at most, the links that may be carrying packets have changed
            self._slots.retry_obstructed()
            return
        gone = {(hop.into.switch, hop) for hop in lost}
        failed = not self._topology.carries_all(lost)
        waiting, urgent = set(self._cut), []
        for stream in self._sources:
            if stream.router is None:
                continue
            tree = stream.tree
            broken = stream in waiting or tree.detoured or not tree.route.uplinks.items().isdisjoint(gone)
            if broken or stream.reservation.pinned or stream.update or (stream.slot and stream.slot.unreachable):
                urgent.append(stream)
            elif renewed:
                self._slots.review(stream)
        urgent.sort(key=lambda stream: -stream.reservation.priority)
        if waiting or (failed and len(urgent) > FEW and not self._settings.fast_failover):
            self._cut = deque(urgent)
            self._journal.note("repair", f"reconnecting {len(urgent)} trees first, and optimising them afterwards")
            for stream in urgent:
                self._slots.invalidate(stream, REPAIR)
        else:
            for stream in urgent:
                self._slots.request(stream, REPAIR)

    def _parallel_to(self, lost: Set[Hop]) -> list[Hop]:
        """Returns both directions of the cables that join the same switches as these hops."""
        topology, pairs = self._topology, {Link.between(*hop).switches for hop in lost}
        links = [link for link in topology.up if link.switches in pairs] if topology.has_parallel_links else []
        return [link.leaving(switch) for link in links for switch in link.switches]

    @property
    def next_deadline(self) -> float:
        return self._fabric.now if self._cut else math.inf

    def advance(self) -> None:
        effort = 0
        while self._cut and effort < BATCH:
            stream = self._cut.popleft()
            if self._sources.get(stream.channel) is stream:
                effort += 1 if self._repair_locally(stream) else SLOT_EFFORT

    def _repair_locally(self, stream: Stream) -> bool:
        """Start a stream's local repair, or else end its slot now and return False.

        A stream in `keep_order` gets no local repair, since it must not be moved twice.
        """
        found = None if stream.update or stream.reservation.keep_order else local_repair(stream.tree, self._topology)
        if (
            found is None
            or self._fabric.obstacles(stream.tree, found.plan)
            or not self._admission.hold_repair(stream, found.taken, found.left)
        ):
            self._slots.repair_now(stream)
            return False
        self._slots.local_repair(stream, found.plan)
        return True
