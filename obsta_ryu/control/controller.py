"""The core's front: events and the time go in, messages and log records come out."""

import math
from typing import NamedTuple

from obsta_ryu.control import events, frames
from obsta_ryu.control.atlas import Atlas
from obsta_ryu.control.audit import Audit
from obsta_ryu.control.discovery import Discovery
from obsta_ryu.control.journal import Journal, Record
from obsta_ryu.control.live_weights import LiveWeights
from obsta_ryu.control.liveness import Liveness
from obsta_ryu.control.recovery import Recovery
from obsta_ryu.control.sessions import Sessions
from obsta_ryu.control.settings import Settings
from obsta_ryu.control.slots import Slots
from obsta_ryu.control.sources import Sources
from obsta_ryu.control.stalls import Stalls
from obsta_ryu.control.throttle import Throttle
from obsta_ryu.control.topology import Link, Topology
from obsta_ryu.control.wiring import Wiring
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding import addresses, pipeline
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import Channel, Priority, Trap
from obsta_ryu.forwarding.rules import FlowKey, Outgoing, PacketOut, Port, ReadCounters, ReadTables
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.membership import Membership

RELAY_PAUSE = 0.01  # seconds without a packet to relay, after which no stream is taken to be starting
RELAY_SHARE = 0.1  # of a packet, against its port's rate; or one fast start would shut out the port's next stream


class Output(NamedTuple):
    messages: dict[int, list[Outgoing]]  # by datapath id
    records: list[Record]


class Controller:
    """Call `handle` for each event, and `advance` after a batch of them and at `next_deadline`.

    A new stream's packets are events too, until its root's flow is in place. So that they do not hold up that flow,
    `pressing` says when a batch should end at once.
    """

    def __init__(self, settings: Settings, atlas: Atlas, secret: bytes) -> None:
        """`secret` is at least 16 random bytes. It signs the link probes and picks the first ids."""
        self.settings = settings
        self.journal = journal = Journal()
        group_ids = range(settings.first_group_id, settings.first_group_id + settings.group_id_count)
        first_id = int.from_bytes(secret[-3:], "big")
        self.fabric = fabric = Fabric(settings.table, group_ids, settings.drain_time, first_id)
        costs = {_find(atlas, "branch_costs", s): cost for s, cost in settings.parsed_branch_costs().items()}
        self.topology = topology = Topology(atlas, costs, settings.routing.alpha)
        self.membership: Membership[Port] = Membership(settings.igmp, addresses.mac_bytes(addresses.ROUTER))
        self.slots = slots = Slots(settings, topology, fabric, self.membership, journal)
        self.sources = sources = Sources(settings, topology, fabric, slots, journal)
        self.recovery = Recovery(settings, topology, fabric, sources, journal)
        self._discovery = Discovery(topology, fabric, journal, secret[:-3], settings.listed_links_only)
        self._liveness = Liveness(topology, fabric, journal, settings.live_weights)
        self._stalls = Stalls(fabric, atlas, journal, math.ceil(settings.barrier_timeout / settings.probe_interval))
        self._audit = Audit(fabric, atlas, journal, settings.audit_interval)
        self._live_weights = LiveWeights(topology, fabric, journal) if settings.live_weights else None
        self._throttle = Throttle(fabric, atlas, journal, settings.packet_in_rate)
        self._wiring = wiring = Wiring(
            topology, fabric, self._discovery, self._liveness, self.membership, sources, slots, journal
        )
        self._sessions = Sessions(
            settings, topology, fabric, wiring, self.membership, sources, slots, self.recovery, journal
        )
        self.pressing = False
        self._relaying_until = 0.0
        self._turn = 0
        self._next_turn = 0.0
        for join in settings.parsed_static_joins():
            port = Port(_find(atlas, "static_joins", join.switch), join.port)
            self.membership.add_static(port, join.group, join.source)

    @property
    def now(self) -> float:
        return self.fabric.now

    @property
    def next_deadline(self) -> float:
        parts = self.slots, self.fabric, self.membership, self.sources.sampling, self._audit
        return min(self._next_turn, *[part.next_deadline for part in parts])

    def groups(self) -> set[str]:
        """Those with a member or a source."""
        return self.membership.groups() | self.sources.by_group.keys()

    def handle(self, event: events.Event, now: float) -> None:
        self.fabric.now = self.journal.now = now
        switches = self.fabric.switches
        match event:
            case events.PacketIn(port, frame):
                self._packet_in(port, frame)
            case events.BarrierAnswered(dpid, sequence):
                switches[dpid].confirm(sequence)
                self.pressing |= now < self._relaying_until
            case events.Connected(dpid, ports, name):
                self._sessions.connected(dpid, ports, name)
            case events.Duplicate(dpid, explanation):
                self._sessions.duplicate(switches[dpid], explanation)
            case events.Disconnected(dpid):
                self._sessions.disconnected(switches[dpid])
            case events.PortChanged(port, up):
                self._sessions.port_changed(port, up)
            case events.Refused(dpid, sequence, reason, request):
                self._sessions.refused(switches[dpid], sequence, reason, request)
            case events.FlowRemoved(dpid, key, idle):
                self._flow_removed(switches[dpid], key, idle)
            case events.TablesRead(dpid, tables):
                switches[dpid].answer(ReadTables, tables)
            case events.CountersRead(dpid, counters):
                switches[dpid].answer(ReadCounters, counters)

    def advance(self, now: float) -> Output:
        """Do what is due, and hand over everything that is to be sent or logged."""
        self.fabric.now = self.journal.now = now
        self.pressing = False
        if now >= self._next_turn:
            self._next_turn = now + self.settings.probe_interval / self._liveness.turns
            self._liveness.check_links(self._turn, self._link_died)
            if self._turn == 0:
                self._round()
            self._turn = (self._turn + 1) % self._liveness.turns
        if self.topology.stale:
            self._wiring.refresh()
        if self.recovery.active:
            self.recovery.advance()
        self._audit.advance()
        self.sources.sampling.advance()
        self.membership.advance(now)
        self._follow_membership()
        self.slots.run_due()
        self.fabric.collect()
        return Output(self.fabric.take_output(), self.journal.take())

    def _link_died(self, link: Link) -> None:
        self._wiring.remove_link(link, "it does not return our probes")

    def _round(self) -> None:
        self._liveness.next_round()
        for switch in self._stalls.next_round():
            self._sessions.disconnected(switch, stalled=True)
        if self._live_weights:
            self._live_weights.next_round()
        self._discovery.next_round()
        for port in filter(self.topology.is_host_port, self._throttle.next_round()):
            self.membership.query(port, self.now)  # for the reports that we have missed
        self._sessions.next_round()
        self._audit.next_round()

    def _packet_in(self, port: Port, frame: bytes) -> None:
        trap = frames.classify(frame)
        if trap is None or not self.topology.is_up(port):
            return
        channel = frames.channel_of(frame) if trap is Trap.DATA else None
        known = channel is not None and self.sources.sends(channel, port)
        link = self.topology.link_at.get(port)
        if channel and frames.is_sample(frame):
            self.sources.sample_arrived(channel, port)
        elif link and trap is Trap.PROBE:
            self._probe_on_link(port, frame)
        elif not self._throttle.admit(port, trap, RELAY_SHARE if known else 1):
            return
        elif trap is Trap.PROBE:
            link = self._discovery.receive(port, frame)
            if link and not (self._discovery.is_bridged(port) and any(map(self._carries_a_stream, link))):
                self._wiring.add_link(link)
        elif trap is Trap.IGMP:
            if frames.reports_a_host(frame):
                self._wiring.host_heard(port)
            self.membership.receive(port, frame, self.now)
            self._follow_membership()
        elif channel:
            self._data_arrived(channel, port, frame, known)

    def _data_arrived(self, channel: Channel, port: Port, frame: bytes, known: bool) -> None:
        self._wiring.host_heard(port)
        if not self.topology.is_host_port(port):
            return
        self.sources.data_arrived(channel, port, frame)
        if known:
            self._relaying_until = self.now + RELAY_PAUSE
        else:
            self.pressing |= self.sources.sends(channel, port)

    def _carries_a_stream(self, port: Port) -> bool:
        """A source or a receiver shows that a bridge has hosts, even if none has been heard for long."""
        routes = (stream.tree.route for stream in self.sources)
        return self.recovery.had_hosts(port) or any(
            route.ingress == port or port.number in route.receivers.get(port.switch, ()) for route in routes
        )

    def _probe_on_link(self, port: Port, frame: bytes) -> None:
        if frames.is_echo_reply(frame):
            self._liveness.echo_returned(port)
            if self._live_weights:
                self._live_weights.echo_returned(port)
        elif not self._discovery.is_ours(frame):
            self._audit.rival_seen(port.switch, "link probes that we did not sign arrive over its links")

    def _follow_membership(self) -> None:
        output = self.membership.take()
        for port, frame in output.frames:
            self.fabric.switches[port.switch].send(PacketOut((port.number,), frame), "query")
        for notice in output.notices:
            text = f"{self.topology.atlas.port_title(notice.port)}: {notice.text}"
            self.journal.warn(notice.kind, notice.port, text)
        for group in output.changed:
            for stream in self.sources.by_group.get(group, {}).values():
                if stream.reported_at is None:
                    stream.reported_at = self.now
                self.slots.request(stream, "membership", min(self.settings.gather, self.settings.slot))

    def _flow_removed(self, switch: Switch, key: FlowKey, idle: bool) -> None:
        channel, number = pipeline.channel_of(key), pipeline.port_of(key, Priority.ROOT)
        if idle and channel and number:
            self.sources.gone(channel, Port(switch.dpid, number), "the source is silent")
        else:
            self._audit.flow_removed(switch, key)


def _find(atlas: Atlas, setting: str, switch: str) -> int:
    try:
        return atlas.find(switch)
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None
