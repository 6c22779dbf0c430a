"""Which host ports lead to each other, and in which VLANs."""

import zlib
from collections.abc import Set
from typing import NamedTuple

from obsta_ryu.control.feature import Context
from obsta_ryu.forwarding import segment
from obsta_ryu.forwarding.addresses import HELD, HELD_FOR, ID_MASK
from obsta_ryu.forwarding.rules import Flow, Port
from obsta_ryu.forwarding.snapshot import SwitchSnapshot

HOLD_TIME = 300.0  # seconds for which a port stays blocked for a loop that our probes do not cross


class _Hold(NamedTuple):
    other: Port
    vlan: int
    until: float


class Loops:
    """Keeps `Topology.loops`, from what each port's last test has found and from the storms that were seen."""

    def __init__(self, context: Context) -> None:
        self._topology, self._fabric, self._features = context.topology, context.fabric, context.features
        self._crossings: dict[Port, Set[tuple[Port, int]]] = {}  # where a port's probes have arrived
        self._holds: dict[Port, _Hold] = {}
        self._markers: set[tuple[int, Flow]] = set()  # of the holds, each with its switch
        self._inherited: dict[int, Port] = {}  # an earlier run's markers whose pairs are not whole yet, by address

    def inherit(self, dpid: int, found: SwitchSnapshot) -> None:
        """Hold the ports that an earlier run has held, once the markers on both ports are found."""
        for number, address, vlan in found.loops:
            self._inherited[address] = Port(dpid, number)
            pair = HELD | address & ID_MASK, HELD_FOR | address & ID_MASK
            if all(each in self._inherited for each in pair):
                port, other = map(self._inherited.pop, pair)
                self.hold(port, other, vlan)

    def tested(self, port: Port, crossings: Set[tuple[Port, int]], in_all_vlans: bool) -> None:
        """Note where a test's probes have arrived. A hold ends once they can tell, or when its time is up."""
        hold = self._holds.get(port)
        if ends := hold is not None and bool(crossings or self._fabric.now >= hold.until):
            del self._holds[port]
        before = self._crossings.pop(port, frozenset())
        if found := crossings if in_all_vlans else crossings | before:
            self._crossings[port] = found
        if ends or found != before:
            self._publish()

    def hold(self, port: Port, other: Port, vlan: int) -> None:
        """Note a loop that a storm has shown."""
        self._holds[port] = _Hold(other, vlan, self._fabric.now + HOLD_TIME)
        self._publish()

    def held_for(self, port: Port) -> Port | None:
        """Returns the other port of a loop that a storm has shown."""
        return self._holds[port].other if port in self._holds else None

    def forget(self, port: Port) -> None:
        """Forget the loops of a port that is down, or is no host port."""
        if port in self._topology.loops:
            others = {near: {each for each in found if each[0] != port} for near, found in self._crossings.items()}
            self._crossings = {near: found for near, found in others.items() if found and near != port}
            self._holds = {near: hold for near, hold in self._holds.items() if port not in (near, hold.other)}
            self._publish()

    def _publish(self) -> None:
        found = [(port, other, vlan) for port, crossings in self._crossings.items() for other, vlan in crossings]
        found += [(port, other, vlan) for port, (other, vlan, _) in self._holds.items()]
        self._mark_holds()
        before, loops = self._topology.loops, dict[Port, set[tuple[Port, int]]]()
        for one, other, vlan in found:
            loops.setdefault(one, set()).add((other, vlan))
            loops.setdefault(other, set()).add((one, vlan))
        self._topology.loops = loops
        if changed := {port for port in before.keys() | loops.keys() if before.get(port) != loops.get(port)}:
            for feature in self._features:
                feature.loops_changed(changed)

    def _mark_holds(self) -> None:
        markers = set()
        for port, (other, vlan, _) in self._holds.items():
            number = zlib.crc32(b"%d %d" % port) & ID_MASK
            for (dpid, at), prefix in ((port, HELD), (other, HELD_FOR)):
                markers.add((dpid, segment.loop_marker(at, prefix | number, vlan)))
        for dpid, flow in markers ^ self._markers:
            if (dpid, flow) in markers:
                self._fabric.switches[dpid].ensure(flow, "flood")
            elif switch := self._fabric.switches.get(dpid):
                switch.remove(flow.key, "flood")
        self._markers = markers
