"""Put back the rules that somebody else has removed or changed, and say who that may be."""

import math

from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.network.connections import Connections
from obsta_ryu.control.network.discovery import Discovery
from obsta_ryu.forwarding.rules import Entry, Flow, FlowKey, Key, Port
from obsta_ryu.forwarding.switch import Damage, Switch

PAUSE = 0.5  # seconds between two audits of one switch, which also slows a fight with another controller
ENTRIES_PER_SECOND = 50  # in routine audits, so that a controller at rest stays so
BUSY_CHANGES, BUSY_ENTRIES_PER_SECOND = 20, 10  # after a round with so many changes of trees, which would have to wait
SECOND_CONTROLLER_MEMORY = 60.0  # seconds


class Audit(Feature):
    """Compares each switch's tables with what they should hold: in turn, and soon after it reports a flow's removal.

    The report alone proves nothing. Open vSwitch sends it late, so it may be of a flow that we have since put back.
    """

    def __init__(self, context: Context, connections: Connections, discovery: Discovery) -> None:
        super().__init__(context)
        self._connections = connections
        self._discovery = discovery
        self._urgent: TimerQueue[int] = TimerQueue()
        self._doubtful: dict[int, set[Key]] = {}  # reported as removed, or missing from the last audit
        self._audited_at: dict[int, float] = {}  # oldest first
        self._resting_until = 0.0
        self._changes = 0
        self._second_controller_seen_at = -math.inf
        self._foreign_probe_ports: set[Port] = set()  # a second controller's probes came in by these in this round

    @property
    def next_deadline(self) -> float:
        return self._urgent.next_deadline

    def flow_removed(self, switch: Switch, key: FlowKey, idle: bool) -> None:
        flow = switch.wanted.get(key)
        if isinstance(flow, Flow) and not (idle and flow.idle_timeout):
            self._doubt(switch.dpid, key)

    def entry_refused(self, switch: Switch, entry: Entry) -> None:
        """Audit the switch: the group or meter that the entry uses or replaces may be gone, which no switch reports."""
        if not isinstance(entry, Flow) or entry.needs:
            self._audit_soon(switch.dpid)

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.probe_on_link and not (arrival.echoed or self._discovery.is_ours(arrival.frame)):
            self._foreign_probe_ports.add(arrival.port)
            self._warn_of_second_controller(
                arrival.port.switch, "link probes that we did not sign arrive over its links"
            )

    def _doubt(self, dpid: int, key: Key) -> None:
        self._doubtful.setdefault(dpid, set()).add(key)
        self._audit_soon(dpid)

    def _audit_soon(self, dpid: int) -> None:
        self._urgent.bring_forward(dpid, self._audited_at.get(dpid, -math.inf) + PAUSE)

    def _warn_of_second_controller(self, dpid: int, evidence: str) -> None:
        self._second_controller_seen_at = self._fabric.now
        title = self._topology.inventory.switch_title(dpid)
        text = f"a second obsta controller seems to be connected to switch {title}: {evidence}"
        self._journal.warn("second-controller", dpid, f"{text}. Two undo each other's work, so stop one")

    def advance(self) -> None:
        while (dpid := self._urgent.pop_due(self._fabric.now)) is not None:
            switch = self._fabric.switches.get(dpid)
            if switch is None:
                self._doubtful.pop(dpid, None)
            elif switch.auditing or not switch.ready:
                self._urgent.set(dpid, self._fabric.now + PAUSE)
            else:
                self._start(switch)

    def next_round(self) -> None:
        now, switches = self._fabric.now, self._fabric.switches
        for port in sorted(self._foreign_probe_ports & self._topology.link_at.keys()):
            self._discovery.say_hello(port)  # it has adopted our rules, and has no other way to learn of us
        self._foreign_probe_ports.clear()
        known = {dpid: time for dpid, time in self._audited_at.items() if dpid in switches}
        self._audited_at = known | {dpid: now - PAUSE for dpid in switches if dpid not in known}
        self._resting_until = max(self._resting_until, now - 1)
        before, self._changes = self._changes, self._journal.updates.total()
        rate = BUSY_ENTRIES_PER_SECOND if self._changes - before >= BUSY_CHANGES else ENTRIES_PER_SECOND
        for dpid, time in list(self._audited_at.items()):
            if now < max(time + self._settings.audit_interval, self._resting_until):
                break
            if (switch := switches[dpid]).ready and not switch.auditing:
                self._resting_until += len(switch.wanted) / rate
                self._start(switch)

    def _start(self, switch: Switch) -> None:
        self._audited_at.pop(switch.dpid, None)
        self._audited_at[switch.dpid] = self._fabric.now
        self._urgent.discard(switch.dpid)
        doubtful = self._doubtful.pop(switch.dpid, set())
        switch.audit(lambda damage: self._repair(switch, damage, doubtful))

    def _repair(self, switch: Switch, damage: Damage | None, doubtful: set[Key]) -> None:
        if damage is None:  # a switch that cannot be read is taken at its word
            switch.restore(doubtful & switch.wanted.keys() if switch.ready else ())
            return
        missing = []
        for key in damage.missing:
            entry = switch.wanted[key]
            if isinstance(entry, Flow) and entry.idle_timeout and key not in doubtful:
                self._doubt(switch.dpid, key)  # it may just have timed out, with the report still on its way
            else:
                missing.append(key)
        switch.restore(missing + damage.altered)
        if not all(isinstance(key, FlowKey) for key in missing):
            self._connections.retry_now(switch)
        switch.remove_all(damage.foreign, "repair")
        counts = {"removed": len(missing), "changed": len(damage.altered), "added": len(damage.foreign)}
        if not (found := ", ".join(f"{count} {what}" for what, count in counts.items() if count)):
            return
        with_our_cookie = any(isinstance(key, FlowKey) for key in damage.foreign)
        if with_our_cookie or self._fabric.now < self._second_controller_seen_at + SECOND_CONTROLLER_MEMORY:
            self._warn_of_second_controller(switch.dpid, f"rules with our cookie are not as we wrote them ({found})")
        else:
            title = self._topology.inventory.switch_title(switch.dpid)
            text = f"another app or a command such as ovs-ofctl has altered our rules on switch {title} ({found})"
            self._journal.warn("rules-removed", switch.dpid, f"{text}: they are put right")
