"""Learn where each MAC address is in each VLAN, and forget a host that has gone.

No rule of a host times out, so hosts go on talking without the controller. Instead the controller checks a host: it
probes it, and if that gets no answer, it has the host's frames copied until one arrives. A host that passes keeps its
address against any other port that uses it. Only a virtual router's address moves without a check, since the old
router yields only when it hears the new one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_ryu.base.groups import Subnet
from obsta_ryu.base.pending import Pending
from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.base.vlans import tag_for, with_tag
from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.port_config import BOND_HINT
from obsta_ryu.control.quota import Quota
from obsta_ryu.control.segment import headers
from obsta_ryu.control.segment.host_ports import HostPorts
from obsta_ryu.control.segment.paths import Paths
from obsta_ryu.forwarding import addresses, segment
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Flow, Port
from obsta_ryu.forwarding.segment import VlanMac
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch

PROBES = 4  # in one check
PROBE_PAUSE = 0.5  # seconds
CONFLICT_PAUSE = 1.0  # seconds from hearing a host to the check that a conflict over its address starts
ARP_COPIES = 20  # that we look at for a host's address, between two checks
MOVES = 10  # of a virtual router in a second. Beyond that, its frames may be going round a loop.
REFUSALS = 256  # remembered, so that a path walk can say why


@dataclass(slots=True, eq=False)
class Host:
    name: VlanMac
    port: Port
    address: str | None
    heard_at: float
    arp_copies: int = 0  # still wanted
    probes_sent: int = 0  # since it was last heard
    claimant: Port | None = None  # the last other port that has used its address since then
    moves_fade_at: float = 0.0  # when a virtual router's recent moves will no longer count
    copied: bool = False
    flows: list[Flow] = field(default_factory=list)


class RefusedHost(NamedTuple):
    port: Port
    name: VlanMac
    address: str | None
    reason: str


class Hosts(Feature):
    follows = ("Vlans",)  # whose flows must bar a port's other VLANs before ours let its hosts in

    def __init__(self, context: Context, host_ports: HostPorts, paths: Paths) -> None:
        super().__init__(context)
        self.by_mac: dict[VlanMac, Host] = {}
        self.refusals: dict[tuple[Port, VlanMac], RefusedHost] = {}
        self._host_ports = host_ports
        self._paths = paths
        self._quota = Quota("max_unicast_hosts_per_port", "max_unicast_hosts")
        self._barriers: Pending[Host] = Pending()
        self._timers: TimerQueue[Host] = TimerQueue()
        self._inherited: dict[Port, dict[VlanMac, str | None]] = {}

    def at(self, port: Port, name: VlanMac) -> Host | None:
        host = self.by_mac.get(name)
        return host if host and host.port == port else None

    def has_hosts(self, port: Port) -> bool:
        return port in self._quota

    def needs_vlan(self, vlan: int) -> bool:
        return any(name.vlan == vlan for name in self.by_mac)

    # Learning

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        why_left = self._settings.igmp.why_left
        for number, hosts in found.hosts.items():
            ours = {name: address for name, address in hosts.items() if not why_left(Subnet(name.vlan))}
            self._inherited[Port(switch.dpid, number)] = ours

    def switch_ready(self, switch: Switch) -> None:
        self._inherited = {port: found for port, found in self._inherited.items() if port.switch != switch.dpid}

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        if forwarding:
            for name, address in self._inherited.pop(port, {}).items():
                welcome = self._topology.port_config.allows(port, name.vlan) and not self._objection(port, name)
                if welcome and name not in self.by_mac:
                    self._add(port, name, address)
        elif port in self._quota:
            for host in [host for host in self.by_mac.values() if host.port == port]:
                self._forget(host, "its port is gone")

    def packet_in(self, arrival: Arrival) -> None:
        port, frame, trap = arrival.port, arrival.frame, arrival.trap
        if trap not in (Trap.NEW_HOST, Trap.UNKNOWN_UNICAST, Trap.COPY) or not self._host_ports.is_forwarding(port):
            return
        name = VlanMac(arrival.vlan, headers.sender(frame))
        if host := self.at(port, name):
            self._heard(host, frame, trap is Trap.COPY)
        elif trap is Trap.NEW_HOST:
            self._learn(port, name, frame)

    def _learn(self, port: Port, name: VlanMac, frame: bytes) -> None:
        address, guess = headers.stated_address(frame), headers.ipv4_addresses(frame)[0]
        owner = self.by_mac.get(name)
        why_gone = owner and self._why_gone(owner, port)
        if owner and not why_gone:
            where = self._topology.inventory.port_title(owner.port)
            reason = f"that address is at {where}, and moves only if the host there has gone"
            if owner.port.switch == port.switch:
                reason += f". {BOND_HINT}"
            self._refuse("address-in-use", RefusedHost(port, name, address or guess, reason))
            self._contest(owner, port)
        elif objection := self._objection(port, name):
            self._refuse("host-refused", RefusedHost(port, name, address or guess, objection))
        else:
            if owner and why_gone:
                self._forget(owner, why_gone)
            host = self._add(port, name, address)
            if owner:
                host.moves_fade_at = max(owner.moves_fade_at, self._fabric.now) + 1 / MOVES
            self._journal.note("host", f"{self._title(host)} is at {self._topology.inventory.port_title(port)}")
            self._probe(port, name, guess)
            self._announce_arrival(port, name)

    def _why_gone(self, host: Host, port: Port) -> str | None:
        """Returns why another port may have a host's address without a check, or None if it may not."""
        dpid = host.port.switch
        if not (self._fabric.switches[dpid].ready or self._paths.connected(dpid, port.switch)):
            return "its switch is gone"
        if headers.is_virtual_router(host.name.mac) and host.moves_fade_at < self._fabric.now + 1:
            return "another router has taken over"
        return None

    def _announce_arrival(self, port: Port, name: VlanMac) -> None:
        for feature in self._features.having("host_arrived"):
            feature.host_arrived(port, name)

    def _objection(self, port: Port, name: VlanMac) -> str | None:
        if addresses.is_ours(name.mac):
            return "that address is the controller's"
        if name.mac & addresses.GROUP_BIT or not name.mac:
            return "no host can have that address"
        return self._quota.why_full(self._settings, port, 0 if name in self.by_mac else len(self.by_mac))

    def _refuse(self, kind: str, refused: RefusedHost) -> None:
        self.refusals[refused.port, refused.name] = refused
        if len(self.refusals) > REFUSALS:
            del self.refusals[next(iter(self.refusals))]
        title = self._topology.inventory.port_title(refused.port)
        self._journal.warn(kind, refused.port, f"frames from {refused.name} at {title} are dropped: {refused.reason}")

    def _add(self, port: Port, name: VlanMac, address: str | None) -> Host:
        host = self.by_mac[name] = Host(name, port, address, self._fabric.now, 0 if address else ARP_COPIES)
        self._quota.add(port)
        self.refusals.pop((port, name), None)
        self._rest(host)
        self._paths.lead_to(name, port)
        return host

    def _forget(self, host: Host, why: str) -> None:
        del self.by_mac[host.name]
        self._quota.remove(host.port)
        self._barriers.cancel(host)
        self._timers.discard(host)
        self._fabric.switches[host.port.switch].replace(host.flows, (), "unicast")
        self._paths.lead_to(host.name, None)
        self._journal.note("host", f"{self._title(host)} is forgotten: {why}")

    @staticmethod
    def _title(host: Host) -> str:
        return f"host {host.name}" + (f" ({host.address})" if host.address else "")

    def _write(self, host: Host) -> None:
        port, layout = host.port, self._fabric.layout
        flows = segment.host_flows(layout, port, host.name, host.address, host.copied, host.arp_copies > 0)
        if flows != host.flows:
            self._fabric.switches[port.switch].replace(host.flows, flows, "unicast")
            host.flows = flows

    def _probe(self, port: Port, name: VlanMac, address: str | None, by_ipv6: bool = False) -> None:
        """Ask a host on a port to send something: by ARP if its IPv4 address is given, and perhaps by IPv6."""
        probes = [*headers.arp_requests(name.mac, address)] if address else []
        for frame in probes + [headers.ipv6_probe(name.mac)] * by_ipv6:
            self._fabric.switches[port.switch].send_frame([port.number], with_tag(frame, tag_for(name.vlan)), "unicast")

    # Checks

    def _heard(self, host: Host, frame: bytes, copy: bool) -> None:
        if (address := headers.stated_address(frame)) and (host.arp_copies or host.copied or not host.address):
            host.address, host.arp_copies = address, 0
        elif host.copied:  # it did not answer, so its address may have changed
            host.arp_copies = ARP_COPIES
            self._probe(host.port, host.name, headers.ipv4_addresses(frame)[0])
        elif copy and host.arp_copies:
            host.arp_copies -= 1
        host.heard_at = self._fabric.now
        self._rest(host)

    def _rest(self, host: Host) -> None:
        """End a host's check, and schedule the next."""
        host.probes_sent, host.claimant, host.copied = 0, None, False
        self._barriers.cancel(host)
        self._timers.set(host, host.heard_at + self._settings.host_timeout / 2)
        self._write(host)

    def _contest(self, host: Host, port: Port) -> None:
        """Check soon whether a host is still there, since another port uses its address."""
        first, host.claimant = host.claimant is None, port
        if first:
            host.probes_sent = 0
            self._barriers.cancel(host)
            self._timers.set(host, host.heard_at + CONFLICT_PAUSE)
            self._host_ports.test(port)  # the frame may have come back by a cable that we do not know
            self._announce_arrival(port, host.name)

    def switch_lost(self, switch: Switch) -> None:
        """Start its hosts' checks anew, since silence counts only while the switch could tell us otherwise."""
        for host in self.by_mac.values():
            if host.port.switch == switch.dpid and host.probes_sent:
                host.probes_sent = 0
                self._barriers.cancel(host)
                self._timers.set(host, self._fabric.now)

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def advance(self) -> None:
        while host := self._timers.pop_due(self._fabric.now):
            switch = self._fabric.switches[host.port.switch]
            if switch.ready:
                self._step(host, switch)
            else:
                self._timers.set(host, self._fabric.now + CONFLICT_PAUSE)

    def _step(self, host: Host, switch: Switch) -> None:
        """Send a check's next probe, or after the last one forget the host."""
        last = host.probes_sent == PROBES

        def confirmed() -> None:
            if last and host.claimant:
                self._let_go(host, host.claimant)
            elif last:
                self._forget(host, "it is silent")
            elif host.probes_sent < PROBES or host.claimant:
                self._timers.set(host, self._fabric.now + PROBE_PAUSE)
            else:
                aged = host.heard_at + self._settings.host_timeout
                self._timers.set(host, max(aged, self._fabric.now + PROBE_PAUSE))

        if not last:
            # Copies of a fast flow would crowd out other packet-ins, so the first probe goes without them.
            host.copied, host.probes_sent = host.copied or host.probes_sent > 0, host.probes_sent + 1
            self._write(host)
            self._probe(host.port, host.name, host.address, by_ipv6=host.copied)
        switch.when_confirmed(self._barriers.expect(host, confirmed), "unicast")

    def _let_go(self, host: Host, claimant: Port) -> None:
        """Forget a host that has moved, and look for it at its new port: a migrated machine may send nothing more."""
        self._forget(host, "it has gone from its port")
        for feature in self._features.having("host_moved_away"):
            feature.host_moved_away(host.port, host.name.vlan)
        if self._host_ports.is_forwarding(claimant):
            self._probe(claimant, host.name, host.address, by_ipv6=True)
