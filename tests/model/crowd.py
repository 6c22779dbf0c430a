"""Many streams on the model switches, and who is owed each one's packets."""

from collections import Counter

import networkx as nx

from obsta_ryu.forwarding.rules import PutFlow, PutGroup
from tests.model import frames
from tests.model.world import KINDS, host


class Crowd:
    def __init__(self, world, streams, receivers=4, source=None, among=None, kinds=KINDS):
        """Start the streams, which take turns at being of each kind."""
        self.world = world
        self.kinds = kinds
        self.streams = {}  # by group: the source, and the receivers
        self.sent = []  # (group, number)
        self.grow(streams, receivers, source, among)

    def grow(self, streams, receivers=4, source=None, among=None):
        world = self.world
        for _ in range(streams):
            number = len(self.streams)
            like, priority = self.kinds[number % len(self.kinds)]
            group = frames.beside(like, f"239.2.{number >> 8}.{number & 255}", f"ff15::2:{number:x}")
            world.priorities[group] = priority
            origin = host(source or world.random.choice(list(world.switches)))
            ports = {host(dpid, 2) for dpid in world.random.sample(among or list(world.switches), receivers)}
            self.streams[group] = origin, ports
            for port in sorted(ports):
                world.join(port, group)
            world.run(0)
            world.send(origin, group)
            world.run(0)
        world.run(0.1)

    def connected(self, group):
        """The receivers that a working path joins to the source."""
        world, (source, ports) = self.world, self.streams[group]
        graph = nx.empty_graph(world.switches)
        working = {end for end in world.cables if end.number in world.ports[end.switch] and end not in world.cut}
        graph.add_edges_from((end.switch, world.cables[end].switch) for end in working)
        return {port for port in ports if nx.has_path(graph, source.switch, port.switch)}

    def reached(self, group):
        return self.world.reached(self.streams[group][0], group)

    def assert_served(self):
        for group in self.streams:
            assert self.reached(group) == dict.fromkeys(self.connected(group), 1), group

    def keep_sending(self, chosen=lambda group: True):
        """Send a packet of one of the chosen groups between any two messages that change a table."""
        world = self.world

        def send():
            changing = any(isinstance(o.message, PutFlow | PutGroup) for q in world.to_switch.values() for o in q)
            if changing and len(world.in_flight) < 40 and (groups := list(filter(chosen, self.streams))):
                group = world.random.choice(groups)
                self.sent.append((group, world.send(self.streams[group][0], group)))

        world.on_step = send

    def copies(self):
        """Ends `keep_sending`. Returns how often a connected receiver got a packet 0, 1, 2, … times."""
        self.world.on_step = lambda: None
        self.world.run(0)
        owed = {group: self.connected(group) for group in self.streams}
        sent, self.sent = self.sent, []
        return Counter(self.world.received[port][number] for group, number in sent for port in owed[group])

    def finish(self):
        """Check that every tree is settled and served, and that no rule outlasts the sources."""
        world = self.world
        world.run(3)
        assert all(stream.settled and not stream.tree.detoured for stream in world.controller.sources)
        self.assert_served()
        world.assert_tables_as_wanted()
        world.set_ports({source for source, _ in self.streams.values()}, up=False)
        world.run(3)
        world.assert_nothing_left()
        assert not world.logged("refused a change")


def cables(world):
    return sorted(ends for ends in world.cables.items() if ends[0] < ends[1])


def busiest(world):
    """The ends of the cable that most trees cross, of those that have a way round."""
    bridges, users = set(map(frozenset, nx.bridges(world.graph))), world.controller.admission.planner.loads.users
    pairs = [(a, b) for a, b in world.graph.edges if frozenset((a, b)) not in bridges]
    hops = world.controller.topology.hops
    return hops[max(pairs, key=lambda pair: len(users.get(pair, ())) + len(users.get(pair[::-1], ())))]
