"""Seeded runs on the model switches: whatever fails, and in whatever order messages take effect, no frame loops."""

from collections import Counter

import networkx as nx
import pytest

from obsta_ryu.control.operator import overrides
from obsta_ryu.forwarding.rules import Port
from tests.model import frames
from tests.model.world import World, host, weighted

MDNS = "224.0.0.251"


class Storm:
    """Breaks and mends the network at random. After each change of a table, it follows frames through the tables."""

    def __init__(self, seed, unicast):
        self.world = world = World(weighted(seed, 7, 11), seed, unicast=unicast, recovery_timeout=3)
        self.unicast = unicast
        self.hosts = [host(dpid) for dpid in world.switches]
        self.talkers = self.hosts[::2]
        self.walks = 0
        self.changed = False
        self.down = set()
        world.introduce(self.talkers)
        world.ignore = self.note_change
        world.on_step = self.after_step

    def note_change(self, dpid, message):
        self.changed |= hasattr(message, "flow") or hasattr(message, "key")

    def probes(self):
        """Return the frames to follow, each with the port where it starts."""
        one, other = self.world.random.sample(self.talkers, 2)
        yield one, frames.data(frames.address(one), MDNS, 0)
        if self.unicast:
            yield one, frames.plain(frames.mac(one), frames.mac(other), 0)
            yield other, frames.plain(frames.mac(other), frames.mac(one), 0)

    def walk(self, start, frame):
        """Follow a frame as if no time passed. Cut cables may return at any moment, so they count as whole."""
        world, ahead, seen = self.world, [start], Counter()
        while ahead:
            into = ahead.pop()
            seen[into.switch] += 1
            assert seen[into.switch] == 1, f"a frame from {start} comes to {into} twice"
            for number, _ in world.switches[into.switch].forward(into.number, frame, world.now):
                far = world.cables.get(Port(into.switch, number))
                if far and far.number in world.ports[far.switch] and self.enters(far, frame):
                    ahead.append(far)
        self.walks += 1

    def enters(self, port, frame):
        """Whether the switch sends a frame from this port on by any port."""
        return any(
            n in self.world.ports[port.switch] for n, _ in self.world.switches[port.switch].forward(port.number, frame)
        )

    def after_step(self):
        if self.changed:
            self.changed = False
            for start, frame in self.probes():
                self.walk(start, frame)
            if len(self.world.in_flight) < 10:
                self.send()

    def send(self):
        world = self.world
        one, other = world.random.choice(self.talkers), world.random.choice(self.hosts)
        world.send(one, MDNS)
        if self.unicast:
            world.send_plain(one, world.random.choice((frames.BROADCAST, frames.mac(other))))

    def strike(self):
        world, choose = self.world, self.world.random
        ends = tuple(sorted(choose.choice(sorted(world.cables.items()))))
        dpid, kind = choose.choice(list(world.switches)), choose.randrange(20)
        if kind < 5:
            world.cut -= set(ends)
            self.down ^= {ends}
            world.set_ports(ends, up=ends not in self.down)
        elif kind < 8 and ends not in self.down and self.is_known(ends):
            world.cut |= set(choose.choice((ends, ends[:1], ends[1:])))
        elif kind < 10:
            world.cut.clear()
        elif kind < 11 and len(world.cables) < 30:
            world.plug(dpid, choose.choice(list(world.switches)))
        elif kind < 13:
            if dpid in world.to_switch:
                world.disconnect(dpid)
            else:
                world.connect(dpid)
        elif kind < 14:
            world.start_controller(choose.sample(list(world.switches), choose.choice((5, 7, 7))))
        elif kind < 16 and self.is_known(ends):
            change = choose.choice((overrides.drain_link, overrides.set_weight))
            world.override(change, ends[0].switch, ends[1].switch, choose.random() < 0.6)
        elif kind < 17 and dpid in world.controller.fabric.switches:
            world.override(overrides.drain_switch, dpid, choose.random() < 0.6)
        else:
            for dpid in world.switches.keys() - world.to_switch.keys():
                world.connect(dpid)

    def is_known(self, ends):
        return self.world.controller.topology.link_at.get(ends[0]) in self.world.controller.topology.up

    def rage(self, rounds):
        world = self.world
        for _ in range(rounds):
            self.strike()
            for _ in range(world.random.choice((1, 5, 30, 100))):
                world.steps(world.random.choice((5, 30)))
            world.run(world.random.choice((0, 0, 0.3, 6)))
        assert {count for counts in world.received.values() for count in counts.values()} <= {1}

    def calm(self):
        world = self.world
        world.cut.clear()
        world.set_ports([end for ends in self.down for end in ends], up=True)
        for dpid in world.switches.keys() - world.to_switch.keys():
            world.connect(dpid)
        world.run(20)
        world.on_step = lambda: None
        everyone = {host(dpid, number) for dpid in world.switches for number in (1, 2)}
        for one in self.talkers:
            assert world.reached(one, MDNS) == dict.fromkeys(everyone - {one}, 1)
        for one, other in nx.utils.pairwise(self.talkers, cyclic=True) if self.unicast else ():
            assert world.reached_plain(one, frames.mac(other)) == {other: 1}
            graph = world.controller.topology.graph
            weight = sum(graph.edges[link]["weight"] for link in world.links_used())
            assert world.links_used()
            assert weight == pytest.approx(nx.dijkstra_path_length(graph, one.switch, other.switch))
        world.assert_tables_as_wanted()


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize("seed", [*range(12), 35, 39, 49])  # the last three meet dead links in a restart
@pytest.mark.slow
def test_failures_new_cables_drains_and_restarts(seed, unicast):
    storm = Storm(seed, unicast)
    storm.rage(40)
    storm.calm()
    assert storm.walks > 100


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_switches_that_connect_one_by_one(seed, unicast):
    storm = Storm(seed, unicast)
    world = storm.world
    for switch in world.switches.values():
        switch.flows.clear()
    world.start_controller(connect=[])
    for dpid in world.random.sample(list(world.switches), len(world.switches)):
        world.connect(dpid)
        for _ in range(world.random.choice((1, 30, 300))):
            world.steps(10)
        if world.random.random() < 0.3:
            world.disconnect(dpid)
    storm.rage(0)
    storm.calm()
