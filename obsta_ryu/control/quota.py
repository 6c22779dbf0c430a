"""Limits on what one port, and the whole network, may make the controller hold."""

from collections import Counter

from obsta_ryu.control.settings import Settings
from obsta_ryu.forwarding.rules import Port


class Quota:
    """Counts one kind of thing by port, against the two settings that limit it."""

    def __init__(self, per_port: str, in_network: str) -> None:
        self._names = per_port, in_network
        self._counts: Counter[Port] = Counter()

    def __contains__(self, port: Port) -> bool:
        return port in self._counts

    def add(self, port: Port) -> None:
        self._counts[port] += 1

    def remove(self, port: Port) -> None:
        self._counts[port] -= 1
        if not self._counts[port]:
            del self._counts[port]

    def why_full(self, settings: Settings, port: Port, in_network: int) -> str | None:
        """Returns why a port may not have one more, or None. `in_network` is how many there are in all."""
        for name, count in zip(self._names, (self._counts[port], in_network), strict=True):
            if count >= (limit := getattr(settings, name)):
                return f"{name} ({limit}) is reached"
        return None
