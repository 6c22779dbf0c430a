"""What still uses a drained link or switch."""

from collections.abc import Iterator, Set
from typing import NamedTuple

from obsta_ryu.control.controller import Controller
from obsta_ryu.control.streams.states import OBSTRUCTED, SETTLED
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.control.topology import Link

NO_OTHER_WAY = "there is no other way"


class Remainder(NamedTuple):
    what: str
    why: str | None  # it cannot be moved. None while it is being moved


def remainders(controller: Controller, switches: tuple[int, ...]) -> list[Remainder]:
    """`switches` is one switch, or the ends of a link."""
    if controller.recovery.active or controller.topology.stale:
        return [Remainder("whatever the controller is still taking over", None)]
    dpid = switches[0] if len(switches) == 1 else None
    links = {link for link in controller.topology.up if dpid in link.switches or link.switches == switches}
    found = [_of_stream(controller, stream, links, dpid) for stream in controller.sources]
    return [*sorted(filter(None, found), key=lambda each: each.what), *_of_segment(controller, links, dpid)]


def _of_stream(controller: Controller, stream: Stream, links: Set[Link], dpid: int | None) -> Remainder | None:
    routes, title = [*stream.tree.routes(), *([stream.update.plan.route] if stream.update else [])], str(stream.channel)
    if not (crossed := links & {Link.between(*hop) for route in routes for hop in route.uplinks.values()}):
        local = stream.ingress.switch == dpid and dpid in stream.tree.route.receivers
        return Remainder(title, "its source is on this switch") if local else None
    if stream.state not in (SETTLED, OBSTRUCTED):
        return Remainder(title, None)
    if any(link.switches not in controller.topology.hops for link in crossed):
        if closed := ", ".join(map(controller.topology.inventory.switch_title, sorted(controller.fabric.closed))):
            return Remainder(title, f"the move has to wait until {closed} takes rules")
        return Remainder(title, None if stream.settled else "the move would cut off a receiver")
    if stream.ingress.switch == dpid:
        return Remainder(title, "its source is on this switch")
    return Remainder(title, "it has a receiver on this switch" if dpid in stream.tree.route.receivers else NO_OTHER_WAY)


def _of_segment(controller: Controller, links: Set[Link], dpid: int | None) -> Iterator[Remainder]:
    """A switch stays on the flood tree as a leaf, and is still sent unicast for its own hosts."""
    if len(links & controller.flood.tree) > (dpid is not None):
        yield Remainder("the flood", NO_OTHER_WAY if controller.flood.settled else None)
    elif not controller.flood.settled:
        yield Remainder("the flood", None)
    entrances = {end for link in links for end in link if end.switch != dpid}
    own = {host.name for host in controller.hosts.by_mac.values() if host.port.switch == dpid}
    if crossing := controller.paths.leaving_by(entrances) - own:
        yield Remainder(f"unicast to {_hosts(len(crossing))}", NO_OTHER_WAY if controller.paths.settled else None)
    if own:
        yield Remainder(f"unicast to {_hosts(len(own))}", "the switch has hosts of its own")


def _hosts(count: int) -> str:
    return f"{count} host{'s' * (count != 1)}"
