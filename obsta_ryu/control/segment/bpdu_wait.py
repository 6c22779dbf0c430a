"""Give a neighbour's spanning tree protocol the time to block a second uplink, before tagged frames can use it.

A port's loop test proves nothing for a VLAN that is not in use. A neighbour that is plugged in starts with its port
blocked, and hears its own BPDUs in time. One that was there before us has heard none, and forwards on every uplink.
"""

from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.control.feature import Context, Feature, PortChange
from obsta_ryu.control.segment.host_ports import HostPorts
from obsta_ryu.control.segment.port_states import LISTENING
from obsta_ryu.forwarding.rules import Port, PortCounters
from obsta_ryu.forwarding.switch import Switch

WAIT = 2.5  # seconds; a bridge sends a BPDU every 2 s


class BpduWait(Feature):
    """Says which forwarding ports may flood only untagged frames: those that were up, and not silent, before us."""

    follows = ("HostPorts",)  # whose states it reads

    def __init__(self, context: Context, host_ports: HostPorts) -> None:
        super().__init__(context)
        self._host_ports = host_ports
        self.ports: set[Port] = set()
        self._timers: TimerQueue[Port] = TimerQueue()
        self._changed_switches: set[int] = set()

    @property
    def settled(self) -> bool:
        return not any(map(self._host_ports.is_forwarding, self.ports))

    def take_changed_switches(self) -> set[int]:
        """Returns the switches on which a wait has ended, since the last call."""
        changed, self._changed_switches = self._changed_switches, set()
        return changed

    def switch_ready(self, switch: Switch) -> None:
        def listening() -> list[Port]:
            return [p for p in self._topology.host_ports(switch.dpid) if self._host_ports.state(p) is LISTENING]

        def read(counters: dict[int, PortCounters] | None) -> None:
            heard = {number for number, each in (counters or {}).items() if each.received}
            self.ports.update(port for port in listening() if heard.intersection(layout.members(port)))

        layout = self._fabric.layout
        if layout.bpdus and layout.vlans and listening():
            switch.read_counters(read)

    def port_changed(self, change: PortChange) -> None:
        self.ports.discard(change.port)
        self._timers.discard(change.port)

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        if forwarding and port in self.ports:
            self._timers.set(port, self._fabric.now + WAIT)

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def advance(self) -> None:
        while port := self._timers.pop_due(self._fabric.now):
            self.ports.discard(port)
            self._changed_switches.add(port.switch)
