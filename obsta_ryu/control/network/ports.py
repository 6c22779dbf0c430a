"""Keep the topology's ports and links, and announce each change of them."""

from obsta_ryu.control.feature import Feature, PortChange, PortKind
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import admit_flow
from obsta_ryu.forwarding.rules import Port


class Ports(Feature):
    def set_port(self, port: Port, up: bool, just_plugged: bool = False, why: str = "a port is down") -> None:
        if up == self._topology.is_up(port):
            return
        if up:
            self._topology.ports[port.switch].add(port.number)
            self._announce_port(PortChange(port, PortKind.DOWN, PortKind.HOST, just_plugged))
            return
        self._topology.ports[port.switch].remove(port.number)
        if link := self._topology.link_at.get(port):
            self.remove_link(link, why)
        else:
            self._announce_port(PortChange(port, PortKind.HOST, PortKind.DOWN))

    def add_link(self, link: Link) -> None:
        """Its ends stop being host ports now. It is up once both switches admit tunnels from it."""
        topology = self._topology

        def confirmed() -> None:
            if topology.link_at.get(link.a) is link:
                returned = link in topology.down
                topology.down = {old for old in topology.down if set(old).isdisjoint(link)}
                topology.up.add(link)
                self._journal.note("link", f"{topology.link_title(link)} is {'up again' if returned else 'up'}")
                self._check_listed(link)
                self._announce_link(link, up=True)

        for end in link:
            topology.link_at[end] = link
            self._announce_port(PortChange(end, PortKind.HOST, PortKind.LINK))
            self._fabric.switches[end.switch].put(admit_flow(self._fabric.table, end.number), "setup")
        self._fabric.when_confirmed([self._fabric.switches[dpid] for dpid in link.switches], confirmed, "setup")

    def _check_listed(self, link: Link) -> None:
        """A link that the file lacks is often the first sign that its datapath ids are not the switches'."""
        listed = self._topology.atlas.graph
        if listed.edges and not (listed.has_edge(*link.switches) or self._settings.live_weights):
            text = f"{self._topology.link_title(link)} is not in the topology file, and weighs the mean of its links"
            self._journal.warn("unlisted", link, text)

    def remove_link(self, link: Link, why: str) -> None:
        topology = self._topology
        topology.up.discard(link)
        topology.down.add(link)
        self._journal.warn("link-down", link, f"{topology.link_title(link)} is down: {why}")
        self._announce_link(link, up=False)
        for end in link:
            del topology.link_at[end]
            self._fabric.switches[end.switch].remove(admit_flow(self._fabric.table, end.number).key, "setup")
            self._announce_port(PortChange(end, PortKind.LINK, PortKind.HOST if topology.is_up(end) else PortKind.DOWN))

    def _announce_port(self, change: PortChange) -> None:
        (self._topology.edge.add if change.after is PortKind.HOST else self._topology.edge.discard)(change.port)
        for feature in self._features:
            feature.port_changed(change)

    def _announce_link(self, link: Link, up: bool) -> None:
        self._topology.stale = True
        for feature in self._features:
            feature.link_changed(link, up)

    def advance(self) -> None:
        """All the changes of a batch make one new graph."""
        if self._topology.stale:
            network = self._topology.network
            lost = self._topology.refresh()
            for feature in self._features:
                feature.graph_changed(lost, renewed=network is not self._topology.network)
