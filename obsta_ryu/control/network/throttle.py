"""Keep one port's packet-ins from using up the controller."""

from functools import partial

from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.forwarding import pipeline, tags
from obsta_ryu.forwarding.pipeline import COPIES, Trap
from obsta_ryu.forwarding.rules import Flow, Port

BLOCK_TIME = 2.0  # seconds


class Throttle(Feature):
    """Keeps a token bucket per port and kind of frame. Past it, the switch itself drops that kind for a while."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._rate = self._settings.packet_in_rate
        self._full_at: dict[tuple[Port, Trap], float] = {}  # when each bucket will have filled again
        self._blocked: dict[tuple[Port, Trap], float] = {}

    def admit(self, arrival: Arrival, share: float) -> bool:
        """Charge a frame to its bucket as `share` packets. Returns whether it is within the rate."""
        port, trap = arrival.port, arrival.trap
        if trap in COPIES or arrival.sample or arrival.probe_on_link:
            return True  # we have asked for these
        key, now = (port, trap), self._fabric.now
        if key not in self._blocked:
            full_at = max(self._full_at.get(key, now), now)
            if full_at - now < 1:
                self._full_at[key] = full_at + share / self._rate
                return True
            self._blocked[key] = now + BLOCK_TIME
            self._fabric.switches[port.switch].replace((), self._block_flows(port, trap), "limit")
        text = (
            f"{self._topology.inventory.port_title(port)} sends more than packet_in_rate ({self._rate} a second):"
            f" its {trap.name} packets are kept from the controller for {BLOCK_TIME:g} s"
        )
        self._journal.warn("throttled", key, text)
        return False

    def _block_flows(self, port: Port, trap: Trap) -> list[Flow]:
        layout = self._fabric.layout
        if trap is Trap.WRONG_TAG:
            return tags.block_flows(layout, port, self._topology.port_config.vlans_of(port))
        return [flow for member in layout.members(port) for flow in pipeline.block_flows(layout, trap, member)]

    def blocks(self, port: Port, trap: Trap) -> bool:
        return (port, trap) in self._blocked

    def next_round(self) -> None:
        now = self._fabric.now
        self._full_at = {key: full_at for key, full_at in self._full_at.items() if full_at > now}
        released = [key for key, until in self._blocked.items() if until <= now]
        for port, trap in released:
            del self._blocked[port, trap]
            self._fabric.switches[port.switch].replace(self._block_flows(port, trap), (), "limit")
            if trap is Trap.IGMP:
                self._fabric.switches[port.switch].when_confirmed(partial(self._heard_again, port), "limit")

    def _heard_again(self, port: Port) -> None:
        """Announce missed reports. That waits until the block is gone, or it could drop the answers to our query."""
        for feature in self._features if self._topology.is_host_port(port) else ():
            feature.reports_missed(port)
