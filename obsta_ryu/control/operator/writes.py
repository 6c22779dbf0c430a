"""What an operator may change in a running controller. None of it outlasts a restart."""

from obsta_ryu.control.controller import Controller
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port

MAX_WEIGHT = 1e12


def add_static_join(controller: Controller, port: Port, group: str, source: str | None = None) -> None:
    _check_switch(controller, port.switch)
    controller.settings.check_join(port.number, group, source)
    if port in controller.topology.link_at:
        raise InputError(f"{controller.topology.atlas.port_title(port)} is a link, not a host port")
    controller.membership.add_static(port, group, source)
    _note(controller, f"static join of {controller.topology.atlas.port_title(port)} to {group} added", group)


def remove_static_join(controller: Controller, port: Port, group: str, source: str | None = None) -> None:
    if not controller.membership.remove_static(port, group, source):
        raise InputError(f"{controller.topology.atlas.port_title(port)} has no such static join")
    _note(controller, f"static join of {controller.topology.atlas.port_title(port)} to {group} removed", group)


def set_weight(controller: Controller, one: int, other: int, weight: float | None) -> None:
    """Weigh the links between two switches. None gives them back their own weight."""
    pair, title = _pair(controller, one, other)
    if weight is None:
        controller.topology.weights.pop(pair, None)
    elif 0 <= weight <= MAX_WEIGHT:
        controller.topology.weights[pair] = weight
    else:
        raise InputError(f"a weight must be from 0 to {MAX_WEIGHT:g}, not {weight}")
    _note(controller, f"{title} weighs {'what it did at first' if weight is None else f'{weight:g}'}")


def drain_link(controller: Controller, one: int, other: int, drained: bool = True) -> None:
    """Move every tree off the links between two switches, unless there is no other way."""
    pair, title = _pair(controller, one, other)
    links = controller.topology.drained_links
    (links.add if drained else links.discard)(pair)
    _note(controller, f"{title} is {'drained' if drained else 'back in service'}")


def drain_switch(controller: Controller, dpid: int, drained: bool = True) -> None:
    """Move every tree off a switch, except for its own hosts and those that only it can reach."""
    _check_switch(controller, dpid)
    switches = controller.topology.drained_switches
    (switches.add if drained else switches.discard)(dpid)
    title = controller.topology.atlas.switch_title(dpid)
    _note(controller, f"switch {title} is {'drained' if drained else 'back in service'}")


def _check_switch(controller: Controller, dpid: int) -> None:
    if dpid not in controller.fabric.switches:
        raise InputError(f"switch {controller.topology.atlas.switch_title(dpid)} has never connected")


def _pair(controller: Controller, one: int, other: int) -> tuple[tuple[int, int], str]:
    topology, pair = controller.topology, (min(one, other), max(one, other))
    between = "between {} and {}".format(*map(topology.atlas.switch_title, pair))
    if not any(link.switches == pair for link in topology.up | topology.down):
        raise InputError(f"there is no link {between}")
    return pair, f"the link {between}"


def _note(controller: Controller, text: str, group: str | None = None) -> None:
    controller.topology.stale = True
    controller.journal.note("operator", text, group)
