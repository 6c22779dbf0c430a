"""The entry to the core: events and the time go in, messages and log records come out."""

from typing import NamedTuple

from obsta_ryu.base.vlans import moved_to, split_tags, vlan_of
from obsta_ryu.control import events, frames
from obsta_ryu.control.clock import Clock
from obsta_ryu.control.cluster_status import ALONE, LEADER, STANDBY, ClusterStatus
from obsta_ryu.control.early_frames import EarlyFrames
from obsta_ryu.control.feature import Arrival, Context, Features
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.journal import Journal, LogRecord
from obsta_ryu.control.network.audit import Audit
from obsta_ryu.control.network.connections import Connections
from obsta_ryu.control.network.discovery import Discovery
from obsta_ryu.control.network.former_links import FormerLinks
from obsta_ryu.control.network.live_weights import LiveWeights
from obsta_ryu.control.network.liveness import Liveness
from obsta_ryu.control.network.ports import Ports
from obsta_ryu.control.network.stalls import Stalls
from obsta_ryu.control.network.throttle import Throttle
from obsta_ryu.control.network.vlans import Vlans
from obsta_ryu.control.segment.bpdu_wait import BpduWait
from obsta_ryu.control.segment.flood import Flood
from obsta_ryu.control.segment.host_ports import HostPorts
from obsta_ryu.control.segment.hosts import Hosts
from obsta_ryu.control.segment.paths import Paths
from obsta_ryu.control.segment.relay import FirstFrames
from obsta_ryu.control.segment.storms import Storms
from obsta_ryu.control.settings import Settings
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.failover import Failover
from obsta_ryu.control.streams.left_meters import LeftMeters
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.members import Members
from obsta_ryu.control.streams.moves import Moves
from obsta_ryu.control.streams.rates import Rates
from obsta_ryu.control.streams.recorder import TraceRecorder
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.control.streams.repair import Repair
from obsta_ryu.control.streams.routers import Routers
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.sources import RELAY_SHARE, Sources
from obsta_ryu.control.streams.static import StaticJoins
from obsta_ryu.control.streams.unseen_roots import UnseenRoots
from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Outgoing, Port
from obsta_ryu.membership import Membership


class Outbox(NamedTuple):
    messages: dict[int, list[Outgoing]]  # by datapath id
    records: list[LogRecord]


class Controller:
    """Holds the features, and hands them events and time.

    Call `handle` for each event, and `advance` after a batch of them and at `next_deadline`.
    """

    def __init__(self, settings: Settings, inventory: Inventory, secret: bytes, journal: Journal | None = None) -> None:
        """Build the features. `secret`, of 16 random bytes or more, signs the link probes and picks the first ids."""
        self.settings = settings
        self.journal = journal or Journal()
        self.cluster_status: ClusterStatus | None = None  # with the setting cluster
        self.overrides: dict[str, bool | float] = {}  # those in force, which `operator/overrides.py` keeps
        group_ids = range(settings.first_group_id, settings.first_group_id + settings.group_id_count)
        first_id = int.from_bytes(secret[-3:], "big")
        meters = settings.meter_id_count if settings.stream_rates else 0
        meter_ids = range(settings.first_meter_id, settings.first_meter_id + meters)
        self.topology = Topology(inventory, settings)
        ports_given = self.topology.port_config
        self.fabric = Fabric(
            settings.layout._replace(access=ports_given.access, bonds=ports_given.bonds),
            group_ids,
            meter_ids,
            settings.drain_time,
            first_id,
            settings.fast_failover,
        )
        self.membership: Membership[Port] = Membership(settings.igmp, addresses.mac_bytes(addresses.OWN))
        self.features = Features()
        self.clock = Clock(settings)
        self._early_frames = EarlyFrames()
        context = Context(settings, self.topology, self.fabric, self.journal, self.clock, self.features)

        ports = Ports(context)
        former_links = FormerLinks(context)
        discovery = Discovery(context, ports, former_links, secret[:-3])
        self._connections = Connections(context, ports)
        self._throttle = Throttle(context)
        self.vlans = Vlans(context)
        self.admission = Admission(context)
        self.listeners = Listeners(context, self.membership)
        self.slots = Slots(context, self.listeners, self.admission)
        self.sources = Sources(context, self.slots, self.listeners, self.admission)
        self.recovery = Recovery(context, self.sources, self.slots, self.listeners, self.admission)
        self.static_joins = StaticJoins(context, self.membership)
        members = Members(context, self.membership, self.sources, self.slots, self.listeners)
        self.routers = Routers(context, self.membership, self.sources, self.slots)
        self.recorder = TraceRecorder(context, self.slots) if settings.record_trace else None
        self.failover = Failover(context) if settings.fast_failover else None
        self.host_ports = HostPorts(context, self._throttle, self.recovery, secret[:-3])
        self.bpdu_wait = BpduWait(context, self.host_ports)
        self.flood = Flood(context, self.host_ports, self.bpdu_wait, self.recovery)
        self.paths = Paths(context, self.recovery)
        self.hosts = Hosts(context, self.host_ports, self.paths)
        self._first_frames = FirstFrames(context, self.host_ports, self.flood, self.hosts, self.paths)
        self.features.add(
            Liveness(context, ports),
            Stalls(context, self._connections),
            *([LiveWeights(context)] if settings.live_weights else []),
            discovery,
            former_links,
            self._throttle,
            self._connections,
            ports,
            self.vlans,
            self.admission,
            self.recovery,
            UnseenRoots(context, self.sources, self.recovery),
            LeftMeters(context),
            Audit(context, self._connections, discovery),
            self.sources,
            self.static_joins,
            Moves(context, self.membership),
            members,
            self.routers,
            Rates(context, self.sources, self.admission),
            Repair(context, self.sources, self.slots, self.admission),
            self.slots,
            *([self.failover] if self.failover else []),
            *([self.recorder] if self.recorder else []),
            self.host_ports,
            self.bpdu_wait,
            self.flood,
            Storms(context, self.host_ports, self.flood),
            *([self.hosts, self._first_frames, self.paths] if settings.unicast else []),
        )

    @property
    def now(self) -> float:
        return self.fabric.now

    @property
    def role(self) -> str:
        return ALONE if self.cluster_status is None else LEADER if self.cluster_status.term else STANDBY

    @property
    def next_deadline(self) -> float:
        deadlines = [feature.next_deadline for feature in self.features.having("next_deadline")]
        return min(self.fabric.next_deadline, self.clock.next_deadline, *deadlines)

    @property
    def pressing(self) -> bool:
        """Whether the batch should end at once, so that a new stream's packets do not hold up its own rules."""
        return self.sources.pressing

    def groups(self) -> set[str]:
        """Returns the groups that have a member or a source."""
        return self.membership.groups() | self.sources.by_group.keys()

    def change_settings(self, settings: Settings) -> None:
        """Put new settings in force. Only those of `CHANGED_IN_PLACE` may differ."""
        self.settings = settings
        self.topology.settings_changed(settings)
        for feature in self.features:
            feature.settings_changed(settings)

    def handle(self, event: events.Event, now: float) -> None:
        self.fabric.now = self.journal.now = now
        switches = self.fabric.switches
        match event:
            case events.BarrierAnswered():
                switches[event.dpid].confirm(event.sequence)
                self.sources.barrier_answered()
            case events.PacketIn():
                self._packet_in(self.topology.port_config.logical(event.port), event.frame, event.cookie)
            case events.FlowRemoved(dpid, key, idle):
                if key in switches[dpid].wanted or idle:  # most are of our own deletions
                    for feature in self.features:
                        feature.flow_removed(switches[dpid], key, idle)
            case events.Connected():
                self._connections.connected(event)
            case events.Duplicate(dpid, explanation):
                self._connections.duplicate(switches[dpid], explanation)
            case events.Disconnected(dpid):
                self._connections.disconnected(switches[dpid])
            case events.PortChanged():
                self._connections.port_reported(event)
                if self.topology.is_up(port := self.topology.port_config.logical(event.port)):
                    for frame, cookie in self._early_frames.take(port, now):
                        self._packet_in(port, frame, cookie)
            case events.Refused(dpid, sequence, reason, request):
                self._connections.refused(switches[dpid], sequence, reason, request)
            case events.Replied(dpid, sequence, reply):
                switches[dpid].answer(sequence, reply)

    def advance(self, now: float) -> Outbox:
        """Do what is due, and hand over everything that is to be sent or logged."""
        self.fabric.now = self.journal.now = now
        if now >= self.clock.next_deadline:
            self._next_turn()
        for feature in self.features.having("advance"):
            feature.advance()
        self.fabric.end_grace_periods()
        return Outbox(self.fabric.take_output(), self.journal.take())

    def _next_turn(self) -> None:
        self.clock.start_turn(self.now)
        for feature in self.features.having("next_turn"):
            feature.next_turn()
        if self.clock.turn == 0:
            self.clock.start_round()
            for feature in self.features:
                feature.next_round()

    def _packet_in(self, port: Port, frame: bytes, cookie: int) -> None:
        layout = self.fabric.layout
        if not self.topology.is_up(port):
            if layout.edge_ports:
                self._early_frames.hold(port, frame, cookie, self.now)
            return
        frame, wire_tag = split_tags(frame)
        trap, tag = frames.classify(layout, frame, wire_tag, cookie), wire_tag
        if trap is None:
            return
        if port in layout.access and trap not in (Trap.PROBE, Trap.BPDU) and not vlan_of(tag):
            tag = moved_to(tag, layout.access[port])
        vlan = vlan_of(tag)
        channel = frames.channel_of(frame, vlan) if trap is Trap.DATA else None
        arrival = Arrival(port, frame, trap, self.topology.link_at.get(port), channel, tag, vlan, wire_tag)
        if self._throttle.admit(arrival, self._share(arrival)) and self.vlans.admit(arrival):
            for feature in self.features.having("packet_in"):
                feature.packet_in(arrival)

    def _share(self, arrival: Arrival) -> float:
        """Returns as how many packets a frame counts against its port's rate limit."""
        if arrival.trap in (Trap.NEW_HOST, Trap.UNKNOWN_UNICAST):
            return self._first_frames.share(arrival)
        expected = self.sources.sends(arrival.channel, arrival.port) if arrival.channel else arrival.loop_probe
        return RELAY_SHARE if expected else 1
