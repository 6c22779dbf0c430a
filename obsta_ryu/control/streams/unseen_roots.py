"""The inherited streams whose root is on a switch that has yet to connect."""

import math
from dataclasses import dataclass, field
from functools import partial

from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.streams.recovery import Recovery
from obsta_ryu.control.streams.sampling import SILENCE
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.rules import FlowKey, Tables
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch


@dataclass(slots=True)
class _Replicas:
    """The replicas that an earlier run has left of one channel, and the packets that they have matched."""

    keys: dict[int, list[FlowKey]] = field(default_factory=dict)  # by switch
    read_at: float = -math.inf
    unread: set[int] = field(default_factory=set)  # switches
    packets: int = 0  # in the latest reading
    packets_before: int | None = None


class UnseenRoots(Feature):
    """Keeps other ports from taking a stream whose root is unseen, for as long as its packets still arrive.

    Such a root cannot be sampled, so the counters of the stream's replicas say whether it has fallen silent.
    """

    def __init__(self, context: Context, sources: Sources, recovery: Recovery) -> None:
        super().__init__(context)
        self._sources = sources
        self._recovery = recovery
        self._rootless: dict[Channel, _Replicas] = {}

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        for replica in found.replicas.values():
            keys = self._rootless.setdefault(replica.channel, _Replicas()).keys
            keys.setdefault(switch.dpid, []).append(replica.flow.key)

    def inherits(self, channel: Channel) -> bool:
        return channel in self._rootless and self._recovery.incomplete and self._sources.get(channel) is None

    def next_round(self) -> None:
        if self._rootless and not self._recovery.waiting:
            self._rootless = {channel: each for channel, each in self._rootless.items() if self.inherits(channel)}

    def packet_in(self, arrival: Arrival) -> None:
        if (channel := arrival.channel) is None or not self.inherits(channel):
            return
        replicas, now, switches = self._rootless[channel], self._fabric.now, self._fabric.switches
        if not replicas.unread and now >= replicas.read_at + SILENCE:
            replicas.read_at, replicas.packets = now, 0
            replicas.unread = replicas.keys.keys() & switches.keys()
            for dpid in sorted(replicas.unread):
                switches[dpid].read(partial(self._count, channel, replicas, dpid))

    def _count(self, channel: Channel, replicas: _Replicas, dpid: int, tables: Tables | None) -> None:
        replicas.unread.remove(dpid)
        replicas.packets += sum(tables.packets.get(key, 0) for key in replicas.keys[dpid]) if tables else 0
        if not replicas.unread:
            if replicas.packets == replicas.packets_before:
                self._rootless.pop(channel, None)
            replicas.packets_before = replicas.packets
