"""Keep track of the VLANs in use, and refuse the frames that belong to none that may be.

A VLAN comes into use with the first of its frames that reaches the controller, and is then queried on all ports.
The VLANs of access ports are always in use.
"""

from dataclasses import dataclass

from obsta_ryu.base.vlans import LAST_VLAN, TAG_SIZE, vlan_of, vlan_title
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.quota import Quota
from obsta_ryu.forwarding import pipeline, tags
from obsta_ryu.forwarding.pipeline import COPIES, Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.snapshot import SwitchSnapshot
from obsta_ryu.forwarding.switch import Switch


@dataclass(slots=True)
class _Use:
    heard_at: float
    port: Port | None = None  # the one that it counts against, whose switch has a note of it for the next controller


class Vlans(Feature):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._of_access_ports = set(self._fabric.layout.access.values())
        self.in_use = {vlan: _Use(0.0) for vlan in sorted(self._of_access_ports)}
        self._publish()
        self.refusals: dict[Port, tuple[int, str]] = {}  # each port's latest, so that a path walk can say why
        self._quota = Quota("max_vlans_per_port", "max_vlans")
        self._barring: set[Port] = set()

    def admit(self, arrival: Arrival) -> bool:
        """Whether a frame is in a VLAN that its port may use, which is then in use. Other frames are counted."""
        port, vlan, trap = arrival.port, arrival.vlan, arrival.trap
        if not arrival.tag and (trap in (Trap.PROBE, Trap.BPDU) or not self._topology.port_config.limits_vlans):
            return True
        if trap is Trap.PROBE:
            return arrival.loop_probe or self._refuse(
                "forged-probe", arrival, "they are link probes, and ours have no tag"
            )
        if len(arrival.tag) > TAG_SIZE:
            return self._refuse("stacked-tags", arrival, "they have stacked tags, which are not supported")
        if arrival.link and vlan <= LAST_VLAN:
            return trap is not Trap.WRONG_TAG
        if not (objection := self._objection(arrival)):
            self._use(port, vlan)
        # Copies count against no rate, so the feature that has asked for them must see them, to say when to stop.
        return not objection or trap in COPIES or self._refuse("vlan-refused", arrival, objection)

    def _objection(self, arrival: Arrival) -> str | None:
        port, vlan, config = arrival.port, arrival.vlan, self._topology.port_config
        if vlan > LAST_VLAN:
            return "that id is reserved"
        if not config.allows(port, vlan):
            access = f"it is an access port of VLAN {config.access[port]}, and " if port in config.access else ""
            return f"{access}port_vlans does not allow it there"
        tagged_by_rule = arrival.trap in (*COPIES, Trap.UNKNOWN_UNICAST) or arrival.sample
        if config.access.get(port) == vlan_of(arrival.wire_tag) and not tagged_by_rule:
            return "it is an access port of that VLAN, whose frames must have no tag there"
        if not vlan or vlan in self.in_use:
            return None
        return self._quota.why_full(self._settings, port, len(self.in_use))

    def _refuse(self, kind: str, arrival: Arrival, why: str) -> bool:
        port, vlan = arrival.port, arrival.vlan
        text = f"frames in {vlan_title(vlan)} from {self._topology.inventory.port_title(port)} are dropped: {why}"
        self.refusals[port] = vlan, text
        self._journal.warn(kind, port, text)
        return False

    def _use(self, port: Port, vlan: int) -> None:
        if not vlan:
            return
        if (use := self.in_use.get(vlan)) is None:
            use = self.in_use[vlan] = _Use(self._fabric.now)
            self._announce(vlan, f"is in use, first at {self._topology.inventory.port_title(port)}")
        use.heard_at = self._fabric.now
        if use.port is None:
            use.port = port
            self._quota.add(port)
            note = pipeline.vlan_flow(self._fabric.layout, port.number, vlan)
            self._fabric.switches[port.switch].ensure(note, "vlan")

    def _release(self, vlan: int, use: _Use) -> None:
        if port := use.port:
            use.port = None
            self._quota.remove(port)
            note = pipeline.vlan_flow(self._fabric.layout, port.number, vlan)
            self._fabric.switches[port.switch].remove(note.key, "vlan")

    def _publish(self) -> None:
        self._topology.vlans = dict.fromkeys([0, *self.in_use]).keys()

    def _announce(self, vlan: int, text: str) -> None:
        self._journal.note("vlan", f"{vlan_title(vlan)} {text}")
        self._publish()
        for feature in self._features:
            feature.vlan_changed(vlan, vlan in self.in_use)

    def rules_found(self, switch: Switch, found: SwitchSnapshot) -> None:
        """Take the earlier run's VLANs into use. The quotas do not apply to them."""
        for number, vlan in found.vlans if self._settings.igmp.vlans else ():
            if self._topology.port_config.allows(port := Port(switch.dpid, number), vlan):
                self._use(port, vlan)

    def port_changed(self, change: PortChange) -> None:
        if change.before is PortKind.HOST:
            self.refusals.pop(change.port, None)
            for vlan, use in self.in_use.items() if change.port in self._quota else ():
                if use.port == change.port:
                    self._release(vlan, use)

    def forwarding_changed(self, port: Port, forwarding: bool) -> None:
        """Bar the VLANs that a port may not use: before it forwards, and until after it has ceased to."""
        if not (flows := tags.barring_flows(self._fabric.layout, port, self._topology.port_config.vlans_of(port))):
            return
        switch = self._fabric.switches[port.switch]

        def blocked() -> None:
            if port not in self._barring:
                switch.replace([flow for flow in flows if flow.key in switch.wanted], (), "vlan")

        if forwarding:
            self._barring.add(port)
            switch.replace((), flows, "vlan")
            switch.fence("vlan")
        else:
            self._barring.discard(port)
            switch.when_confirmed(blocked, "vlan")

    def needs_vlan(self, vlan: int) -> bool:
        return vlan in self._of_access_ports

    def next_round(self) -> None:
        now, silence = self._fabric.now, self._settings.igmp.membership_interval
        for vlan, use in [(vlan, use) for vlan, use in self.in_use.items() if now > use.heard_at + silence]:
            if any(feature.needs_vlan(vlan) for feature in self._features):
                use.heard_at = now
            else:
                self._release(vlan, self.in_use.pop(vlan))
                self._announce(vlan, "is no longer in use")
