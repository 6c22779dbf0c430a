"""Seeded traces."""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import networkx as nx

from obsta_ryu.datasets.nodes import natural_order
from obsta_ryu.datasets.trace import PAPER_SLOTS, Trace
from obsta_ryu.errors import InputError


class Pattern(NamedTuple):
    size: Callable[[float], float]  # the share of the full size, by the share of the time that has passed
    turnover: float  # the chance that a member that is not loyal leaves in a slot
    audience: int | None = None  # members come from this many times the full size, and not from all nodes


PATTERNS = {
    "grow": Pattern(lambda time: time, 0.005),
    "churn": Pattern(lambda time: min(10 * time, 1), 0.1),
    "flash": Pattern(lambda time: 0.15 + 0.85 * (time >= 0.3) * math.exp(-5 * max(time - 0.5, 0)), 0.01),
    "daily": Pattern(lambda time: 0.6 - 0.4 * math.cos(2 * math.pi * time), 0.03),
    "audience": Pattern(lambda time: min(10 * time, 1), 0.15, audience=2),
}
LOYAL_SHARE = 0.3  # of the nodes, which leave only when the group shrinks


def generate_trace(
    graph: nx.Graph,
    source: str,
    pattern: str = "churn",
    *,
    slots: int = PAPER_SLOTS,
    size: int | None = None,
    seed: int = 0,
) -> Trace:
    """Make up a trace that grows to `size`: by default a quarter of the reachable nodes, and at most 200."""
    if pattern not in PATTERNS:
        raise InputError(f"the pattern must be one of {', '.join(PATTERNS)}, not {pattern!r}")
    nodes = sorted(nx.node_connected_component(graph, source) - {source}, key=natural_order)
    if size is None:
        size = min(math.ceil(len(nodes) / 4), 200)
    elif size > len(nodes):
        raise InputError(f"a group of {size} is more than the {len(nodes)} nodes that {source} can reach")
    return Trace.of_sets(_sets(nodes, PATTERNS[pattern], slots, size, random.Random(seed)))


def _sets(nodes: list[str], pattern: Pattern, slots: int, size: int, choose: random.Random) -> Iterator[set[str]]:
    if pattern.audience:
        nodes = choose.sample(nodes, min(pattern.audience * size, len(nodes)))
    loyal = {node for node in nodes if choose.random() < LOYAL_SHARE}
    members: list[str] = []
    for slot in range(1, slots + 1):
        members = [node for node in members if node in loyal or choose.random() >= pattern.turnover]
        wanted = min(math.ceil(size * pattern.size(slot / slots)), size)
        while len(members) > wanted:
            members.pop(choose.randrange(len(members)))
        while len(members) < wanted:
            if (node := choose.choice(nodes)) not in members:
                members.append(node)
        yield set(members)
