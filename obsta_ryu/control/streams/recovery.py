"""The takeover from an earlier run of the controller."""

import math
from collections import defaultdict
from collections.abc import Set
from functools import partial

from obsta_ryu.base.groups import parts_of
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.adoption import CAUSE, Adoption
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.sources import DUPLICATE_SOURCE_TIMEOUT, Sources
from obsta_ryu.control.streams.states import OBSTRUCTED, REMOVED
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import Channel, root_flow
from obsta_ryu.forwarding.replicas import InheritedBranches
from obsta_ryu.forwarding.route import Hop
from obsta_ryu.forwarding.rules import FlowKey, Key, Match, Port
from obsta_ryu.forwarding.snapshot import FoundReplica, SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

REASON = "recovery"
LATE_TIME = 1.0  # seconds in which the links of a switch that comes at the end of the wait, or after it, are found


class Recovery(Feature):
    """Takes over an earlier run's streams, from nothing but what the switches hold.

    The inherited rules go on forwarding while their links are found again. Then each root's tree is adopted where it
    is. What nothing has adopted is removed once no packet can need it. A switch that connects late starts another round
    of adoption, after a short wait.
    """

    follows = ("Ports",)  # which works the links that are found into the graph

    def __init__(
        self, context: Context, sources: Sources, slots: Slots, listeners: Listeners, admission: Admission
    ) -> None:
        super().__init__(context)
        self._sources = sources
        self._slots = slots
        self._listeners = listeners
        self._admission = admission
        self._adoption = Adoption(self._topology, self._fabric)
        self._snapshots = self._adoption.snapshots
        self._awaited: set[int] = set()  # the switches whose links we are waiting for
        self._unready: set[int] = set()  # they have been read, but have yet to report their ports
        self._deadline = math.inf
        self._channels: set[Channel] = set()  # that the snapshots mention
        self._host_ports: set[Port] = set()  # likewise
        # The root flows that are not yet adopted. A port has two if their form has changed in an unfinished takeover.
        self._roots: defaultdict[tuple[Channel, Port], list[FoundReplica]] = defaultdict(list)
        self._adopted: set[Channel] = set()
        self._unadopted: dict[Stream, FoundReplica] = {}  # the streams that have inherited branches, and their roots
        self._old_roots: dict[Stream, list[FlowKey]] = {}  # root flows of another form, which ours is to replace
        self._retiring: set[Stream] = set()  # packets may still be on their way to their inherited rules
        self._sweep_at = math.inf
        self._kept_for_unseen = False  # the last sweep kept rules, because they may lead to an unknown switch
        self._removed = 0

    # Questions

    @property
    def waiting(self) -> bool:
        """Whether switches or links of the earlier run are still expected, so that the picture is not whole."""
        return bool(self._awaited)

    @property
    def incomplete(self) -> bool:
        """Whether inherited rules may lead to a switch that we do not know, however long we have waited."""
        topology = self._topology
        return bool(self._snapshots and (self._unready or not topology.peers.keys() >= topology.unverified))

    @property
    def active(self) -> bool:
        """Whether a takeover has steps left, other than those that wait for the network to be repaired."""
        busy = self.waiting or self._sweep_at < math.inf
        return busy or any(stream.state is not OBSTRUCTED for stream in self._unadopted)

    def inherits(self, channel: Channel) -> bool:
        return self.waiting and channel in self._channels and self._sources.get(channel) is None

    def needs_former_links(self) -> bool:
        return bool(self._snapshots)

    def has_hosts(self, port: Port) -> bool:
        return port in self._host_ports

    # Switches

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        dpid = switch.dpid
        if not self._snapshots:
            self._journal.note("recovery", "found the rules of an earlier run: they stay while we take over")
        self._adoption.add(switch, found)
        self._unready.add(dpid)
        self._await(dpid)
        for number, root in found.roots:
            self._roots[root.channel, Port(dpid, number)].append(root)
            self._host_ports.add(Port(dpid, number))
        for replica in found.all_replicas():
            self._channels.add(replica.channel)
            self._host_ports.update([Port(dpid, number) for number in replica.host_ports])
            stream = self._sources.get(replica.channel)
            if stream and replica.channel not in self._adopted and not stream.reservation.members:
                self._sources.remove(stream, "an earlier run's rules may be serving it")
        self._refresh_branches()

    def _await(self, dpid: int) -> None:
        now, timeout = self._fabric.now, self._settings.recovery_timeout
        first = self._deadline == math.inf
        self._deadline = now + timeout if first else max(self._deadline, now + min(timeout, LATE_TIME))
        self._awaited.add(dpid)
        self._sweep_at = math.inf
        self._admission.paused = self._topology.partial = True

    def switch_ready(self, switch: Switch) -> None:
        if switch.dpid in self._unready:
            self._unready.remove(switch.dpid)
            if switch.dpid not in self._awaited:
                self._await(switch.dpid)

    def switch_abandoned(self, switch: Switch) -> None:
        if switch.dpid in self._snapshots:
            self._unready.discard(switch.dpid)
            self._snapshots[switch.dpid] = SwitchSnapshot()
            switch.remove_all(switch.inherited, CAUSE)

    def graph_changed(self, lost: Set[Hop], renewed: bool) -> None:
        self._refresh_branches()

    def flow_removed(self, switch: Switch, key: FlowKey, idle: bool) -> None:
        if idle and key in switch.inherited:
            switch.remove(key, CAUSE)

    # Time

    @property
    def next_deadline(self) -> float:
        return self._fabric.now if self.waiting and self._topology.stale else self._sweep_at

    def advance(self) -> None:
        now, topology = self._fabric.now, self._topology
        if now >= self._sweep_at:
            self._sweep()
        if not self.waiting or (now < self._deadline and any(map(self._is_expected, self._awaited))):
            return
        self._refresh_branches()
        if topology.partial:
            topology.partial = False
            if topology.drained_links or topology.drained_switches:
                # First the graph must get the drained links that are the only way, preferring those that trees use.
                topology.inherited_links, topology.stale = self._links_in_use(), True
                return
        self._awaited.clear()
        self._admission.paused = False
        self._adopt_roots()
        self._sweep_at = now + self._settings.drain_time

    def _is_expected(self, dpid: int) -> bool:
        ports = (Port(dpid, number) for number in self._snapshots[dpid].link_ports)
        return dpid in self._unready or not self._topology.unverified.isdisjoint(ports)

    def _links_in_use(self) -> set[Link]:
        routes = [route for stream in self._sources for route in stream.tree.routes()]
        routes += [self._adoption.trees.follow(port, roots[0]).route for (_, port), roots in self._live_roots().items()]
        return {Link.between(*hop) for route in routes for hop in route.uplinks.values()}

    def next_round(self) -> None:
        if not self._snapshots or self.waiting:
            return
        for stream in list(self._unadopted):
            if stream.state is REMOVED or not (stream.tree.inherited or stream.tree.in_doubt):
                del self._unadopted[stream]
                self._retire(stream)
        for stream in list(self._old_roots):
            self._remove_old_roots(stream)
        if self._kept_for_unseen and not self.incomplete:
            self._sweep_soon()

    # Adopting

    def _live_roots(self) -> dict[tuple[Channel, Port], list[FoundReplica]]:
        """Returns the inherited root flows that have not timed out, with the one in this run's form first."""
        live, switches = {}, self._fabric.switches
        for (channel, port), roots in self._roots.items():
            ours = root_flow(self._fabric.layout, channel, port, roots[0].priority_tagged).key
            inherited = switches[port.switch].inherited if port.switch in switches else set()
            if left := [root for root in roots if root.flow.key in inherited]:
                live[channel, port] = sorted(left, key=lambda root: root.flow.key != ours)
        return live

    def _adopt_roots(self) -> None:
        live = self._live_roots()

        def rank(name: tuple[Channel, Port]) -> tuple[bool, bool, int, tuple[Channel, Port]]:
            root = live[name][0]
            return not root.outputs, self._is_duplicate(root), -self._admission.priority(root.channel), name

        streams = list(self._unadopted)
        for channel, port in sorted(live, key=rank):
            roots = live[channel, port]
            if port.switch in self._unready or (self._is_duplicate(roots[0]) and not self._sources.get(channel)):
                continue
            del self._roots[channel, port]
            if taken := self._adopt_root(port, roots):
                streams.append(taken)
        alone = sum(bool(stream.reservation.members or stream.tree.receiver_ports()) for stream in self._sources) <= 1
        for stream in streams:
            if stream.state is not REMOVED:
                self._listeners.presume(stream, self._found_receivers(stream))
                self._admission.adopt(stream, alone)
                self._slots.request(stream, REASON)

    def _found_receivers(self, stream: Stream) -> set[Port]:
        """Returns a stream's receivers, with those on the inherited branches that a switch in doubt may have kept."""
        ports = stream.tree.receiver_ports()
        if stream.tree.in_doubt and stream in self._unadopted:
            ports |= self._branches(stream).receivers
        return ports

    def _branches(self, stream: Stream) -> InheritedBranches:
        trees, root = self._adoption.trees, self._unadopted[stream]
        return trees.branches(root, trees.follow(stream.ingress, root).route)

    def _is_duplicate(self, root: FoundReplica) -> bool:
        """Whether a root flow is one that drops the packets of a duplicate source."""
        return root.flow.drops and root.flow.idle_timeout == DUPLICATE_SOURCE_TIMEOUT != self._settings.source_timeout

    def _adopt_root(self, port: Port, roots: list[FoundReplica]) -> Stream | None:
        """Make a stream of a port's root flow, or remove the flow. The port that had the channel before keeps it."""
        root, switch = roots[0], self._fabric.switches[port.switch]
        stream = None
        if self._is_allowed(root.channel, port):
            newcomer = None if root.channel in self._adopted else self._sources.get(root.channel)
            if newcomer and not self._is_duplicate(root):
                self._sources.remove(newcomer, "an earlier run had it from another port")
            stream = self._sources.register(root.channel, port, REASON, root.priority_tagged)
        if stream is None:
            switch.remove_all([each.flow.key for each in roots if each.flow.key in switch.inherited], CAUSE)
            return None
        self._adopted.add(root.channel)
        self._adoption.adopt(stream.tree, root)
        if stream.tree.inherited:
            self._unadopted[stream] = root
        if old := [each.flow.key for each in roots if each.flow.key in switch.inherited]:
            self._old_roots[stream] = old
            switch.when_confirmed(partial(self._remove_old_roots, stream), CAUSE)
        return stream

    def _is_allowed(self, channel: Channel, port: Port) -> bool:
        """Whether a port may still send a channel, since the settings may have changed."""
        subnet, topology = parts_of(channel.group).subnet, self._topology
        return (
            topology.is_host_port(port)
            and topology.port_config.allows(port, subnet.vlan)
            and not self._settings.igmp.why_left(subnet)
        )

    def _refresh_branches(self) -> None:
        """Follow the streams' inherited branches again, now that more switches or links are known."""
        for stream in self._unadopted:
            if stream.tree.inherited and stream.state is not REMOVED:
                stream.tree.inherited = self._branches(stream)

    # Removing what is left

    def _remove_old_roots(self, stream: Stream) -> None:
        switch = self._fabric.switches[stream.ingress.switch]
        replaced = stream.tree.replicas and switch.holds(stream.tree.root_key)
        if stream in self._old_roots and (replaced or stream.state is REMOVED):
            switch.remove_all(switch.inherited.intersection(self._old_roots.pop(stream)), CAUSE)
            self._retire(stream)

    def _retire(self, stream: Stream) -> None:
        """Let go of a stream's inherited rules, once its root has turned away from them and its packets have passed."""

        def retired() -> None:
            self._retiring.discard(stream)
            self._sweep_soon()

        self._retiring.add(stream)
        switch = self._fabric.switches[stream.ingress.switch]
        switch.when_confirmed(partial(self._fabric.after_grace_period, retired), CAUSE)

    def _sweep_soon(self) -> None:
        if self._snapshots and not self.waiting and self._sweep_at == math.inf:
            self._sweep_at = self._fabric.now

    def _sweep(self) -> None:
        """Remove the inherited entries that no packet can need, and end the takeover if none has to stay."""
        self._sweep_at, self._kept_for_unseen = math.inf, self.incomplete
        users = {stream.channel for stream in (*self._unadopted, *self._old_roots, *self._retiring)}
        finished = not (users or self._kept_for_unseen)
        if finished:
            self._adoption.drop_inherited_bypasses()
        kept = self._adoption.needed_by(self._channels if self._kept_for_unseen else users)
        if self._kept_for_unseen:
            kept |= {(dpid, key) for dpid, snapshot in self._snapshots.items() for key in snapshot.stream_keys()}
        for dpid, switch in self._fabric.switches.items():
            unneeded = [key for key in switch.inherited if (dpid, key) not in kept and not self._must_stay(dpid, key)]
            if unneeded:
                switch.fence(CAUSE)  # a group or a meter takes with it the flows that still refer to it
                switch.remove_all(unneeded, CAUSE)
                self._removed += len(unneeded)
        if finished:
            self._finish()

    def _must_stay(self, dpid: int, key: Key) -> bool:
        """Whether an entry belongs to a switch that is not ready, or to a link that leads out of our sight."""
        if not self._kept_for_unseen:
            return False
        port = key.match.in_port if isinstance(key, FlowKey) and isinstance(key.match, Match) else None
        return dpid in self._unready or (dpid, port) in self._topology.unverified

    def _finish(self) -> None:
        self._adoption.finish()
        for remembered in (self._roots, self._channels, self._host_ports, self._adopted):
            remembered.clear()
        self._deadline = math.inf
        text = f"took over from the earlier run, and removed {self._removed} of its rules that nothing needs"
        self._journal.note("recovery", text)
        self._removed = 0
