"""A tree in terms of ports, and its division into replicas and tunnels."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from obsta_ryu.forwarding.rules import Port


class Hop(NamedTuple):
    """A link in the direction of travel."""

    out: Port
    into: Port


@dataclass(frozen=True, slots=True)
class Route:
    """A tree in ports. `uplinks` has the hop into each switch but the root. Every leaf is a key of `receivers`."""

    ingress: Port
    uplinks: Mapping[int, Hop]
    receivers: Mapping[int, tuple[int, ...]]

    def receiver_ports(self) -> set[Port]:
        return {Port(switch, number) for switch, numbers in self.receivers.items() for number in numbers}

    def serves(self, port: Port) -> bool:
        return port.number in self.receivers.get(port.switch, ())

    def path_to(self, switch: int) -> list[Hop]:
        """The hops between a switch and the root, last hop first."""
        path = []
        while hop := self.uplinks.get(switch):
            path.append(hop)
            switch = hop.out.switch
        return path

    def with_receivers(self, receivers: Mapping[int, tuple[int, ...]]) -> "Route":
        """The part of this route that these receivers need."""
        uplinks = {hop.into.switch: hop for switch in receivers for hop in self.path_to(switch)}
        return Route(self.ingress, uplinks, receivers)


def by_switch(ports: Iterable[Port]) -> dict[int, tuple[int, ...]]:
    """Group port numbers by their switch, as a route's `receivers` are."""
    numbers: dict[int, tuple[int, ...]] = {}
    for switch, number in ports:
        numbers[switch] = (*numbers[switch], number) if switch in numbers else (number,)
    return numbers


class Tunnel(NamedTuple):
    """The path from one replica to the next: out of `port`, then out of each `transit` port, to the `far` switch."""

    port: int
    transit: tuple[Port, ...]
    far: int

    def ports(self, near: int) -> tuple[Port, ...]:
        """All its output ports. `near` is the switch at which it starts."""
        return (Port(near, self.port), *self.transit)


def tunnel_along(hops: Sequence[Hop]) -> Tunnel:
    return Tunnel(hops[0].out.number, tuple([hop.out for hop in hops[1:]]), hops[-1].into.switch)


def find_tunnels(route: Route) -> dict[int, tuple[Tunnel, ...]]:
    """The onward tunnels of each switch that needs a replica, a parent before its children."""
    return divide(route.uplinks.values(), [route.ingress.switch], route.receivers)


def divide(
    hops: Iterable[Hop], tops: list[int], receivers: Container[int], limits: Container[int] = ()
) -> dict[int, tuple[Tunnel, ...]]:
    """Find the tunnels of part of a route, from the replicas `tops` down to the replicas `limits`."""
    onward: defaultdict[int, list[Hop]] = defaultdict(list)
    for hop in hops:
        onward[hop.out.switch].append(hop)
    tunnels: dict[int, tuple[Tunnel, ...]] = {}
    replicas = list(tops)
    for switch in replicas:
        found = []
        for first in sorted(onward[switch]):
            far, transit = first.into.switch, []
            while len(following := onward[far]) == 1 and far not in receivers:
                transit.append(following[0].out)
                far = following[0].into.switch
            found.append(Tunnel(first.out.number, tuple(transit), far))
            if far not in limits:
                replicas.append(far)
        tunnels[switch] = tuple(found)
    return tunnels
