"""Take over from an earlier run of the controller, with nothing but what the switches hold.

The inherited rules go on forwarding. They say where the links, sources and receivers were. Once those links
are found again, each source gets fresh rules, committed at its root, and the inherited ones are removed.
"""

import math
from collections import defaultdict

from obsta_ryu.base.groups import parts_of
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.inherited import InheritedRules
from obsta_ryu.control.streams.sources import Sources
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import IdPool
from obsta_ryu.forwarding.pipeline import Channel, Priority, channel_of, port_of
from obsta_ryu.forwarding.rules import Entry, Flow, FlowKey, Match, Port
from obsta_ryu.forwarding.switch import Switch


class Recovery(Feature):
    def __init__(self, context: Context, sources: Sources, admission: Admission) -> None:
        super().__init__(context)
        self._sources = sources
        self._admission = admission
        self._inherited = InheritedRules(self._fabric.table)
        self.active = False
        self._deadline = math.inf
        self._purge_at = math.inf
        self._link_ports: set[Port] = set()
        self._roots: dict[tuple[bool, Channel, Port], list[FlowKey]] = {}  # two, if a takeover was cut short
        self._receivers: defaultdict[Channel, set[Port]] = defaultdict(set)
        self._rebuilding: dict[Stream, list[FlowKey]] = {}  # with their inherited roots
        self._reserved: list[tuple[IdPool, int]] = []

    def rules_found(self, switch: Switch, entries: list[Entry]) -> None:
        dpid = switch.dpid
        if not self.active:
            self._journal.note("recovery", "found the rules of an earlier run: they stay while we take over")
        self.active = True
        self._deadline, self._purge_at = self._fabric.now + self._settings.recovery_timeout, math.inf
        self._inherited.add(dpid, entries)
        for flow in entries:
            if not (isinstance(flow, Flow) and isinstance(flow.key.match, Match)):
                continue
            self._reserve(self._fabric.lanes.ids, flow.key.match.eth_dst)
            self._reserve(self._fabric.replica_ids, flow.key.match.eth_src)
            if number := port_of(flow.key, Priority.ADMIT_TUNNEL):
                self._link_ports.add(Port(dpid, number))
            if channel := channel_of(flow.key):
                outputs = self._inherited.outputs[dpid, flow.key]
                self._receivers[channel] |= {Port(dpid, o.port) for o in outputs if o.eth_src == addresses.OWN}
                if number := port_of(flow.key, Priority.ROOT):
                    drops = not outputs  # as a rival's flow does
                    self._roots.setdefault((drops, channel, Port(dpid, number)), []).append(flow.key)
        self._admission.paused = self._topology.partial = self.waiting

    @property
    def waiting(self) -> bool:
        """Whether switches or links of the earlier run have yet to be found, so that the picture is not whole."""
        return bool(self._link_ports or self._roots)

    def needs_switch(self, switch: Switch) -> bool:
        return self.active

    def has_hosts(self, port: Port) -> bool:
        """Whether an inherited tree that is not yet rebuilt starts or ends at this port."""
        return any(root == port for *_, root in self._roots) or any(port in ports for ports in self._receivers.values())

    def _reserve(self, pool: IdPool, address: int | None) -> None:
        if address is not None and addresses.is_ours(address) and pool.reserve(address & addresses.ID_MASK):
            self._reserved.append((pool, address & addresses.ID_MASK))

    @property
    def next_deadline(self) -> float:
        return self._fabric.now if self.active and self._topology.stale else math.inf

    def advance(self) -> None:
        now, topology = self._fabric.now, self._topology
        if not self.active or (self._waiting_for_switches() and now < self._deadline):
            return
        if topology.partial:
            topology.partial = False
            if topology.drained_links or topology.drained_switches:
                topology.stale = True  # the trees need a graph with those that have proved to be the only way
                return
        if self.waiting:
            self._rebuild()
        for stream in [
            each for each in self._rebuilding if each.tree.replicas or self._sources.get(each.channel) is not each
        ]:
            # A root of another form, such as version 1's, was not replaced. Either one leads to a whole tree.
            switch = self._fabric.switches[stream.ingress.switch]
            switch.remove_all(switch.inherited.keys() & self._rebuilding.pop(stream), "setup")
        if not self._rebuilding or now >= self._deadline:
            self._purge_at = min(self._purge_at, now + self._settings.drain_time)
        if now >= self._purge_at:
            self._purge()

    def _waiting_for_switches(self) -> bool:
        topology = self._topology
        if not self.waiting:
            return False
        ports = self._link_ports | {port for *_, port in self._roots}
        return not all(self._fabric.switches[port.switch].ready for port in ports) or any(
            topology.is_up(port) and topology.link_at.get(port) not in topology.up for port in self._link_ports
        )

    def _rebuild(self) -> None:
        now = self._fabric.now
        self._admission.paused = False
        for root in sorted(self._roots, key=lambda root: (root[0], -self._admission.priority(root[1]), root)):
            (_, channel, port), keys = root, self._roots[root]
            if self._is_ours(channel, port) and (stream := self._sources.found(channel, port)):
                stream.reason = "recovery"
                stream.presumed = self._receivers[channel] if self._settings.igmp.routable(channel.group) else set()
                stream.presumed_until = now + self._settings.igmp.longest_answer_time
                self._rebuilding.setdefault(stream, []).extend(keys)
                claim = stream.claim
                if stream.slot is None and (len(self._roots) > 1 or claim.reserved or claim.keep_order):
                    self._admission.adopt(stream, self._inherited.route(keys[0], port, self._topology))
        self._link_ports.clear()
        self._roots.clear()
        self._deadline = now + self._settings.recovery_timeout

    def _is_ours(self, channel: Channel, port: Port) -> bool:
        """The settings may have changed."""
        subnet, topology = parts_of(channel.group).subnet, self._topology
        return (
            topology.is_host_port(port)
            and topology.allows(port, subnet.vlan)
            and not self._settings.igmp.why_left(subnet)
        )

    def _purge(self) -> None:
        removed = 0
        for switch in self._fabric.switches.values():
            removed += len(switch.inherited)
            switch.remove_all(switch.inherited, "setup")
        for pool, reserved in self._reserved:
            pool.release(reserved)
        for remembered in (self._reserved, self._receivers, self._rebuilding, self._inherited):
            remembered.clear()
        self.active, self._purge_at = False, math.inf
        self._journal.note("recovery", f"took over from the earlier run, and removed its last {removed} rules")
