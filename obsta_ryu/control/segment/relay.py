"""Pass on the frames that no rule could: a host's first ones, and those to a host that has no path yet."""

from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.segment import headers
from obsta_ryu.control.segment.flood import Flood
from obsta_ryu.control.segment.gates import Gates
from obsta_ryu.control.segment.hosts import Hosts
from obsta_ryu.control.segment.paths import Paths
from obsta_ryu.control.streams.sources import RELAY_SHARE
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import PacketOut, Port


class FirstFrames(Feature):
    """Unknown unicast is not flooded by rules: where some switches know the host and others do not, it could loop."""

    def __init__(self, context: Context, gates: Gates, flood: Flood, hosts: Hosts, paths: Paths) -> None:
        super().__init__(context)
        self._gates = gates
        self._flood = flood
        self._hosts = hosts
        self._paths = paths

    def share(self, arrival: Arrival) -> float:
        """How much a frame counts against its port's rate: by the messages that it takes."""
        target = headers.destination(arrival.frame)
        if not (arrival.link or self._hosts.at(arrival.port, headers.sender(arrival.frame))):
            return 1
        if target & addresses.GROUP_BIT or target in self._hosts.by_mac or addresses.is_ours(target):
            return RELAY_SHARE
        return max(1, RELAY_SHARE * len(self._fabric.switches))

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.trap not in (Trap.NEW_HOST, Trap.STRAY):
            return
        port, frame = arrival.port, arrival.frame
        sender, target = self._hosts.by_mac.get(headers.sender(frame)), headers.destination(frame)
        if sender is None or not (sender.port == port or (arrival.link and arrival.trap is Trap.STRAY)):
            return
        if addresses.is_ours(target) or target & ~0xF == addresses.BRIDGE_PROTOCOLS:
            return
        title = self._topology.atlas.port_title
        if frames.is_cut_short(frame):
            text = f"{title(port)} passed on only a part of a frame, which is dropped"
            self._journal.warn("truncated", port.switch, text)
        elif target & addresses.GROUP_BIT:
            self._send(port.switch, self._flood.ports[port.switch] - {port.number}, frame)
        elif (receiver := self._hosts.by_mac.get(target)) is None and not arrival.link:  # or it may be our own copy
            self._search(port, target, frame)
        elif receiver is None or not self._paths.connected(receiver.port.switch, port.switch):
            text = f"frames from {title(sender.port)} to {addresses.mac_text(target)} are dropped: there is no path"
            self._journal.warn("unreachable", (port.switch, target), text)
        elif receiver.port != sender.port:
            self._send(receiver.port.switch, {receiver.port.number}, frame)

    def _search(self, origin: Port, target: int, frame: bytes) -> None:
        """Hand a frame to every host port. A question goes along, so that even a host that only listens is learnt."""
        address = headers.ipv4_addresses(frame)[1]
        copies = [frame, headers.arp_question(target, address)] if address else [frame]
        for dpid in (origin.switch, *self._paths.next_hops(origin.switch)):
            ports = {Port(dpid, number) for number in self._flood.ports[dpid]} - {origin}
            numbers = {port.number for port in ports if self._gates.is_open(port)}
            for copy in copies:
                self._send(dpid, numbers, copy)

    def _send(self, dpid: int, numbers: set[int], frame: bytes) -> None:
        if numbers:
            self._fabric.switches[dpid].send(PacketOut(tuple(sorted(numbers)), frame), "relay")
