"""Decide which trees a change of the topology affects."""

from collections.abc import Set

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.slots import REPAIR, Slots
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.forwarding.route import Hop


class Repair(Feature):
    def __init__(self, context: Context, sources: Sources, slots: Slots) -> None:
        super().__init__(context)
        self._sources = sources
        self._slots = slots

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        """Repair at once the trees that are broken or unfinished, and review the others in a slot."""
        for stream in sorted(self._sources, key=lambda stream: -stream.claim.priority):
            if stream.router is None:
                continue
            uplinks = stream.tree.route.uplinks
            broken = any(uplinks.get(hop.into.switch) == hop for hop in lost)
            if broken or not stream.complete or stream.update or (stream.slot and stream.slot.unreachable):
                self._slots.request(stream, REPAIR)
            elif renewed:
                self._slots.review(stream)
