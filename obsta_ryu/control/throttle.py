"""Keep one port's packet-ins from using up the controller."""

from obsta_ryu.control.atlas import Atlas
from obsta_ryu.control.journal import Journal
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import Trap, block_flow
from obsta_ryu.forwarding.rules import Port

BLOCK_TIME = 2.0  # seconds


class Throttle:
    """A token bucket per port and kind of frame. Past it, the switch itself drops that kind for a while."""

    def __init__(self, fabric: Fabric, atlas: Atlas, journal: Journal, rate: int) -> None:
        self._fabric = fabric
        self._atlas = atlas
        self._journal = journal
        self._rate = rate
        self._full_at: dict[tuple[Port, Trap], float] = {}  # when each bucket will have filled again
        self._blocked: dict[tuple[Port, Trap], float] = {}

    def admit(self, port: Port, trap: Trap, share: float = 1.0) -> bool:
        """`share` is how much of a packet this one counts as."""
        key, now = (port, trap), self._fabric.now
        if key not in self._blocked:
            full_at = max(self._full_at.get(key, now), now)
            if full_at - now < 1:
                self._full_at[key] = full_at + share / self._rate
                return True
            self._blocked[key] = now + BLOCK_TIME
            self._fabric.switches[port.switch].put(block_flow(trap, port.number), "limit")
        text = (
            f"{self._atlas.port_title(port)} sends more than packet_in_rate ({self._rate} a second):"
            f" its {trap.name} packets are kept from the controller for {BLOCK_TIME:g} s"
        )
        self._journal.warn("throttled", key, text)
        return False

    def next_round(self) -> list[Port]:
        """Returns the ports whose reports are heard again."""
        now = self._fabric.now
        self._full_at = {key: full_at for key, full_at in self._full_at.items() if full_at > now}
        released = [key for key, until in self._blocked.items() if until <= now]
        for port, trap in released:
            del self._blocked[port, trap]
            self._fabric.switches[port.switch].remove(block_flow(trap, port.number).key, "limit")
        return [port for port, trap in released if trap is Trap.IGMP]
