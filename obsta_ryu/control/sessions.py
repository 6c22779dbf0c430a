"""Follow each switch's control connection, and what the switch will and will not take."""

from dataclasses import dataclass, field

from obsta_ryu.control.journal import Journal
from obsta_ryu.control.recovery import Recovery, response_time
from obsta_ryu.control.settings import Settings
from obsta_ryu.control.slots import Slots
from obsta_ryu.control.sources import Sources
from obsta_ryu.control.topology import Topology
from obsta_ryu.control.wiring import Wiring
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import fixed_flows
from obsta_ryu.forwarding.rules import Flow, Group, Port, Tables
from obsta_ryu.forwarding.switch import State, Switch
from obsta_ryu.membership import Membership

FLOW_BACKOFF = 5.0  # seconds without new flows, after a switch has refused one
GROUP_BACKOFF = 300.0
FORGET_TIME = 300.0  # without a connection or a link


@dataclass(slots=True)
class _Session:
    ports: set[int] = field(default_factory=set)  # as the switch last reported them
    known: bool = False  # its tables have been read in this run
    lost_at: float = 0.0
    flows_refused_at: float = 0.0
    groups_refused_at: float = 0.0


class Sessions:
    """A switch without a connection is assumed to go on forwarding, for as long as its links answer."""

    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        fabric: Fabric,
        wiring: Wiring,
        membership: Membership[Port],
        sources: Sources,
        slots: Slots,
        recovery: Recovery,
        journal: Journal,
    ) -> None:
        self._settings = settings
        self._topology = topology
        self._fabric = fabric
        self._wiring = wiring
        self._membership = membership
        self._sources = sources
        self._slots = slots
        self._recovery = recovery
        self._journal = journal
        self._sessions: dict[int, _Session] = {}

    def _title(self, switch: Switch) -> str:
        return f"switch {self._topology.atlas.switch_title(switch.dpid)}"

    def connected(self, dpid: int, ports: frozenset[int], name: str | None) -> None:
        self._topology.atlas.connected[dpid] = name
        if dpid not in self._sessions:
            self._sessions[dpid] = _Session()
            self._fabric.add_switch(dpid)
            self._topology.ports[dpid] = set()
            self._topology.stale = True
        switch = self._fabric.switches[dpid]
        self._sessions[dpid].ports = set(ports)
        switch.disconnect()
        self._synchronise(switch)

    def duplicate(self, switch: Switch, explanation: str) -> None:
        """A switch that reconnects leaves a dead connection behind, so this is a fault only if that one answers."""
        epoch = switch.epoch

        def answered() -> None:
            if switch.epoch == epoch:
                text = f"{self._title(switch)} is connected already: {explanation}"
                self._journal.warn("duplicate-id", switch.dpid, text)

        switch.when_confirmed(answered, "probe")

    def _synchronise(self, switch: Switch) -> None:
        """Read the switch's tables, send the difference, and then use it."""
        session, epoch = self._sessions[switch.dpid], switch.epoch

        def read(tables: Tables | None) -> None:
            if switch.epoch != epoch:
                return
            if tables is None:
                switch.read(read)
            else:
                self._recovery.inherit(switch.dpid, switch.synchronise(tables, inherit=not session.known))
                session.known = True
                switch.when_confirmed(confirmed, "setup")

        def confirmed() -> None:
            if switch.epoch == epoch:
                self._ready(switch)

        switch.state = State.READING
        self._slots.switch_lost(switch)
        switch.read(read)

    def _ready(self, switch: Switch) -> None:
        dpid, now = switch.dpid, self._fabric.now
        switch.state = State.READY
        self._journal.note("switch", f"{self._title(switch)} is ready")
        reported = self._sessions[dpid].ports
        for port in self._topology.host_ports(dpid):
            if port.number in reported:
                self._membership.query(port, now)  # it may have sent reports that we never got
        for number in sorted(reported ^ self._topology.ports[dpid]):
            self._wiring.set_port(Port(dpid, number), number in reported)
        for stream in self._sources:
            served = {Port(dpid, number) for number in stream.tree.route.receivers.get(dpid, ())}
            if served != {port for port in self._slots.listeners(stream) if port.switch == dpid}:
                stream.presumed = served | set(stream.presumed)
                stream.presumed_until = now + response_time(self._settings)
                self._slots.request(stream, "switch ready")
        self._slots.switch_opened()

    def port_changed(self, port: Port, up: bool) -> None:
        ports = self._sessions[port.switch].ports
        (ports.add if up else ports.discard)(port.number)
        if self._fabric.switches[port.switch].ready or not up:
            self._wiring.set_port(port, up, just_now=True)

    def disconnected(self, switch: Switch, stalled: bool = False) -> None:
        if switch.state is State.DISCONNECTED:
            return
        self._sessions[switch.dpid].lost_at = self._fabric.now
        switch.disconnect(close=stalled)
        self._slots.switch_lost(switch)
        what = "does not answer, so we close its connection" if stalled else "has lost its connection"
        self._journal.warn("switch-lost", switch.dpid, f"{self._title(switch)} {what}; its rules stay in use")

    def refused(self, switch: Switch, sequence: int, reason: str, request: str) -> None:
        session, entry = self._sessions[switch.dpid], switch.refuse(sequence)
        if isinstance(entry, Group):
            switch.takes_groups, session.groups_refused_at = False, self._fabric.now
            self._topology.crowded.add(switch.dpid)
            self._topology.stale = True
            text = f"refused a group ({reason}): trees avoid branching there, or copy by an action list"
            self._journal.warn("group-refused", switch.dpid, f"{self._title(switch)} {text}")
        elif isinstance(entry, Flow) and entry.group not in switch.refused:
            switch.takes_flows, session.flows_refused_at = False, self._fabric.now
            text = f"refused a flow ({reason}): its trees stay as they are, and new paths go around it"
            self._journal.warn("flow-refused", switch.dpid, f"{self._title(switch)} {text}")
        elif entry is None:
            text = f"{self._title(switch)} refused {request} ({reason})"
            self._journal.warn("message-refused", (switch.dpid, request), text)

    def next_round(self) -> None:
        now = self._fabric.now
        for dpid, session in list(self._sessions.items()):
            switch = self._fabric.switches[dpid]
            if not switch.takes_groups and now >= session.groups_refused_at + GROUP_BACKOFF:
                switch.takes_groups = True
                self._topology.crowded.discard(dpid)
                self._topology.stale = True
            if now >= max(session.flows_refused_at, session.groups_refused_at) + FLOW_BACKOFF:
                if not switch.takes_flows:
                    switch.takes_flows = True
                    self._slots.switch_opened()
                if switch.refused and switch.ready:
                    switch.retry_refused()
            if switch.state is State.DISCONNECTED and now >= session.lost_at + FORGET_TIME:
                self._forget(switch)

    def _forget(self, switch: Switch) -> None:
        topology, dpid = self._topology, switch.dpid
        if any(dpid in link.switches for link in topology.up) or self._recovery.active:
            return
        for number in sorted(topology.ports[dpid]):
            self._wiring.set_port(Port(dpid, number), False)
        switch.abandon()
        if len(switch.wanted) == len(fixed_flows(self._fabric.table)):  # no tree refers to it any more
            del self._sessions[dpid], self._fabric.switches[dpid], topology.ports[dpid]
            topology.down = {link for link in topology.down if dpid not in link.switches}
            topology.crowded.discard(dpid)
            topology.stale = True
            self._journal.note("switch", f"{self._title(switch)} is forgotten")
            del topology.atlas.connected[dpid]
