"""Which host ports should get a stream."""

from collections.abc import Set

from obsta_ryu.control.feature import Context
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.membership import Membership


class Listeners:
    """Works out a stream's receivers, and keeps its `presumed` ones."""

    def __init__(self, context: Context, membership: Membership[Port]) -> None:
        self._igmp, self._topology, self._fabric = context.settings.igmp, context.topology, context.fabric
        self._membership = membership

    def of(self, stream: Stream) -> set[Port]:
        """Returns the ports of the members, the routers and the presumed receivers that the stream may go to."""
        ports, topology = self._known(stream), self._topology
        if stream.presumed and self._fabric.now < stream.presumed_until:
            ports |= stream.presumed
        ports.discard(stream.ingress)
        if topology.port_config.limits_vlans:
            ports = {port for port in ports if topology.port_config.allows(port, stream.subnet.vlan)}
        ports &= topology.all_host_ports
        return {port for port in ports if not self.twin_of(stream, port, ports)} if topology.loops else ports

    def twin_of(self, stream: Stream, port: Port, listeners: Set[Port]) -> Port | None:
        """Returns a port that leads to the same hosts and stands in for this one: the source's, or a lower listener.

        Those hosts would otherwise get the stream twice, or send it back to its root.
        """
        for other, vlan in sorted(self._topology.loops.get(port, ())):
            if vlan == stream.subnet.vlan and (other == stream.ingress or (other < port and other in listeners)):
                return other
        return None

    def _known(self, stream: Stream) -> set[Port]:
        """Returns the members' and routers' ports. What comes from a router goes to no other unasked: it could loop."""
        ports, topology = self._membership.listeners(*stream.channel), self._topology
        routers = topology.router_ports and topology.router_ports.get(stream.subnet)
        if routers and stream.ingress not in routers and self._igmp.routable(stream.channel.group):
            ports |= routers
        return ports

    def admitted(self, stream: Stream) -> set[Port]:
        """Returns the listeners that have their bandwidth, or all of them while a path is being cleared."""
        ports, reservation = self.of(stream), stream.reservation
        return ports & reservation.tree.keys() if reservation.declared and not reservation.reserved_path else ports

    def to_serve(self, stream: Stream) -> list[Port]:
        """Returns the listeners, but a switch that we cannot hear keeps the receivers that it has, however long."""
        ports, fabric = self.of(stream), self._fabric
        if unheard := fabric.closed and {dpid for dpid in fabric.closed if not fabric.switches[dpid].ready}:
            doubts = stream.tree.in_doubt.values()
            ports = {port for port in ports if port.switch not in unheard or any(port in each.ports for each in doubts)}
            ports |= {port for port in stream.tree.receiver_ports() if port.switch in unheard}
        return sorted(ports)

    def presume(self, stream: Stream, ports: Set[Port]) -> None:
        """Keep ports that had the stream while we could not hear them, until they have had time to answer a query."""
        if self._igmp.routable(stream.channel.group):
            stream.presumed = {*stream.presumed, *ports}
            stream.presumed_until = self._fabric.now + self._igmp.longest_answer_time

    def review_presumed(self, stream: Stream) -> None:
        """Stop presuming what has been confirmed by a report, or has lapsed."""
        lapsed = self._fabric.now >= stream.presumed_until
        stream.presumed = frozenset() if lapsed else stream.presumed - self._membership.listeners(*stream.channel)
