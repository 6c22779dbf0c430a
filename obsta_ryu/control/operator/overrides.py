"""The operator's overrides of a running controller: static joins, weights and drains.

A request is first checked, which gives its changes. Whoever asked stores them, and only then calls `apply`. The keys
and values are a stored format, which docs/reference/overrides.md describes.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from obsta_ryu.base.groups import parse_join
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.streams.static import PortJoin
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import Port, is_port

MAX_WEIGHT = 1e12
JOIN, WEIGHT, DRAIN = "join", "weight", "drain"

Changes: TypeAlias = dict[str, bool | float | None]  # by key; None withdraws an override

_KEY = re.compile(r"(drain|weight)/(\d+)(?:/(\d+))?|join/(\d+)/(\d+)/([\w.:]+)(?:/([\w.:]+))?", re.ASCII)


class Subject(NamedTuple):
    """The join, link or switch that an override is about."""

    kind: str
    switches: tuple[int, ...]  # one, or the ends of a link with the lower first
    join: PortJoin | None = None

    @classmethod
    def of_join(cls, join: PortJoin) -> "Subject":
        return cls(JOIN, (join.port.switch,), join)

    @classmethod
    def parse(cls, key: str) -> "Subject":
        if not (found := _KEY.fullmatch(key)):
            raise ValueError(key)
        kind, one, other, switch, port, group, source = found.groups()
        if kind:
            return cls(kind, tuple(sorted({int(one), int(other or one)})))
        return cls.of_join(PortJoin(Port(int(switch), int(port)), group, source))

    @property
    def key(self) -> str:
        rest = (self.join.port.number, self.join.group, self.join.source) if self.join else ()
        return "/".join(str(part) for part in (self.kind, *self.switches, *rest) if part is not None)

    def title(self, controller: Controller) -> str:
        inventory = controller.topology.inventory
        if self.join:
            port, group, source = self.join
            return f"the static join of {inventory.port_title(port)} to {group}" + (f" from {source}" if source else "")
        form = "switch {}" if len(self.switches) == 1 else "the link between {} and {}"
        return form.format(*map(inventory.switch_title, self.switches))


def _join(port: Port, group: str, source: str | None) -> PortJoin:
    return PortJoin(port, *parse_join(group, source))


def is_valid(key: str, value: object) -> bool:
    """Whether a key and a value that were read from a store are such as a check could have given."""
    try:
        subject = Subject.parse(key)
        if join := subject.join:
            fits = type(value) is bool and is_port(join.port.number) and join == _join(*join)
        elif subject.kind == WEIGHT:
            fits = len(subject.switches) == 2 and isinstance(value, float) and 0 <= value <= MAX_WEIGHT
        else:
            fits = value is True
    except (InputError, ValueError):
        return False
    return fits and subject.key == key


# Checks. An override can be withdrawn even while its switch or link is away.


def add_static_join(controller: Controller, port: Port, group: str, source: str | None = None) -> Changes:
    port = controller.topology.port_config.logical(port)
    join = PortJoin(port, *controller.settings.check_join(port.number, group, source))
    _check_known(controller, subject := Subject.of_join(join))
    if why := controller.static_joins.why_not_served(join):
        raise InputError(why)
    if port in controller.topology.link_at:
        raise InputError(f"{controller.topology.inventory.port_title(port)} is a link, not a host port")
    return {subject.key: True}


def remove_static_join(controller: Controller, port: Port, group: str, source: str | None = None) -> Changes:
    join = _join(port, group, source)
    if not controller.static_joins.has(join):
        join = join._replace(port=controller.topology.port_config.logical(port))
    if not controller.static_joins.has(join):
        raise InputError(f"{controller.topology.inventory.port_title(port)} has no such static join")
    return {Subject.of_join(join).key: False if join in controller.static_joins.configured else None}


def set_weight(controller: Controller, one: int, other: int, weight: float | None) -> Changes:
    """Weigh the links between two switches. None gives them back their own weight."""
    subject = Subject(WEIGHT, (min(one, other), max(one, other)))
    _check_known(controller, subject)
    if not (weight is None or 0 <= weight <= MAX_WEIGHT):
        raise InputError(f"a weight must be from 0 to {MAX_WEIGHT:g}, not {weight}")
    return {subject.key: None if weight is None else float(weight)}


def drain_link(controller: Controller, one: int, other: int, drained: bool = True) -> Changes:
    """Move every tree off the links between two switches, unless there is no other way."""
    subject = Subject(DRAIN, (min(one, other), max(one, other)))
    _check_known(controller, subject)
    return {subject.key: drained or None}


def drain_switch(controller: Controller, dpid: int, drained: bool = True) -> Changes:
    """Move every tree off a switch, except for its own hosts and those that only it can reach."""
    subject = Subject(DRAIN, (dpid,))
    _check_known(controller, subject)
    return {subject.key: drained or None}


def _check_known(controller: Controller, subject: Subject) -> None:
    topology = controller.topology
    if subject.key in controller.overrides:
        return
    if len(subject.switches) == 1:
        if subject.switches[0] not in controller.fabric.switches:
            raise InputError(f"switch {topology.inventory.switch_title(*subject.switches)} has never connected")
    elif not any(link.switches == subject.switches for link in topology.up | topology.down):
        one, other = map(topology.inventory.switch_title, subject.switches)
        raise InputError(f"there is no link between {one} and {other}")


# Putting them in force


def apply(controller: Controller, changes: Changes, quietly: bool = False) -> None:
    topology = controller.topology
    for key, value in changes.items():
        if controller.overrides.get(key) == value:
            continue
        subject = Subject.parse(key)
        if value is None:
            del controller.overrides[key]
        else:
            controller.overrides[key] = value
        pair = subject.switches[0], subject.switches[-1]
        if subject.join:
            controller.static_joins.override(subject.join, None if value is None else bool(value))
        elif subject.kind == WEIGHT and value is None:
            del topology.weights[pair]
        elif subject.kind == WEIGHT:
            topology.weights[pair] = value or 0.0
        elif len(subject.switches) == 2:
            (topology.drained_links.add if value else topology.drained_links.discard)(pair)
        else:
            (topology.drained_switches.add if value else topology.drained_switches.discard)(pair[0])
        topology.stale = True
        if not quietly:
            group = subject.join and subject.join.group
            controller.journal.note("operator", describe(controller, subject, value), group)


def replace_all(controller: Controller, overrides: Mapping[str, bool | float], quietly: bool = False) -> None:
    apply(controller, {**dict.fromkeys(controller.overrides), **overrides}, quietly)


def describe(controller: Controller, subject: Subject, value: bool | float | None) -> str:
    if subject.kind == WEIGHT:
        state = f"weighs {'what it did at first' if value is None else f'{value:g}'}"
    elif subject.kind == DRAIN:
        state = "is drained" if value else "is back in service"
    else:
        state = "is added" if value else "is removed" if value is None else "is removed, though the settings have it"
    return f"{subject.title(controller)} {state}"
