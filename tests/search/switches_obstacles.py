"""Tell when a controller could have ended an outage: when it had a path to the receiver with nothing in its way."""

import math
from dataclasses import dataclass

import networkx as nx

REPAIR_TIME = 1.5  # seconds for which a path must have been clear, to find it and to install it
EVERYTHING = "everything"


@dataclass
class Obstacle:
    """What keeps a controller from using a switch or a cable, or from serving a group."""

    kind: str
    place: object  # one of those three, or EVERYTHING
    start: float
    end: float  # by then it has ended, and the controller has had time to learn that


class Obstacles:
    def __init__(self, cables):
        self._cables = cables
        self._all = []

    def begin(self, kind, place, start, end=math.inf):
        self._all.append(Obstacle(kind, place, start, end))

    def end(self, kind, place, moment):
        for each in self._all:
            if (each.kind, each.place, each.end) == (kind, place, math.inf):
                each.end = moment

    def during(self, start, end):
        return [each for each in self._all if each.start <= end and start <= each.end]

    def clear_path(self, group, source, switch, moment):
        """The switches of a path that has had no obstacle for REPAIR_TIME, if there is one."""
        blocked = {each.place for each in self.during(moment - REPAIR_TIME, moment)}
        if blocked & {EVERYTHING, group}:
            return None
        graph = nx.Graph((cable.a.node, cable.b.node) for cable in self._cables if cable not in blocked)
        graph.remove_nodes_from(blocked)
        connected = source in graph and switch in graph and nx.has_path(graph, source, switch)
        return nx.shortest_path(graph, source, switch) if connected else None
