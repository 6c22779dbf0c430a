"""Admission control: the controller's side of `sharing/`."""

import math
import time
from collections.abc import Iterator, Mapping, Set

from obsta_ryu.control.feature import Context, Feature, PortChange, PortKind
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.meters import add_meter, remove_meter
from obsta_ryu.forwarding.pipeline import Channel, root_flow
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.route import Hop, Route, Tunnel, by_switch
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.routing import Slot
from obsta_ryu.sharing import Arc, Parents, Planner, Reservation
from obsta_ryu.sharing.planner import PREEMPTED, RELIEVED

HOLD_DOWN_TIME = 300.0  # seconds for which a stream that has left an overloaded link is not moved back by its algorithm
MEASURING_TIME = 60.0  # the same after a restart, when no rate is known yet


def parents_of(route: Route) -> Parents:
    """Convert a route to the planner's form, in which each receiver's port is a leaf below its switch."""
    links: Parents = {child: hop.out.switch for child, hop in route.uplinks.items()}
    return links | {port: port.switch for port in sorted(route.receiver_ports())}


def _has(route: Route, arc: Arc) -> bool:
    far, near = arc
    if isinstance(far, Port):
        return route.serves(far)
    return far in route.uplinks and route.uplinks[far].out.switch == near


class Admission(Feature):
    """Chooses each stream's route within the residual bandwidth, and keeps the streams' reservations and meters."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = self._settings
        stretch = settings.max_stretch or math.inf
        self.planner = Planner(self._topology.network, settings.algorithm, settings.routing, stretch)
        self.paused = False  # during a takeover the loads are not known, so no new stream may reserve bandwidth
        self._profiles = settings.parsed_profiles()
        self._streams: dict[Reservation, Stream] = {}
        self._capacities: dict[Arc, float] = {}
        self.overloaded: set[Arc] = set()

    # Streams

    def add(self, channel: Channel, port: Port, priority_tagged: bool) -> Stream:
        mbps, priority, keep_order = self._profiles.of(channel.group)
        reservation = self.planner.add(Reservation(port.switch, mbps, bool(mbps), priority, keep_order))
        root = root_flow(self._fabric.layout, channel, port, priority_tagged)
        tree = InstalledTree(channel, root.key, Route(port, {}, {}), self._settings.source_timeout, root.access_vlan)
        stream = self._streams[reservation] = Stream(tree, reservation, found_at=self._fabric.now)
        if mbps and self._settings.meter_id_count and not add_meter(self._fabric.switches[port.switch], tree, mbps):
            text = f"{channel} is not held to its declared rate: meter_id_count is reached"
            self._journal.warn("meter-refused", port.switch, text, channel.group)
        return stream

    def priority(self, channel: Channel) -> int:
        return self._profiles.of(channel.group).priority

    def remove(self, stream: Stream) -> None:
        """Release a stream's meter and its reservation. Its root flow must have been removed first."""
        remove_meter(self._fabric.switches[stream.ingress.switch], stream.tree)
        self.planner.remove(stream.reservation)
        del self._streams[stream.reservation]

    def adopt(self, stream: Stream, alone: bool) -> None:
        """Start a stream's algorithm from the tree that an earlier run has left.

        The tree is not moved until the rates and the members' stability have been learnt anew, or it would move for
        lack of them. `alone` says that no other stream has receivers.
        """
        reservation = stream.reservation
        if not stream.tree.receiver_ports():
            return
        alone &= not (reservation.declared or reservation.keep_order)
        self._start_from_installed(stream, alone)
        if not alone or (reservation.router and reservation.router.uses_stability):
            stream.held_down_until = self._fabric.now + MEASURING_TIME
            stream.adopted_on = self._topology.network if alone else None

    def _start_from_installed(self, stream: Stream, alone: bool) -> None:
        """Make the usable installed paths the planner's tree, and count the load on the others too."""
        tree: Parents = {}
        for route in stream.tree.routes():
            self.hold(stream, route)
            usable = {s: p for s, p in route.receivers.items() if all(map(self._topology.offers, route.path_to(s)))}
            tree = parents_of(route.with_receivers(usable)) | tree
        ports = [port for port in tree if isinstance(port, Port) and port not in stream.reservation.waiting]
        self.planner.adopt(stream.reservation, tree, {port: port.switch for port in sorted(ports)}, alone)

    def route(self, stream: Stream, receivers: list[Port]) -> Route:
        """Compute a stream's next route. It leaves out the receivers that have no path, or wait for bandwidth."""
        self._drop_refused_meter(stream)
        reservation = stream.reservation
        if stream.router is None and not (receivers or reservation.members):
            return Route(stream.ingress, {}, {})
        if reservation.keep_order and reservation.pinned:  # the paths of its fallback tree are the ones to keep
            self._start_from_installed(stream, alone=False)
        slot, hops = self._step(stream, receivers), self._topology.hops
        if slot.unreachable:
            names = ", ".join(map(self._topology.inventory.switch_title, sorted(slot.unreachable)))
            text = f"{stream.channel} has no path to {names}"
            self._journal.warn("unreachable", stream.channel, text, stream.channel.group)
        if slot.unreachable or reservation.waiting:
            receivers = [port for port in receivers if port in reservation.tree]
        if reservation.waiting or stream.refused:
            self._report_waiting(stream)
        uplinks = {child: hops[parent, child] for child, parent in slot.parents.items()}
        if self._topology.has_parallel_links:
            uplinks |= self._cables_to_keep(stream, uplinks)
        return Route(stream.ingress, uplinks, by_switch(receivers))

    def _cables_to_keep(self, stream: Stream, chosen: Mapping[int, Hop]) -> dict[int, Hop]:
        """Returns the parallel cables that a stream stays on: the chosen ones are no better, or it keeps its order."""
        topology, kept = self._topology, {}
        for route in stream.tree.routes():
            for child, hop in route.uplinks.items():
                other = chosen.get(child, hop)
                if other != hop and other.out.switch == hop.out.switch and topology.carries(hop):
                    as_good = topology.weight(Link.between(*hop)) <= topology.weight(Link.between(*other))
                    if as_good or stream.reservation.keep_order:
                        kept[child] = hop
        return kept

    def _step(self, stream: Stream, receivers: list[Port]) -> Slot:
        started, now, reservation = time.perf_counter(), self._fabric.now, stream.reservation
        if stream.router and stream.slot:
            passed = int((now - stream.slot_time) / self._settings.slot + 1e-6) - 1
            if (rested := int(min(passed, stream.slot.steady_for))) > 0:
                stream.router.rest(rested)
        members = {port: port.switch for port in receivers}
        if stream.adopted_on and (stream.adopted_on is not self._topology.network or members != reservation.members):
            stream.adopted_on, stream.held_down_until = None, now
        reservation.held_down = now < stream.held_down_until
        stream.slot, stream.slot_time = self.planner.step(reservation, members), now
        stream.note_costs(now)
        self._journal.slot_seconds.observe(time.perf_counter() - started)
        return stream.slot

    def has_bandwidth(self, stream: Stream, route: Route) -> bool:
        """Whether the new links of a route that is not the planner's have the bandwidth for a stream."""
        if not stream.reservation.declared:
            return True
        new, inherited = parents_of(route).items() - parents_of(stream.tree.route).items(), stream.tree.inherited
        doubled = inherited and any(_has(inherited.route, arc) for arc in new)  # its reservation covers one copy
        return not doubled and all(self.planner.loads.fits(stream.reservation, arc) for arc in new)

    def expects_bandwidth(self, stream: Stream) -> bool:
        """Whether a stream's waiting receivers may still get bandwidth, and so do not count as refused.

        Either a path is being cleared for them, or a drain is moving them while a stream of lower priority cannot be
        preempted for the moment.
        """
        reservation, users = stream.reservation, self.planner.loads.users
        in_the_way = (other for cut in reservation.waiting.values() for arc in cut for other in users.get(arc, ()))
        return bool(reservation.reserved_path) or (
            any(other.pinned and other.priority < reservation.priority for other in in_the_way)
            and not all(map(self._topology.offers, stream.tree.route.uplinks.values()))
        )

    def hold(self, stream: Stream, route: Route) -> None:
        """Reserve bandwidth on a route that is not the planner's, until `confirm`."""
        self.planner.loads.hold(stream.reservation, parents_of(route).items())

    def hold_repair(self, stream: Stream, taken: list[Hop], left: list[Tunnel]) -> bool:
        """Reserve bandwidth on a local repair's hops, which replace the tunnels `left`. Returns False if it cannot."""
        reservation, loads = stream.reservation, self.planner.loads
        if not reservation.rate:
            return True
        arcs = [(hop.into.switch, hop.out.switch) for hop in taken]
        if reservation.declared:  # its reservation covers one copy on each link
            freed = {switch for tunnel in left for switch in (*[port.switch for port in tunnel.transit], tunnel.far)}
            shared = any(_has(stream.tree.route, arc) and arc[0] not in freed for arc in arcs)
            if shared or stream.tree.detoured or len(set(arcs)) < len(arcs):
                return False
        if fits := all(loads.fits(reservation, arc) for arc in arcs):
            loads.hold(reservation, arcs)
        return fits

    def confirm(self, stream: Stream, complete: bool) -> None:
        """Release the links that neither the installed nor the planned tree uses, now that no update is under way.

        `complete` says that the planned tree could be deployed.
        """
        reservation, loads = stream.reservation, self.planner.loads
        if reservation.pinned and complete:
            loads.review(reservation)
        reservation.pinned = not complete
        if reservation.spare:
            routes = stream.tree.routes()
            loads.release(reservation, {arc for arc in reservation.spare if any(_has(route, arc) for route in routes)})

    def revisit(self) -> Iterator[tuple[Stream, str]]:
        """Let the planner relieve a link or admit a waiting receiver. Yields each stream that it changed, and why."""
        for reservation, reason in self.planner.revisit().items():
            stream = self._streams[reservation]
            if reason == RELIEVED:
                stream.held_down_until = self._fabric.now + HOLD_DOWN_TIME
            elif reason == PREEMPTED:
                text = f"{stream.channel} gives up receivers, since its links are needed for others"
                self._journal.warn("displaced", stream.channel, text, stream.channel.group)
            yield stream, reason

    def _drop_refused_meter(self, stream: Stream) -> None:
        if stream.tree.meter and stream.tree.meter in (switch := self._fabric.switches[stream.ingress.switch]).refused:
            remove_meter(switch, stream.tree)

    # Links and ports

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        topology = self._topology
        self._capacities = {(b, a): topology.capacity(Link.between(*hop)) for (a, b), hop in topology.hops.items()}
        for dpid in topology.ports:
            self._capacities |= {(port, dpid): topology.port_capacity(port) for port in topology.host_ports(dpid)}
        self.planner.change_network(topology.network, self._capacities)

    def port_changed(self, change: PortChange) -> None:
        if change.after is PortKind.HOST:
            self._capacities[change.port, change.port.switch] = self._topology.port_capacity(change.port)

    def next_round(self) -> None:
        if self._settings.stream_rates:
            for stream in self._streams.values():
                if stream.update is None:
                    self._drop_refused_meter(stream)
        before, self.overloaded = self.overloaded, set(self.planner.loads.overloaded())
        for arc in sorted(self.overloaded - before, key=str):
            text = f"{self.describe(arc)}, and no stream is moved off it"
            self._journal.warn("overloaded", arc, text)

    # Explanations

    def describe(self, arc: Arc) -> str:
        inventory, loads = self._topology.inventory, self.planner.loads
        far, near = arc
        if isinstance(far, Port):
            title = inventory.port_title(far)
        else:
            title = f"the link from {inventory.switch_title(near)} to {inventory.switch_title(far)}"
        return f"{title} carries {loads.planned(arc):.4g} of its {loads.capacity(arc):g} Mbit/s"

    def why_waiting(self, stream: Stream, port: Port) -> str | None:
        """Say which full link or port a receiver waits for. None if it does not wait for bandwidth."""
        reservation = stream.reservation
        if (arc := self.planner.obstacle(reservation, port)) is None:
            return None
        return f"it needs {reservation.rate:g} Mbit/s at priority {reservation.priority}, and {self.describe(arc)}"

    def _report_waiting(self, stream: Stream) -> None:
        """Warn of each newly refused receiver. None is newly refused while a path is being cleared for the stream."""
        reservation = stream.reservation
        waiting = reservation.waiting.keys() & stream.refused if reservation.reserved_path else set(reservation.waiting)
        for port in sorted(waiting - stream.refused):
            where = self._topology.inventory.port_title(port)
            text = f"{where} waits for {stream.channel}: {self.why_waiting(stream, port)}"
            self._journal.warn("no-capacity", (stream.channel, port), text, stream.channel.group)
        stream.refused = waiting or frozenset()
