"""Choose each stream's tree among the others': the controller's side of `sharing/`."""

import math
import time
from collections.abc import Iterator, Mapping, Set

from obsta_ryu.control.feature import Context, Feature, PortChange, PortKind
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.meters import add_meter, remove_meter
from obsta_ryu.forwarding.pipeline import Channel, root_key
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.route import Hop, Route, Tunnel, by_switch
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.routing import Slot
from obsta_ryu.sharing import Arc, Parents, Planner, Reservation
from obsta_ryu.sharing.planner import PREEMPTED, RELIEVED

REST_TIME = 300.0  # seconds for which a stream that has left an overloaded link is not drawn back
MEASURING_TIME = 60.0  # the same after a restart, when no rate is known yet


def parents_of(route: Route) -> Parents:
    links: Parents = {child: hop.out.switch for child, hop in route.uplinks.items()}
    return links | {port: port.switch for port in sorted(route.receiver_ports())}


def _has(route: Route, arc: Arc) -> bool:
    far, near = arc
    if isinstance(far, Port):
        return route.serves(far)
    return far in route.uplinks and route.uplinks[far].out.switch == near


class Admission(Feature):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = self._settings
        stretch = settings.max_stretch or math.inf
        self.planner = Planner(self._topology.network, settings.algorithm, settings.routing, stretch)
        self.paused = False  # the loads are not known, so no new stream may reserve any
        self._profiles = settings.parsed_profiles()
        self._streams: dict[Reservation, Stream] = {}
        self._capacities: dict[Arc, float] = {}
        self.overloaded: set[Arc] = set()

    # Streams

    def add(self, channel: Channel, port: Port) -> Stream:
        mbps, priority, keep_order = self._profiles.of(channel.group)
        reservation = self.planner.add(Reservation(port.switch, mbps, bool(mbps), priority, keep_order))
        root = root_key(self._fabric.layout, channel, port.number)
        tree = InstalledTree(channel, root, Route(port, {}, {}), self._settings.source_timeout)
        stream = self._streams[reservation] = Stream(tree, reservation, found_at=self._fabric.now)
        if mbps and self._settings.meter_id_count and not add_meter(self._fabric.switches[port.switch], tree, mbps):
            text = f"{channel} is not held to its declared rate: meter_id_count is reached"
            self._journal.warn("meter-refused", port.switch, text, channel.group)
        return stream

    def priority(self, channel: Channel) -> int:
        return self._profiles.of(channel.group).priority

    def remove(self, stream: Stream) -> None:
        """After its root's flow has been removed."""
        remove_meter(self._fabric.switches[stream.ingress.switch], stream.tree)
        self.planner.remove(stream.reservation)
        del self._streams[stream.reservation]

    def adopt(self, stream: Stream, alone: bool) -> None:
        """Start from the tree that an earlier run has left. `alone` says that no other stream has receivers.

        It rests while the rates and the members' stability are learnt anew, or it would move for want of them.
        """
        reservation = stream.reservation
        if not stream.tree.receiver_ports():
            return
        alone &= not (reservation.declared or reservation.keep_order)
        self._start_from_installed(stream, alone)
        if not alone or (reservation.router and reservation.router.uses_stability):
            stream.rests_until = self._fabric.now + MEASURING_TIME
            stream.adopted_on = self._topology.network if alone else None

    def _start_from_installed(self, stream: Stream, alone: bool) -> None:
        """Give the planner those of the switches' paths that routes may use, and count the others."""
        tree: Parents = {}
        for route in stream.tree.routes():
            self.hold(stream, route)
            usable = {s: p for s, p in route.receivers.items() if all(map(self._topology.offers, route.path_to(s)))}
            tree = parents_of(route.with_receivers(usable)) | tree
        ports = [port for port in tree if isinstance(port, Port) and port not in stream.reservation.waiting]
        self.planner.adopt(stream.reservation, tree, {port: port.switch for port in sorted(ports)}, alone)

    def route(self, stream: Stream, receivers: list[Port]) -> Route:
        """End a slot. The route leaves out the receivers that have no path, or wait for room."""
        self._drop_refused_meter(stream)
        if stream.router is None and not (receivers or stream.reservation.members):
            return Route(stream.ingress, {}, {})
        if (
            stream.reservation.keep_order and stream.reservation.pinned
        ):  # the paths of its makeshift tree are the ones to keep
            self._start_from_installed(stream, alone=False)
        slot, hops = self._step(stream, receivers), self._topology.hops
        if slot.unreachable:
            names = ", ".join(map(self._topology.inventory.switch_title, sorted(slot.unreachable)))
            text = f"{stream.channel} has no path to {names}"
            self._journal.warn("unreachable", stream.channel, text, stream.channel.group)
        if slot.unreachable or stream.reservation.waiting:
            receivers = [port for port in receivers if port in stream.reservation.tree]
        if stream.reservation.waiting or stream.refused:
            self._report_waiting(stream)
        uplinks = {child: hops[parent, child] for child, parent in slot.parents.items()}
        if self._topology.has_parallel_links:
            uplinks |= self._cables_to_keep(stream, uplinks)
        return Route(stream.ingress, uplinks, by_switch(receivers))

    def _cables_to_keep(self, stream: Stream, chosen: Mapping[int, Hop]) -> dict[int, Hop]:
        """A stream stays on its cable beside the chosen one, if that is no better or the order is to be kept."""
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
        started, now = time.perf_counter(), self._fabric.now
        if stream.router and stream.slot:
            passed = int((now - stream.slot_time) / self._settings.slot + 1e-6) - 1
            if (rested := int(min(passed, stream.slot.steady_for))) > 0:
                stream.router.rest(rested)
        members = {port: port.switch for port in receivers}
        if stream.adopted_on and (
            stream.adopted_on is not self._topology.network or members != stream.reservation.members
        ):
            stream.adopted_on, stream.rests_until = None, now
        stream.reservation.resting = now < stream.rests_until
        stream.slot, stream.slot_time = self.planner.step(stream.reservation, members), now
        stream.note_costs(now)
        self._journal.slot_seconds.observe(time.perf_counter() - started)
        return stream.slot

    def has_bandwidth(self, stream: Stream, route: Route) -> bool:
        """For a route that is not the planner's."""
        if not stream.reservation.declared:
            return True
        new, inherited = parents_of(route).items() - parents_of(stream.tree.route).items(), stream.tree.inherited
        doubled = inherited and any(_has(inherited.route, arc) for arc in new)  # its reservation covers one copy
        return not doubled and all(self.planner.loads.fits(stream.reservation, arc) for arc in new)

    def expects_bandwidth(self, stream: Stream) -> bool:
        """Whether its waiting receivers are not yet refused.

        Room is being made for them, or a drain drives them out while a lower priority cannot give way for the moment.
        """
        reservation, users = stream.reservation, self.planner.loads.users
        in_the_way = (other for cut in reservation.waiting.values() for arc in cut for other in users.get(arc, ()))
        return bool(reservation.reserved_path) or (
            any(other.pinned and other.priority < reservation.priority for other in in_the_way)
            and not all(map(self._topology.offers, stream.tree.route.uplinks.values()))
        )

    def hold(self, stream: Stream, route: Route) -> None:
        """Count a route that is not the planner's, until `confirm`."""
        self.planner.loads.hold(stream.reservation, parents_of(route).items())

    def hold_besides(self, stream: Stream, taken: list[Hop], left: list[Tunnel]) -> bool:
        """As `hold`, for hops that take the place of some tunnels. False if they have no room."""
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
        """No update of the stream is under way, so it needs only the links of its installed and its planned tree.

        `complete` says that the planned one could be deployed.
        """
        if stream.reservation.pinned and complete:
            self.planner.loads.review(stream.reservation)
        stream.reservation.pinned = not complete
        if stream.reservation.spare:
            routes = stream.tree.routes()
            in_use = [arc for arc in stream.reservation.spare if any(_has(route, arc) for route in routes)]
            self.planner.loads.release(stream.reservation, set(in_use))

    def revisit(self) -> Iterator[tuple[Stream, str]]:
        """The streams that have been given another tree between their slots, and why."""
        for reservation, reason in self.planner.revisit().items():
            stream = self._streams[reservation]
            if reason == RELIEVED:
                stream.rests_until = self._fabric.now + REST_TIME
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

    # Words

    def describe(self, arc: Arc) -> str:
        inventory, loads = self._topology.inventory, self.planner.loads
        far, near = arc
        if isinstance(far, Port):
            title = inventory.port_title(far)
        else:
            title = f"the link from {inventory.switch_title(near)} to {inventory.switch_title(far)}"
        return f"{title} carries {loads.planned(arc):.4g} of its {loads.capacity(arc):g} Mbit/s"

    def why_waiting(self, stream: Stream, port: Port) -> str | None:
        """None if it is not for room."""
        if (arc := self.planner.obstacle(stream.reservation, port)) is None:
            return None
        reservation = stream.reservation
        return f"it needs {reservation.rate:g} Mbit/s at priority {reservation.priority}, and {self.describe(arc)}"

    def _report_waiting(self, stream: Stream) -> None:
        """Those for whom room is being made are not yet refused."""
        reservation = stream.reservation
        waiting = reservation.waiting.keys() & stream.refused if reservation.reserved_path else set(reservation.waiting)
        for port in sorted(waiting - stream.refused):
            where = self._topology.inventory.port_title(port)
            text = f"{where} waits for {stream.channel}: {self.why_waiting(stream, port)}"
            self._journal.warn("no-capacity", (stream.channel, port), text, stream.channel.group)
        stream.refused = waiting or frozenset()
