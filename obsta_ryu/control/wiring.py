"""Follow ports and links as they come and go, and tell everything that depends on them."""

from obsta_ryu.control.discovery import Discovery
from obsta_ryu.control.journal import Journal
from obsta_ryu.control.liveness import Liveness
from obsta_ryu.control.slots import REPAIR, Slots
from obsta_ryu.control.sources import Sources
from obsta_ryu.control.topology import Link, Topology
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import admit_flow
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.membership import Membership


class Wiring:
    """A port that is up is a host port until it proves to be a link."""

    def __init__(
        self,
        topology: Topology,
        fabric: Fabric,
        discovery: Discovery,
        liveness: Liveness,
        membership: Membership[Port],
        sources: Sources,
        slots: Slots,
        journal: Journal,
    ) -> None:
        self._topology = topology
        self._fabric = fabric
        self._discovery = discovery
        self._liveness = liveness
        self._membership = membership
        self._sources = sources
        self._slots = slots
        self._journal = journal

    def set_port(self, port: Port, up: bool, just_now: bool = False) -> None:
        """`just_now` means that its carrier has changed, and not only our knowledge of it."""
        if up == self._topology.is_up(port):
            return
        if up:
            self._topology.ports[port.switch].add(port.number)
            self._discovery.port_up(port)
            self._open_to_hosts(port, just_now)
            return
        self._topology.ports[port.switch].remove(port.number)
        self._discovery.port_down(port)
        if link := self._topology.link_at.get(port):
            self.remove_link(link, "a port is down")
        else:
            self._membership.unplugged(port, self._fabric.now)
            self._withdraw_streams(port)

    def _open_to_hosts(self, port: Port, just_plugged: bool = False) -> None:
        self._membership.port_up(port, self._fabric.now, just_plugged)
        self._review_static_joins(port)

    def _withdraw_streams(self, port: Port) -> None:
        self._sources.port_lost(port)
        for stream in self._sources:
            if port.number in stream.tree.route.receivers.get(port.switch, ()) or stream.update:
                self._slots.request(stream, "port change")

    def _review_static_joins(self, port: Port) -> None:
        for group, streams in self._sources.by_group.items():
            for source, stream in streams.items():
                if port in self._membership.listeners(source, group):
                    self._slots.request(stream, "port change")

    def host_heard(self, port: Port) -> None:
        link = self._topology.link_at.get(port)
        if link and not self._discovery.is_bridged(port):
            text = f"{self._topology.atlas.port_title(port)} is a link, so the hosts' multicast there is ignored"
            self._journal.warn("host-on-link", port, text)
            return
        self._discovery.host_heard(port)
        if link:
            self.remove_link(link, "it crosses a bridge that has hosts of its own")

    def add_link(self, link: Link) -> None:
        topology = self._topology
        unconfirmed = set(link)

        def confirmed(end: Port) -> None:
            unconfirmed.remove(end)
            if not unconfirmed and topology.link_at.get(end) is link:
                returned = link in topology.down
                topology.down = {old for old in topology.down if set(old).isdisjoint(link)}
                topology.up.add(link)
                topology.stale = True
                self._journal.note("link", f"{topology.link_title(link)} is {'up again' if returned else 'up'}")

        for end in link:
            topology.link_at[end] = link
            self._membership.port_down(end)
            self._withdraw_streams(end)
            switch = self._fabric.switches[end.switch]
            switch.put(admit_flow(self._fabric.table, end.number), "setup")
            switch.when_confirmed(lambda end=end: confirmed(end), "setup")  # type: ignore[misc]

    def remove_link(self, link: Link, why: str) -> None:
        topology = self._topology
        topology.up.discard(link)
        topology.down.add(link)
        topology.stale = True
        self._liveness.forget(link)
        self._journal.warn("link-down", link, f"{topology.link_title(link)} is down: {why}")
        for end in link:
            del topology.link_at[end]
            self._fabric.switches[end.switch].remove(admit_flow(self._fabric.table, end.number).key, "setup")
            if topology.is_up(end):
                self._open_to_hosts(end)

    def refresh(self) -> None:
        """Repair at once the trees that a change of the topology breaks, and review the others in a slot."""
        network = self._topology.network
        lost = self._topology.refresh()
        for stream in self._sources:
            if stream.router is None:
                continue
            uplinks = stream.tree.route.uplinks
            broken = any(uplinks.get(hop.into.switch) == hop for hop in lost)
            if broken or not stream.complete or stream.update or (stream.slot and stream.slot.unreachable):
                self._slots.request(stream, REPAIR)
            elif network is not self._topology.network:
                self._slots.review(stream)
