"""Pass on the frames that no rule could: a host's first ones, and those to a host that has no path yet."""

from obsta_ryu.base.vlans import tag_for, with_tag
from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.segment import headers
from obsta_ryu.control.segment.flood import Flood
from obsta_ryu.control.segment.host_ports import HostPorts
from obsta_ryu.control.segment.hosts import Hosts
from obsta_ryu.control.segment.paths import Paths
from obsta_ryu.control.streams.sources import RELAY_SHARE
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.segment import VlanMac


def _ends(arrival: Arrival) -> tuple[VlanMac, VlanMac]:
    frame, vlan = arrival.frame, arrival.vlan
    return VlanMac(vlan, headers.sender(frame)), VlanMac(vlan, headers.destination(frame))


class FirstFrames(Feature):
    """Relays such frames by packet-out.

    Unknown unicast is not flooded by rules: where some switches know the host and others do not, it could loop.
    """

    follows = ("Hosts",)  # which must have learnt a frame's sender, or the frame is lost

    def __init__(self, context: Context, host_ports: HostPorts, flood: Flood, hosts: Hosts, paths: Paths) -> None:
        super().__init__(context)
        self._host_ports = host_ports
        self._flood = flood
        self._hosts = hosts
        self._paths = paths

    def share(self, arrival: Arrival) -> float:
        """Returns as how many packets a frame counts against its port's rate limit, by the messages that it takes."""
        sender, target = _ends(arrival)
        if not (arrival.link or self._hosts.at(arrival.port, sender)):
            return 1
        if target.mac & addresses.GROUP_BIT or target in self._hosts.by_mac or addresses.is_ours(target.mac):
            return RELAY_SHARE
        return max(1, RELAY_SHARE * len(self._fabric.switches))

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.trap not in (Trap.NEW_HOST, Trap.UNKNOWN_UNICAST):
            return
        port, frame, (origin, target) = arrival.port, with_tag(arrival.frame, arrival.tag), _ends(arrival)
        sender = self._hosts.by_mac.get(origin)
        if sender is None or not (sender.port == port or (arrival.link and arrival.trap is Trap.UNKNOWN_UNICAST)):
            return
        if addresses.is_ours(target.mac) or target.mac & ~0xF == addresses.BRIDGE_PROTOCOLS:
            return
        title = self._topology.inventory.port_title
        if frames.is_cut_short(arrival.frame):
            text = f"{title(port)} passed on only a part of a frame, which is dropped"
            self._journal.warn("truncated", port.switch, text)
        elif target.mac & addresses.GROUP_BIT:
            onward = self._flooded(port.switch, target.vlan) - {port}
            self._send(port.switch, {each.number for each in onward}, frame)
        elif (receiver := self._hosts.by_mac.get(target)) is None and not arrival.link:  # or it may be our own copy
            self._search(arrival, target, frame)
        elif receiver is None or not self._paths.connected(receiver.port.switch, port.switch):
            text = f"frames from {title(sender.port)} to {target} are dropped: there is no path"
            self._journal.warn("unreachable", (port.switch, target), text)
        elif receiver.port != sender.port:
            self._send(receiver.port.switch, {receiver.port.number}, frame)

    def _flooded(self, dpid: int, vlan: int) -> set[Port]:
        ports = (Port(dpid, number) for number in self._flood.ports[dpid])
        return {
            port
            for port in ports
            if self._topology.port_config.allows(port, vlan) or not self._host_ports.is_forwarding(port)
        }

    def _search(self, arrival: Arrival, target: VlanMac, frame: bytes) -> None:
        """Hand a frame to every host port. ARP requests go along, so that even a host that only listens is learnt."""
        origin, address, copies = arrival.port, headers.ipv4_addresses(arrival.frame)[1], [frame]
        if address:
            copies += [with_tag(each, tag_for(target.vlan)) for each in headers.arp_requests(target.mac, address)]
        for dpid in (origin.switch, *self._paths.next_hops(origin.switch)):
            numbers = {
                port.number
                for port in self._flooded(dpid, target.vlan) - {origin}
                if self._host_ports.is_forwarding(port)
            }
            for copy in copies:
                self._send(dpid, numbers, copy)

    def _send(self, dpid: int, numbers: set[int], frame: bytes) -> None:
        if numbers:
            self._fabric.switches[dpid].send_frame(sorted(numbers), frame, "relay")
