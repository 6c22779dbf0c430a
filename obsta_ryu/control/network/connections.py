"""Follow each switch's control connection, and what the switch will and will not take."""

import math
from dataclasses import dataclass, field

from obsta_ryu.control.events import Connected, PortChanged
from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.network.ports import Ports
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.forwarding.rules import Flow, FlowKey, Group, Meter, Port, Tables
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import State, Switch

FLOW_BACKOFF = 5.0  # seconds without new flows, after a switch has refused one; what it has refused is then sent again
GROUP_BACKOFF = 300.0
OUT_OF_SPACE = "TABLE_FULL", "OUT_OF_GROUPS", "OUT_OF_BUCKETS", "OUT_OF_METERS"  # OpenFlow's error codes
FORGET_TIME = 300.0  # without a connection or a link


@dataclass(slots=True)
class _Status:
    ports: set[int] = field(default_factory=set)  # as the switch last reported them
    watched: set[int] = field(default_factory=set)  # have been seen to be live; some switches never say so
    known: bool = False  # its tables have been read in this run
    lost_at: float = 0.0
    groups_refused_at: float = 0.0
    failover_refused_at: float = 0.0
    refused_at: float = 0.0  # an entry of any kind

    def note(self, number: int, up: bool, live: bool) -> bool:
        """Record a port's reported status. Returns whether the port is to count as up."""
        if live:
            self.watched.add(number)
        up &= live or number not in self.watched
        (self.ports.add if up else self.ports.discard)(number)
        return up

    @property
    def not_live(self) -> set[int]:
        """The ports that are up and have never been live, if the switch calls others live."""
        return self.ports - self.watched if self.watched else set()


class Connections(Feature):
    """Takes each switch from connecting to ready, and backs off when it refuses rules.

    A switch without a connection is assumed to go on forwarding, for as long as its links answer.
    """

    def __init__(self, context: Context, ports: Ports) -> None:
        super().__init__(context)
        self._ports = ports
        self._statuses: dict[int, _Status] = {}

    def _title(self, switch: Switch) -> str:
        return f"switch {self._topology.inventory.switch_title(switch.dpid)}"

    def connected(self, event: Connected) -> None:
        dpid = event.dpid
        self._topology.inventory.connected[dpid] = event.name
        for number, speed in event.speeds.items():
            self._topology.set_speed(self._topology.port_config.logical(Port(dpid, number)), speed)
        if dpid not in self._statuses:
            self._statuses[dpid] = _Status()
            self._fabric.add_switch(dpid)
            self._topology.ports[dpid] = set()
            self._topology.stale = True
        switch, status = self._fabric.switches[dpid], self._statuses[dpid]
        status.ports.clear()
        if not event.live:  # it may have been replaced by one of another make
            status.watched.clear()
        for number in event.ports:
            status.note(number, True, number in event.live)
        switch.disconnect()
        self._note_liveness(switch)
        self._synchronise(switch)

    def _note_liveness(self, switch: Switch) -> None:
        """Update `Topology.not_live`, and the bonds' working members.

        The verdict of BFD or LACP is only the absence of LIVE, and may predate this controller.
        """
        dpid, status, members = switch.dpid, self._statuses[switch.dpid], switch.port_map.bond_of.keys()
        others = {port for port in self._topology.not_live if port.switch != dpid}
        self._topology.not_live = others | {Port(dpid, number) for number in status.not_live - members}
        switch.set_working_members(members & status.ports - status.not_live)

    def _ports_up(self, switch: Switch) -> set[int]:
        """Returns the ports that a switch has reported as up, with each bond in place of its members."""
        bond_of = switch.port_map.bond_of
        return self._statuses[switch.dpid].ports - bond_of.keys() | {bond_of[each] for each in switch.port_map.working}

    def duplicate(self, switch: Switch, explanation: str) -> None:
        """Warn of two switches with one id, if the first connection still answers and so is no leftover."""
        epoch = switch.epoch

        def answered() -> None:
            if switch.epoch == epoch:
                text = f"{self._title(switch)} is connected already: {explanation}"
                self._journal.warn("duplicate-id", switch.dpid, text)

        switch.when_confirmed(answered, "probe")

    def _synchronise(self, switch: Switch) -> None:
        """Read the switch's tables, send the difference, and then use it."""
        status, epoch = self._statuses[switch.dpid], switch.epoch

        def read(tables: Tables | None) -> None:
            if switch.epoch != epoch:
                return
            if tables is None:
                switch.read(read)
            else:
                if entries := switch.synchronise(tables, inherit=not status.known):
                    found = SwitchSnapshot.decode(entries, self._fabric.table, switch.port_map.bond_of)
                    for feature in self._features:
                        feature.rules_found(switch, found)
                status.known = True
                switch.when_confirmed(confirmed, "setup")

        def confirmed() -> None:
            if switch.epoch == epoch:
                self._ready(switch)

        switch.start_reading()
        self._announce_lost(switch)
        switch.read(read)

    def _ready(self, switch: Switch) -> None:
        dpid = switch.dpid
        switch.set_state(State.READY)
        self._journal.note("switch", f"{self._title(switch)} is ready")
        reported = self._ports_up(switch)
        self._announce_missed_reports(dpid)
        for number in sorted(reported ^ self._topology.ports[dpid]):
            self._ports.set_port(Port(dpid, number), number in reported)
        for feature in self._features:
            feature.switch_ready(switch)
        self._announce_opened(switch)

    def _announce_missed_reports(self, dpid: int) -> None:
        reported = self._ports_up(self._fabric.switches[dpid])
        for port in self._topology.host_ports(dpid):
            if port.number in reported:
                for feature in self._features:
                    feature.reports_missed(port)

    def _announce_opened(self, switch: Switch) -> None:
        for feature in self._features:
            feature.switch_opened(switch)

    def _announce_lost(self, switch: Switch) -> None:
        for feature in self._features:
            feature.switch_lost(switch)

    def port_reported(self, event: PortChanged) -> None:
        port, switch = event.port, self._fabric.switches[event.port.switch]
        up = self._statuses[port.switch].note(port.number, event.up, event.live)
        working = switch.port_map.working
        self._note_liveness(switch)
        self._topology.set_speed(self._topology.port_config.logical(port), event.speed if up else 0)
        for member in sorted(working ^ switch.port_map.working):
            self._member_changed(switch, member)
        if port.number in switch.port_map.bond_of:
            return
        if event.up and not up and port in self._topology.link_at:  # a lost carrier may be reported next
            why = "a port is down, or is not live by the switch's own check, such as BFD"
            self._ports.set_port(port, False, why=why)
        elif switch.ready or not up:
            self._ports.set_port(port, up, just_plugged=True)

    def _member_changed(self, switch: Switch, member: int) -> None:
        """Log that a member of a bond has failed or come back. The bond is up while any member works."""
        bond, title = Port(switch.dpid, switch.port_map.bond_of[member]), self._topology.inventory.port_title
        members, working = switch.port_map.bonds[bond.number], switch.port_map.working
        count = len(working & set(members))
        where = f"{title(Port(switch.dpid, member))}, and {count} of its {len(members)} members can be used"
        if member in working:
            self._journal.note("bond", f"a bond has gained {where}")
        else:
            self._journal.warn("bond-member-down", (switch.dpid, member), f"a bond has lost {where}")
        if switch.ready or not count:
            self._ports.set_port(bond, count > 0, just_plugged=True)
        if switch.ready and count and member not in working:  # a query or its answer may have been lost with it
            for feature in self._features:
                feature.reports_missed(bond)

    def disconnected(self, switch: Switch, stalled: bool = False) -> None:
        if switch.state is State.DISCONNECTED:
            return
        self._statuses[switch.dpid].lost_at = self._fabric.now
        switch.disconnect(close=stalled)
        self._announce_lost(switch)
        what = "does not answer, so we close its connection" if stalled else "has lost its connection"
        self._journal.warn("switch-lost", switch.dpid, f"{self._title(switch)} {what}; its rules stay in use")

    def refused(self, switch: Switch, sequence: int, reason: str, request: str) -> None:
        status, entry = self._statuses[switch.dpid], switch.refuse(sequence)
        if entry:
            status.refused_at = self._fabric.now
        if isinstance(entry, Flow | Group) and not switch.refused.isdisjoint(entry.needs):
            return  # it follows from an earlier refusal
        if entry and not any(code in reason for code in OUT_OF_SPACE):
            for feature in self._features:
                feature.entry_refused(switch, entry)
        if isinstance(entry, Group) and entry.failover:
            switch.takes_failover_groups, status.failover_refused_at = False, self._fabric.now
            text = f"refused a fast-failover group ({reason}): new tunnels through it have to wait for our repair"
            self._journal.warn("failover-refused", switch.dpid, f"{self._title(switch)} {text}")
        elif isinstance(entry, Group):
            switch.takes_groups, status.groups_refused_at = False, self._fabric.now
            self._topology.out_of_groups.add(switch.dpid)
            self._topology.stale = True
            text = f"refused a group ({reason}): trees avoid branching there, or copy by an action list"
            self._journal.warn("group-refused", switch.dpid, f"{self._title(switch)} {text}")
        elif isinstance(entry, Meter):
            text = f"refused meter {entry.key.id} ({reason}): the stream is not held to its declared rate"
            self._journal.warn("meter-refused", switch.dpid, f"{self._title(switch)} {text}")
        elif isinstance(entry, Flow):
            switch.set_takes_flows(False)
            text = f"refused a flow ({reason}): its trees stay as they are, and new paths go around it"
            self._journal.warn("flow-refused", switch.dpid, f"{self._title(switch)} {text}")
        else:
            text = f"{self._title(switch)} refused {request} ({reason})"
            self._journal.warn("message-refused", (switch.dpid, request), text)

    def next_round(self) -> None:
        now = self._fabric.now
        for dpid, status in list(self._statuses.items()):
            switch = self._fabric.switches[dpid]
            self._end_backoffs(switch, now)
            if switch.state is State.DISCONNECTED and now >= status.lost_at + FORGET_TIME:
                self._forget(switch)

    def retry_now(self, switch: Switch) -> None:
        """End the pauses after a switch's refusals, whose cause has been removed."""
        self._end_backoffs(switch, math.inf)

    def _end_backoffs(self, switch: Switch, until: float) -> None:
        status = self._statuses[switch.dpid]
        if not switch.takes_groups and until >= status.groups_refused_at + GROUP_BACKOFF:
            switch.takes_groups = True
            self._topology.out_of_groups.discard(switch.dpid)
            self._topology.stale = True
        switch.takes_failover_groups |= until >= status.failover_refused_at + GROUP_BACKOFF
        if until >= status.refused_at + FLOW_BACKOFF:
            if not switch.takes_flows:
                switch.set_takes_flows(True)
                self._announce_opened(switch)
            if switch.refused and switch.ready:
                self._retry_refused(switch)

    def _retry_refused(self, switch: Switch) -> None:
        """Send the refused entries again. If a trap for reports is among them, hosts may have joined unheard."""
        traps = [key for key in switch.refused if isinstance(key, FlowKey) and key.priority == Priority.SIGNALS]

        def confirmed() -> None:
            if switch.ready and any(map(switch.holds, traps)):
                self._announce_missed_reports(switch.dpid)

        switch.retry_refused()
        if traps:
            switch.when_confirmed(confirmed, "repair")

    def _forget(self, switch: Switch) -> None:
        topology, dpid = self._topology, switch.dpid
        if any(dpid in link.switches for link in topology.up):
            return
        for number in sorted(topology.ports[dpid]):
            self._ports.set_port(Port(dpid, number), False)
        for feature in self._features:
            feature.switch_abandoned(switch)
        switch.abandon()
        if len(switch.wanted) == len(self._fabric.fixed_flows_of(dpid)):  # nothing refers to it any more
            del self._statuses[dpid], self._fabric.switches[dpid], topology.ports[dpid]
            topology.down = {link for link in topology.down if dpid not in link.switches}
            topology.speeds = {port: speed for port, speed in topology.speeds.items() if port.switch != dpid}
            topology.peers = {a: b for a, b in topology.peers.items() if dpid not in (a.switch, b.switch)}
            topology.not_live = {port for port in topology.not_live if port.switch != dpid}
            topology.out_of_groups.discard(dpid)
            self._fabric.closed.discard(dpid)
            topology.stale = True
            self._journal.note("switch", f"{self._title(switch)} is forgotten")
            del topology.inventory.connected[dpid]
