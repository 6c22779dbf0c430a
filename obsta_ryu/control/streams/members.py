"""The controller's side of `membership/`."""

from collections.abc import Set

from obsta_ryu.base.groups import parts_of
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.membership import Membership


class Members(Feature):
    """Runs IGMP and MLD on the host ports, and asks for a new tree when a stream's receivers change."""

    # `Discovery` turns a link into a host port if a report shows that it crosses a bridge with hosts. `Moves` must
    # see the members of a port that goes down, and its queries are sent from here.
    follows = ("Discovery", "Moves")

    def __init__(
        self, context: Context, membership: Membership[Port], sources: Sources, slots: Slots, listeners: Listeners
    ) -> None:
        super().__init__(context)
        self._membership = membership
        self._sources = sources
        self._slots = slots
        self._listeners = listeners

    def vlan_changed(self, vlan: int, in_use: bool) -> None:
        """Start or stop querying a VLAN. The first queries are quick: a stream may be waiting for long-time members."""
        for subnet in self._settings.igmp.subnets(vlan):
            if in_use:
                for port in sorted(
                    port for port in self._topology.all_host_ports if self._topology.port_config.allows(port, vlan)
                ):
                    self._membership.start(port, subnet, self._fabric.now, hurry=True)
            else:
                self._membership.stop(subnet)

    def needs_vlan(self, vlan: int) -> bool:
        return any(
            parts_of(group).subnet.vlan == vlan
            for group in (*self._membership.groups(link_scope=True), *self._sources.by_group)
        )

    def port_changed(self, change: PortChange) -> None:
        port, now = change.port, self._fabric.now
        if change.after is PortKind.HOST:
            vlans = [vlan for vlan in self._topology.vlans if self._topology.port_config.allows(port, vlan)]
            subnets = [subnet for vlan in vlans for subnet in self._settings.igmp.subnets(vlan)]
            # A new leader queries quickly too, to hear of the joins that were made while nobody led.
            self._membership.port_up(port, subnets, now, change.just_plugged or bool(self._settings.cluster))
            for group in self._membership.groups_at(port):
                for stream in self._sources.by_group.get(group, {}).values():
                    self._slots.request(stream, "port change")
        elif change.before is PortKind.HOST:
            if change.after is PortKind.DOWN:
                self._membership.unplugged(port, now)
            else:
                self._membership.port_down(port)
            for stream in self._sources:
                if stream.tree.route.serves(port) or (stream.update and stream.update.plan.route.serves(port)):
                    self._slots.request(stream, "port change")

    def loops_changed(self, ports: Set[Port]) -> None:
        for stream in self._sources:
            if not ports.isdisjoint(self._listeners.of(stream) ^ stream.tree.receiver_ports()):
                self._slots.request(stream, "port change")

    def reports_missed(self, port: Port) -> None:
        self._membership.query(port, self._fabric.now)
        for stream in self._sources:
            if port in stream.presumed:
                self._listeners.presume(stream, {port})

    def switch_ready(self, switch: Switch) -> None:
        """Let the receivers that we could not hear keep their streams, until they have had time to answer a query."""
        dpid = switch.dpid
        for stream in self._sources:
            served = {port for port in stream.tree.receiver_ports() if port.switch == dpid}
            if served != {port for port in self._listeners.of(stream) if port.switch == dpid}:
                self._listeners.presume(stream, served)
                self._slots.request(stream, "switch ready")

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.trap is Trap.IGMP:
            self._membership.receive(arrival.port, arrival.frame, self._fabric.now, arrival.vlan)
            self._act_on_outcome()

    @property
    def next_deadline(self) -> float:
        return self._membership.next_deadline

    def advance(self) -> None:
        self._membership.advance(self._fabric.now)
        self._act_on_outcome()

    def _act_on_outcome(self) -> None:
        outcome = self._membership.take()
        for port, frame in outcome.for_switches + outcome.frames:
            self._fabric.switches[port.switch].send_frame([port.number], frame, "query")
        for notice in outcome.notices:
            text = f"{self._topology.inventory.port_title(notice.port)}: {notice.text}"
            self._journal.warn(notice.kind, notice.port, text)
        for group in outcome.changed:
            for stream in self._sources.by_group.get(group, {}).values():
                if stream.reported_at is None:
                    stream.reported_at = self._fabric.now
                self._slots.request(stream, "membership", min(self._settings.gather, self._settings.slot))
        if outcome.changed:
            for feature in self._features.having("members_changed"):
                feature.members_changed(outcome.changed.keys())
