"""What still uses a drained link or switch."""

from collections.abc import Iterator, Set
from typing import NamedTuple

from obsta_ryu.control.controller import Controller
from obsta_ryu.control.streams.states import OBSTRUCTED, SETTLED
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link

NO_OTHER_WAY = "there is no other way"


class RemainingUse(NamedTuple):
    what: str
    why: str | None  # why it cannot be moved, or None while it is being moved


def remaining_uses(controller: Controller, switches: tuple[int, ...]) -> list[RemainingUse]:
    """List the traffic that still uses a switch or a link. `switches` is the one switch, or the link's ends."""
    if controller.recovery.active or controller.topology.stale:
        return [RemainingUse("whatever the controller is still taking over", None)]
    dpid = switches[0] if len(switches) == 1 else None
    links = {link for link in controller.topology.up if dpid in link.switches or link.switches == switches}
    found = [_of_stream(controller, stream, links, dpid) for stream in controller.sources]
    return [*sorted(filter(None, found), key=lambda each: each.what), *_of_segment(controller, links, dpid)]


def _of_stream(controller: Controller, stream: Stream, links: Set[Link], dpid: int | None) -> RemainingUse | None:
    routes, title = [*stream.tree.routes(), *([stream.update.plan.route] if stream.update else [])], str(stream.channel)
    if not (crossed := links & {Link.between(*hop) for route in routes for hop in route.uplinks.values()}):
        local = stream.ingress.switch == dpid and dpid in stream.tree.route.receivers
        return RemainingUse(title, "its source is on this switch") if local else None
    if stream.state not in (SETTLED, OBSTRUCTED):
        return RemainingUse(title, None)
    if any(link.switches not in controller.topology.hops for link in crossed):
        if closed := ", ".join(map(controller.topology.inventory.switch_title, sorted(controller.fabric.closed))):
            return RemainingUse(title, f"the move has to wait until {closed} takes rules")
        return RemainingUse(title, None if stream.settled else "the move would cut off a receiver")
    if stream.ingress.switch == dpid:
        return RemainingUse(title, "its source is on this switch")
    return RemainingUse(
        title, "it has a receiver on this switch" if dpid in stream.tree.route.receivers else NO_OTHER_WAY
    )


def _of_segment(controller: Controller, links: Set[Link], dpid: int | None) -> Iterator[RemainingUse]:
    """Yield the uses by the flood and unicast. A switch stays a leaf of the flood tree, and keeps its own hosts."""
    if len(links & controller.flood.tree) > (dpid is not None):
        yield RemainingUse("the flood", NO_OTHER_WAY if controller.flood.settled else None)
    elif not controller.flood.settled:
        yield RemainingUse("the flood", None)
    entrances = {end for link in links for end in link if end.switch != dpid}
    own = {host.name for host in controller.hosts.by_mac.values() if host.port.switch == dpid}
    if crossing := controller.paths.leaving_by(entrances) - own:
        yield RemainingUse(f"unicast to {_hosts(len(crossing))}", NO_OTHER_WAY if controller.paths.settled else None)
    if own:
        yield RemainingUse(f"unicast to {_hosts(len(own))}", "the switch has hosts of its own")


def _hosts(count: int) -> str:
    return f"{count} host{'s' * (count != 1)}"
