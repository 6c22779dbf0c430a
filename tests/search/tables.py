"""Follow a frame through the model switches' tables, as if no time passed."""

from collections import Counter
from typing import NamedTuple

from obsta_ryu.forwarding.rules import Port
from tests.model import frames
from tests.model.switch import CONTROLLER

MOST_VISITS = 200


class Finding(AssertionError):
    """Something that the controller must never let happen."""

    def __init__(self, kind, text):
        super().__init__(f"{kind}: {text}")
        self.kind = kind


class Delivery(NamedTuple):
    copies: Counter  # by host port
    paths: dict  # by host port: the ports that its copy has left by
    entered: set  # ports
    leaks: set  # the host ports that get it in a VLAN that they may not use


def cable_of(world, port):
    return frozenset((port, world.cables.get(port, port)))


def follow(world, start, frame, whole=frozenset(), broken=frozenset()):
    """Where a frame goes. The cables in `whole` and `broken` are taken to be so, whatever they are."""
    delivery, ahead = Delivery(Counter(), {}, set(), set()), [(*world.edge.to_wire(start, frame), ())]
    if not world.is_working(ahead[0][0]):
        return delivery

    def supposed(port, otherwise):
        cable = cable_of(world, port) if whole or broken else None
        return cable in whole or (cable not in broken and otherwise)

    for visits, (into, frame, path) in enumerate(ahead):
        if visits > MOST_VISITS:
            raise Finding("loop", f"a frame from {start} circles by {path[-6:]}")
        delivery.entered.add(into)
        switch = world.switches[into.switch]
        is_live = switch.is_live
        if whole or broken:  # a silent cut leaves its ports live
            switch.is_live = lambda n, at=into.switch, real=is_live: real(n) or cable_of(world, Port(at, n)) in whole
        copies = switch.forward(into.number, frame, world.now)
        switch.is_live = is_live
        for number, copy in copies:
            out = Port(into.switch, number)
            if number == CONTROLLER or not supposed(out, number in world.ports[out.switch] and out not in world.cut):
                continue
            if out in world.cables:
                ahead.append((world.cables[out], copy, (*path, out)))
            else:
                port, copy = world.edge.from_wire(out, copy)
                if not world.edge.config.allows(port, frames.untagged(copy)[0]):
                    delivery.leaks.add(port)
                delivery.copies[port] += 1
                delivery.paths[port] = path
    return delivery
