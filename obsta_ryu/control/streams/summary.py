"""The log's line for a change of a tree."""

from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.route import Route
from obsta_ryu.forwarding.rules import Port

PORTS_NAMED = 6


def summarise(
    stream: Stream, before: Route, reason: str, switches_changed: int, complete: bool, inventory: Inventory
) -> str:
    route = stream.tree.route
    old, new = before.receivers, route.receivers
    joins, leaves = [], []
    for switch in sorted(dict(old.items() ^ new.items())):
        had, has = old.get(switch, ()), new.get(switch, ())
        joins += ["+" + inventory.short_port_title(Port(switch, number)) for number in has if number not in had]
        leaves += ["-" + inventory.short_port_title(Port(switch, number)) for number in had if number not in has]
    changes = joins + leaves
    if len(changes) > PORTS_NAMED:
        changes[PORTS_NAMED - 1 :] = [f"and {len(changes) - PORTS_NAMED + 1} more"]
    title = " ".join([str(stream.channel), reason, *changes])
    if not new:
        return f"{title}: no receivers, dropped at {inventory.port_title(stream.ingress)}"
    text = (
        f"{title}: receivers {sum(map(len, new.values()))}, links {len(route.uplinks)},"
        f" branch nodes {len(stream.tree.branch_nodes())}, switches changed {switches_changed}"
    )
    if complete and stream.slot:
        text += f", tree cost {stream.slot.costs.tree:.4g}, rerouting cost {stream.slot.costs.reroute:.4g}"
    return text
