"""Which sources are sending, and from where."""

from collections.abc import Iterator

from obsta_ryu.base.vlans import with_tag
from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.port_config import BOND_HINT
from obsta_ryu.control.quota import Quota
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.sampling import Sampling
from obsta_ryu.control.streams.slots import Slots
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding import pipeline
from obsta_ryu.forwarding.pipeline import Channel, root_flow
from obsta_ryu.forwarding.rules import FlowKey, Port
from obsta_ryu.forwarding.switch import Switch
from obsta_ryu.forwarding.update import remove_tree

DUPLICATE_SOURCE_TIMEOUT = 45  # seconds; over twice the time in which the slowest switches refresh their counters
RELAY_SHARE = 0.1  # a relayed packet's weight in its port's rate limit, or one fast start would block the next stream
RELAY_PAUSE = 0.01  # seconds without a packet to relay, after which no stream is taken to be starting
FAST_PACKETS, FAST_TIME = 100, 0.1  # Open vSwitch queues 100 packet-ins, and drops the rest without a word
TREES_WITH_HISTORY = 50  # any others keep theirs only once somebody has looked at them


class Sources(Feature):
    """Keeps one stream for each (source, group) that is sending, and relays its packets until it has a tree.

    A source that shows up on a second port is a duplicate there, and its packets are dropped. Once the first port is
    down or has been silent for a moment, the next packet from any port starts the stream anew. So a source can move,
    but a host that borrows its address cannot take a running stream away, and frames that come back by another port
    cannot loop.
    """

    # `Discovery` turns a link into a host port if a packet shows that it crosses a bridge with hosts.
    follows = ("Discovery",)

    def __init__(self, context: Context, slots: Slots, listeners: Listeners, admission: Admission) -> None:
        super().__init__(context)
        self._slots = slots
        self._listeners = listeners
        self._admission = admission
        self.by_group: dict[str, dict[str, Stream]] = {}
        self._duplicates: dict[Channel, dict[Port, FlowKey]] = {}  # with the flows that drop their packets
        self._quota = Quota("max_trees_per_port", "max_trees")  # streams and duplicate sources
        self._count = 0
        self._sampling = Sampling(self._fabric, self._fell_silent)
        self.pressing = False  # a starting stream's rules are waiting to be sent
        self._relaying_until = 0.0

    def __iter__(self) -> Iterator[Stream]:
        return (stream for streams in self.by_group.values() for stream in streams.values())

    def get(self, channel: Channel) -> Stream | None:
        return self.by_group.get(channel.group, {}).get(channel.source)

    def sends(self, channel: Channel, port: Port) -> bool:
        stream = self.get(channel)
        return stream is not None and stream.ingress == port

    def has_hosts(self, port: Port) -> bool:
        routes = (stream.tree.route for stream in self)
        return any(route.ingress == port or route.serves(port) for route in routes)

    def is_inherited(self, channel: Channel) -> bool:
        """Whether a channel's packets must start no stream yet, since an earlier run's rules may be serving it."""
        return any(feature.inherits(channel) for feature in self._features.having("inherits"))

    def keep_history(self, group: str) -> None:
        """Keep the history of the costs of a group's trees from now on, since somebody is looking at them."""
        for stream in self.by_group.get(group, {}).values():
            stream.keep_history(self._fabric.now)

    @property
    def next_deadline(self) -> float:
        return self._sampling.next_deadline

    def advance(self) -> None:
        self.pressing = False
        self._sampling.advance()

    def barrier_answered(self) -> None:
        self.pressing |= self._fabric.now < self._relaying_until

    def packet_in(self, arrival: Arrival) -> None:
        port, channel = arrival.port, arrival.channel
        if channel is None:
            return
        if arrival.sample:
            if (stream := self.get(channel)) and stream.ingress == port:
                self._sampling.heard(stream)
        elif self._topology.is_host_port(port):
            known = self.sends(channel, port)
            self._relay(channel, arrival)
            if known:
                self._relaying_until = self._fabric.now + RELAY_PAUSE
            else:
                self.pressing |= self.sends(channel, port)

    def _relay(self, channel: Channel, arrival: Arrival) -> None:
        """Hand the receivers a packet that no root flow took, so that a stream does not lose its start."""
        port, frame, tag = arrival.port, arrival.frame, arrival.tag
        if self.is_inherited(channel):
            text = f"{channel} from {self._topology.inventory.port_title(port)} is dropped until its tree is taken over"
            self._journal.warn("taking-over", port, text, channel.group)
            return
        stream = self.register(channel, port, "new source", priority_tagged=bool(arrival.wire_tag))
        if stream is None:
            return
        if stream.tree.sampled:
            self._sampling.heard(stream)
        if frames.is_cut_short(frame):
            text = f"{self._topology.inventory.port_title(port)} passed on only a part of a packet of {channel}"
            self._journal.warn("truncated", port.switch, f"{text}, which is dropped", channel.group)
            return
        self._slots.admit_now(stream)
        relayed, receivers = with_tag(frames.for_hosts(frame, channel.group), tag), self._listeners.admitted(stream)
        for receiver in receivers:
            self._fabric.switches[receiver.switch].send_frame([receiver.number], relayed, "relay")
        stream.relayed += 1
        if receivers and stream.relayed == FAST_PACKETS and self._fabric.now < stream.found_at + FAST_TIME:
            text = f"{channel} starts so fast that its switch may drop some packets before its tree is in place"
            self._journal.warn("fast-start", port, text, channel.group)

    def register(self, channel: Channel, port: Port, reason: str, priority_tagged: bool) -> Stream | None:
        """Note that a source sends by this port. Returns its stream, or None for a duplicate source or past a limit.

        `priority_tagged` matters only in the VLAN of an access port.
        """
        stream = self.get(channel)
        if stream is not None and stream.ingress == port:
            return stream
        if port in self._duplicates.get(channel, ()):
            return None
        title = self._topology.inventory.port_title(port)
        if why := self._why_full(channel, port):
            text = f"{channel} from {title} is refused: {why}"
            self._journal.warn("refused", port, text, channel.group)
            return None
        self._quota.add(port)
        self._count += 1
        if stream is None:
            return self._add(channel, port, reason, priority_tagged)
        drop = root_flow(self._fabric.layout, channel, port, priority_tagged)
        drop = drop._replace(idle_timeout=DUPLICATE_SOURCE_TIMEOUT)
        self._duplicates.setdefault(channel, {})[port] = drop.key
        self._fabric.switches[port.switch].ensure(drop, "source")
        self._sampling.watch(stream)
        text = f"{channel} also comes from {title}, which takes over if the first port falls silent"
        if port.switch == stream.ingress.switch:
            text += f". {BOND_HINT}"
        self._journal.warn("rival", channel, text, channel.group)
        return None

    def _why_full(self, channel: Channel, port: Port) -> str | None:
        if why := self._quota.why_full(self._settings, port, self._count):
            return why
        others, most = self.by_group.get(channel.group, {}), self._settings.igmp.max_sources_per_group
        if channel.source not in others and len(others) >= most:
            return f"max_sources_per_group ({most}) is reached"
        return None

    def _add(self, channel: Channel, port: Port, reason: str, priority_tagged: bool) -> Stream:
        stream = self._admission.add(channel, port, priority_tagged)
        if self._count <= TREES_WITH_HISTORY:
            stream.keep_history(self._fabric.now)
        self.by_group.setdefault(channel.group, {})[channel.source] = stream
        stream.reason = reason
        self._slots.request(stream, reason)
        return stream

    def flow_removed(self, switch: Switch, key: FlowKey, idle: bool) -> None:
        """Forget a source whose root flow has timed out. An earlier run's flow of another form does not count."""
        if not (idle and (number := pipeline.root_port(key))):
            return
        port = Port(switch.dpid, number)
        channel = pipeline.channel_of(key, self._fabric.layout.access.get(port, 0))
        if channel and (stream := self.get(channel)):
            ours = stream.tree.root_key if port == stream.ingress else self._duplicates.get(channel, {}).get(port)
            if key == ours:
                self._gone(channel, port, "the source is silent")

    def _fell_silent(self, stream: Stream) -> None:
        self.remove(stream, "the source is silent on its port")

    def remove(self, stream: Stream, why: str) -> None:
        self._gone(stream.channel, stream.ingress, why)

    def port_changed(self, change: PortChange) -> None:
        port = change.port
        if change.before is PortKind.HOST and port in self._quota:
            duplicated = [channel for channel, ports in self._duplicates.items() if port in ports]
            for channel in duplicated + [stream.channel for stream in self if stream.ingress == port]:
                self._gone(channel, port, "its port is gone")

    def _gone(self, channel: Channel, port: Port, why: str) -> None:
        """Forget that a source sends by this port, and remove its stream unless it was a duplicate there."""
        stream, duplicates = self.get(channel), self._duplicates.get(channel, {})
        if stream is None or (port != stream.ingress and port not in duplicates):
            return
        self._count -= 1
        self._quota.remove(port)
        if port in duplicates:
            self._fabric.switches[port.switch].remove(duplicates.pop(port), "source")
            if not duplicates:
                del self._duplicates[channel]
                self._sampling.release(stream)
            return
        for duplicate in list(duplicates):
            self._gone(channel, duplicate, why)
        self._slots.cancel(stream)
        remove_tree(self._fabric, stream.tree, "source")
        self._admission.remove(stream)
        self._journal.note("tree", f"{channel} is removed: {why}", channel.group)
        del self.by_group[channel.group][channel.source]
        if not self.by_group[channel.group]:
            del self.by_group[channel.group]
