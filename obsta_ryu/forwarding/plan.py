"""Which replicas of a tree may be edited in place, and which must be built anew.

A packet may meet the old version of one replica and the new version of the next. That is harmless while both
versions of every kept replica serve the same staying receivers: any mix then reaches each of them once.
"""

from collections.abc import Mapping
from typing import NamedTuple

from obsta_ryu.forwarding.route import Route, Tunnel, find_tunnels


class Plan(NamedTuple):
    route: Route
    tunnels: dict[int, tuple[Tunnel, ...]]
    kept: set[int]  # switches whose replica keeps its id
    changed: list[int]  # switches whose replica is new or edited, children first
    reroutes: bool  # whether a staying receiver's path changes


def make_plan(old: Route, old_tunnels: Mapping[int, tuple[Tunnel, ...]], new: Route) -> Plan:
    """`old_tunnels` is `find_tunnels(old)`, or empty when nothing is installed."""
    tunnels = find_tunnels(new)
    before, after = old.receivers, new.receivers
    staying = [s for s, ports in after.items() if ports == before.get(s) or set(ports) & set(before.get(s, ()))]
    unmoved = _unmoved(old, new, tunnels)
    # Edits only on an unchanged path from the root: two replicas that swapped places could loop.
    editable = unmoved & old_tunnels.keys()
    if reroutes := not unmoved.issuperset(staying):  # otherwise each of those serves the same stayers as before
        bits = {switch: 1 << position for position, switch in enumerate(staying)}
        served_before, served = _served(old_tunnels, bits), _served(tunnels, bits)
        editable = {switch for switch in editable if served_before[switch] == served[switch]}
    kept: set[int] = set()
    untouched: set[int] = set()  # the whole subtree stays as it is
    changed = []
    for switch, onward in reversed(tunnels.items()):
        children = [tunnel.far for tunnel in onward]
        same_outputs = (
            onward == old_tunnels.get(switch) and after.get(switch) == before.get(switch) and kept.issuperset(children)
        )
        if same_outputs and untouched.issuperset(children):
            # It may move as a whole, but must be reached by the same port: a later edit could otherwise send
            # a packet that is still on the old path out of its ingress port, which a switch drops.
            if old.uplinks.get(switch) == new.uplinks.get(switch):
                kept.add(switch)
                untouched.add(switch)
        elif switch in editable:
            kept.add(switch)
        if not (same_outputs and switch in kept):
            changed.append(switch)
    return Plan(new, tunnels, kept, changed, reroutes)


def _served(tunnels: Mapping[int, tuple[Tunnel, ...]], staying: Mapping[int, int]) -> dict[int, int]:
    """For each replica, the staying receivers beneath it, as a bit set."""
    served: dict[int, int] = {}
    for switch, onward in reversed(list(tunnels.items())):
        bits = staying.get(switch, 0)
        for tunnel in onward:
            bits |= served[tunnel.far]
        served[switch] = bits
    return served


def _unmoved(old: Route, new: Route, tunnels: Mapping[int, tuple[Tunnel, ...]]) -> set[int]:
    """The replicas of the new route whose switch has the same path from the root in both."""
    moved = {switch for switch, hop in new.uplinks.items() if old.uplinks.get(switch) != hop}
    if moved.isdisjoint(old.uplinks):  # they are all newcomers, with only newcomers beneath them
        return tunnels.keys() - moved
    unmoved = {new.ingress.switch}
    for switch, onward in tunnels.items():
        if switch in unmoved:
            for tunnel in onward:
                if tunnel.far not in moved and moved.isdisjoint([port.switch for port in tunnel.transit]):
                    unmoved.add(tunnel.far)
    return unmoved
