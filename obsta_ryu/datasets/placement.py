"""Place the viewers or places that a trace names on a network's nodes."""

import random
from collections.abc import Callable, Collection, Mapping
from enum import Enum, auto
from itertools import cycle
from typing import NamedTuple

from obsta_ryu.datasets.nodes import NodeFinder, natural_order
from obsta_ryu.datasets.text import Text
from obsta_ryu.datasets.trace import Trace
from obsta_ryu.errors import InputError

PLACEMENTS = ("names", "random", "order")
TYPO = 0.8  # a name that is this similar to a node's is taken for a typing error


class Names(Enum):
    """What a trace's names are expected to be, which decides where they go if no placement is chosen."""

    NODES = auto()  # of this network
    PLACES = auto()  # all of them nodes of this network, or none
    VIEWERS = auto()
    DEMANDS = auto()  # nodes of any network


class Audience(NamedTuple):
    """A trace as its file has it, before it is put on a network."""

    text: Text
    kind: Names
    lines: Mapping[str, int | None]  # where each name first stands
    trace: Callable[[Mapping[str, str]], Trace]  # given each name's node


class Destinations(NamedTuple):
    source: str
    finder: NodeFinder
    reachable: set[str]

    def find(self, text: Text, line: int | None, name: str, advice: str = "") -> str:
        try:
            node = self.finder.find(name)
        except InputError as error:
            raise text.error(line, f"{error}{advice}") from None
        if node not in self.reachable:
            raise text.error(line, f"{name!r} cannot be reached from the source, {self.source}")
        return node


def place(
    audience: Audience, destinations: Destinations, placement: str | None, seed: int, warn: bool = True
) -> dict[str, str]:
    """The node for each of a trace's names."""
    if placement not in (None, *PLACEMENTS):
        raise InputError(f"placement must be one of {', '.join(PLACEMENTS)}, not {placement!r}")
    text, kind, lines, _ = audience
    moved = _names_to_move(audience, destinations.finder, placement)
    advice = " (`--placement names` puts such names on random nodes)" * (kind is not Names.NODES)
    nodes = {name: destinations.find(text, line, name, advice) for name, line in lines.items() if name not in moved}
    if not moved:
        return nodes
    names, ours = sorted(moved, key=natural_order), sorted(destinations.reachable, key=natural_order)
    if placement == "order":
        nodes, how = dict(zip(names, cycle(ours))), "on the network's first nodes, in order"
    else:
        ours = [node for node in ours if node != destinations.source] or ours
        random.Random(f"placement {seed}").shuffle(ours)
        same = {name: name if kind is Names.VIEWERS else name.casefold() for name in names}
        drawn = dict(zip(dict.fromkeys(same.values()), cycle(ours)))
        nodes, how = nodes | {name: drawn[same[name]] for name in names}, "on nodes at random, by the seed"
    if warn:
        text.warn(None, f"{len(names)} of the {len(lines)} that it names, such as {names[0]!r}, are placed {how}")
    return nodes


def _names_to_move(audience: Audience, finder: NodeFinder, placement: str | None) -> Collection[str]:
    """The names that get a node by the placement, and not the node of that name."""
    names, kind = audience.lines, audience.kind
    unknown = {name for name in names if name not in finder}
    if placement == "names":
        return unknown
    if placement == "random" or kind is Names.VIEWERS:
        return names
    if placement == "order" or kind is Names.DEMANDS:
        return names if unknown or not all(map(finder.is_unambiguous, names)) else ()
    foreign = kind is Names.PLACES and len(unknown) == len(names) and not finder.nearest(next(iter(names)), TYPO)
    return names if foreign else ()
