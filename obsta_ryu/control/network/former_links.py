"""Look after the ports that admit tunnels and are not the end of a link: it has failed, or has yet to be found again.

A link that comes back carries the tunnels that still use it at once, as it would with no controller. So its ends go on
admitting tunnels until no rule sends any that way, or a host is heard there.
"""

import math
from dataclasses import dataclass

from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Priority, admit_flow
from obsta_ryu.forwarding.rules import Flow, Group, PacketOut, Port
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

PATIENCE = 5  # rounds without a sign of life, after which a port is taken to lead nowhere
PATIENCE_IF_NOT_LIVE = 2
ECHOES = 4  # in each round, since an overloaded link loses some
OF_TREES = Priority.ROOT, Priority.REPLICA, Priority.LANE


@dataclass(slots=True)
class _End:
    silent_rounds: int = 0
    unused_since: float | None = None  # infinite until its switches have confirmed that they send no tunnel there


class FormerLinks(Feature):
    """Keeps `Topology.unverified`. A far switch that cannot help to prove a link still returns echoes, by rule."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._ends: dict[Port, _End] = {}

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        for number in sorted(found.link_ports):
            switch.inherited.discard(admit_flow(self._fabric.table, number).key)
            self._ends[Port(switch.dpid, number)] = _End()
            self._topology.set_unverified(Port(switch.dpid, number), True)

    def switch_ready(self, switch: Switch) -> None:
        for port in [port for port in self._ends if port.switch == switch.dpid]:
            if self._topology.is_up(port):
                self._may_work(port)
            else:
                self._topology.set_unverified(port, False)

    def switch_lost(self, switch: Switch) -> None:
        """Doubt again that its former links are unused: it may return without the edits that were to end their use."""
        for port, end in self._ends.items():
            if switch.dpid in (port.switch, self._topology.peers.get(port, port).switch):
                self._ends[port] = _End(end.silent_rounds)

    def switch_abandoned(self, switch: Switch) -> None:
        for port in [port for port in self._ends if port.switch == switch.dpid]:
            self.give_up(port)

    def port_changed(self, change: PortChange) -> None:
        port = change.port
        if change.before is PortKind.LINK:
            self._ends[port] = _End()
        if change.after is PortKind.DOWN or change.before is PortKind.LINK:
            self._topology.set_unverified(port, False)
        elif change.before is PortKind.DOWN:
            self._may_work(port)

    def link_changed(self, link: Link, up: bool) -> None:
        for end in link if up else ():
            self._ends.pop(end, None)
            self._topology.set_unverified(end, False)

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        if forwarding:
            self.give_up(port)

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.port in self._ends and arrival.echo_reply and self._is_beyond_reach(arrival.port):
            self._may_work(arrival.port)

    def give_up(self, port: Port) -> None:
        """Stop admitting tunnels at a port that is known to be no link."""
        if port in self._ends and port not in self._topology.link_at:
            del self._ends[port]
            self._topology.set_unverified(port, False)
            self._fabric.switches[port.switch].remove(admit_flow(self._fabric.table, port.number).key, "setup")

    def _may_work(self, port: Port) -> None:
        for end in (port, self._topology.peers.get(port, port)) if port in self._ends else ():
            if end in self._ends and self._topology.is_up(end):
                self._ends[end].silent_rounds = 0
                self._topology.set_unverified(end, True)

    def _is_beyond_reach(self, port: Port) -> bool:
        """Whether the far switch is unknown or has no connection. Only then is an echo used: a host can forge one."""
        peer = self._topology.peers.get(port)
        return peer is None or not self._fabric.is_ready(peer.switch)

    def next_round(self) -> None:
        topology = self._topology
        for port, end in list(self._ends.items()):
            switch = self._fabric.switches[port.switch]
            if not switch.ready or port in topology.link_at:
                continue
            end.silent_rounds += 1
            if end.silent_rounds > (PATIENCE_IF_NOT_LIVE if port in topology.not_live else PATIENCE):
                topology.set_unverified(port, False)
            if topology.is_up(port) and self._is_beyond_reach(port):
                switch.send(PacketOut((port.number,) * ECHOES, frames.ECHO), "probe")
            if port in topology.unverified or self._may_be_used(port):
                self._ends[port] = _End(end.silent_rounds)  # a confirmation that is on its way no longer counts
            elif end.unused_since is None:
                self._await_disuse(port)
            elif self._fabric.now >= end.unused_since + self._settings.drain_time:
                self.give_up(port)

    def _await_disuse(self, port: Port) -> None:
        end, switches = self._ends[port], self._fabric.switches
        end.unused_since = math.inf

        def confirmed() -> None:
            end.unused_since = self._fabric.now

        dpids = sorted({port.switch, self._topology.peers.get(port, port).switch} & switches.keys())
        self._fabric.when_confirmed([switches[dpid] for dpid in dpids], confirmed, "setup")

    def _may_be_used(self, port: Port) -> bool:
        if any(feature.needs_former_links() for feature in self._features):
            return True
        return any(map(self._may_send_tunnels, {port, self._topology.peers.get(port, port)}))

    def _may_send_tunnels(self, port: Port) -> bool:
        if (switch := self._fabric.switches.get(port.switch)) is None:
            return False
        return not switch.ready or any(
            output.port == port.number and output.eth_src != addresses.OWN
            for entry in switch.wanted.values()
            if isinstance(entry, Group) or (isinstance(entry, Flow) and entry.key.priority in OF_TREES)
            for output in entry.outputs
        )
