"""Keep the topology's ports and links, and announce each change of them."""

from obsta_ryu.control.feature import Context, Feature, PortChange, PortKind
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import admit_flow
from obsta_ryu.forwarding.rules import Port


class Ports(Feature):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._rising: list[Link] = []  # a switch has yet to confirm that it admits their tunnels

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
        """Make two host ports the ends of a link. It is up once both switches admit tunnels from it."""
        for end in link:
            self._topology.link_at[end] = link
            self._announce_port(PortChange(end, PortKind.HOST, PortKind.LINK))
            self._fabric.switches[end.switch].ensure(admit_flow(self._fabric.table, end.number), "setup")
        self._rising.append(link)
        self._raise_if_admitted(link)
        if link in self._rising:
            switches = [self._fabric.switches[dpid] for dpid in link.switches]
            self._fabric.when_confirmed(switches, lambda: self._raise_if_admitted(link), "setup")

    def next_round(self) -> None:
        for link in self._rising[:]:  # a flow that was refused may have been taken since
            self._raise_if_admitted(link)

    def _raise_if_admitted(self, link: Link) -> None:
        topology, switches, table = self._topology, self._fabric.switches, self._fabric.table
        if link in self._rising and all(switches[end.switch].holds(admit_flow(table, end.number).key) for end in link):
            self._rising.remove(link)
            returned = link in topology.down
            topology.down = {old for old in topology.down if set(old).isdisjoint(link)}
            topology.up.add(link)
            topology.peers |= {link.a: link.b, link.b: link.a}
            self._journal.note("link", f"{topology.link_title(link)} is {'up again' if returned else 'up'}")
            self._check_listed(link)
            self._announce_link(link, up=True)

    def _check_listed(self, link: Link) -> None:
        """Warn of a link that the topology file lacks. Often the file's datapath ids are then not the switches'."""
        listed = self._topology.inventory.graph
        if listed.edges and not (listed.has_edge(*link.switches) or self._settings.live_weights):
            text = f"{self._topology.link_title(link)} is not in the topology file, and weighs the mean of its links"
            self._journal.warn("unlisted", link, text)

    def remove_link(self, link: Link, why: str) -> None:
        """Take a link down. Its ends become host ports, but admit tunnels until `FormerLinks` ends that."""
        topology = self._topology
        if link in self._rising:
            self._rising.remove(link)
        topology.revision += 1
        topology.up.discard(link)
        topology.down.add(link)
        self._journal.warn("link-down", link, f"{topology.link_title(link)} is down: {why}")
        self._announce_link(link, up=False)
        for end in link:
            del topology.link_at[end]
            self._announce_port(PortChange(end, PortKind.LINK, PortKind.HOST if topology.is_up(end) else PortKind.DOWN))

    def _announce_port(self, change: PortChange) -> None:
        host_ports = self._topology.all_host_ports
        (host_ports.add if change.after is PortKind.HOST else host_ports.discard)(change.port)
        for feature in self._features:
            feature.port_changed(change)

    def _announce_link(self, link: Link, up: bool) -> None:
        self._topology.stale = True
        for feature in self._features:
            feature.link_changed(link, up)

    def advance(self) -> None:
        """Work all the changes of a batch into one new graph."""
        if self._topology.stale:
            network = self._topology.network
            lost = self._topology.refresh()
            for feature in self._features:
                feature.graph_changed(lost, renewed=network is not self._topology.network)
