"""Seeded runs on the model switches, with a packet sent between any two messages."""

from collections import Counter

import pytest

from obsta_ryu.control.operator import overrides, views
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.rules import Delete, PutFlow, PutGroup
from obsta_ryu.routing import ALGORITHMS
from tests.model import frames
from tests.model.world import HOST_PORTS, KINDS, World, address, host, weighted

SOURCE = host(1)


class Audience:
    """Changes members and weights at random, and notes which packets each receiver is owed."""

    def __init__(self, world, kind=0):
        """`kind` picks the kind of channel; successive numbers give every kind."""
        self.world = world
        self.group, world.priorities[self.group] = KINDS[kind % len(KINDS)]
        self.hosts = [host(dpid, n) for dpid in world.switches for n in HOST_PORTS if host(dpid, n) != SOURCE]
        self.owed = {}  # by receiver, from when its join has been confirmed
        self.leaving = set()
        self.joined = set()
        self.unserved = lambda port: False
        world.stream(SOURCE, [], self.group)
        world.on_step = self.send

    def installed(self):
        stream = self.world.controller.sources.get(Channel(frames.sender(address(SOURCE), self.group), self.group))
        return stream.tree.route.receiver_ports() if stream else set()

    def send(self):
        if len(self.world.in_flight) < 40 and any(
            isinstance(item.message, PutFlow | PutGroup) for queue in self.world.to_switch.values() for item in queue
        ):
            for port in self.joined & self.installed():
                self.owed.setdefault(port, [])
            number = self.world.send(SOURCE, self.group)
            for numbers in self.owed.values():
                numbers.append(number)

    def change(self):
        world, choose = self.world, self.world.random
        for port in choose.sample(self.hosts, choose.choice((1, 1, 2, 5))):
            if port in self.joined:
                self.joined.remove(port)
                self.leaving.add(port)
                self.owed.pop(port, None)
                world.leave(port, self.group)
            elif port not in self.leaving:
                self.joined.add(port)
                world.join(port, self.group)
        if choose.random() < 0.6:
            for one, other in choose.sample(list(world.graph.edges), 8):
                world.override(overrides.set_weight, one, other, choose.uniform(0.1, 3))

    def check(self, seconds):
        """Let things finish. Returns the number of deliveries that were owed."""
        self.world.run(seconds)
        self.leaving.clear()
        checked = 0
        for port, numbers in self.owed.items():
            counts = Counter(self.world.received[port][number] for number in numbers)
            assert set(counts) <= {1}, f"{port} got packets this often: {counts}"
            checked += len(numbers)
            numbers.clear()
        return checked

    def churn(self, rounds, between=lambda: None):
        checked = 0
        for _ in range(rounds):
            for _ in range(self.world.random.randint(1, 4)):
                self.change()
                self.world.steps(self.world.random.choice((3, 20, 60, 200)))
                between()
            checked += self.check(self.world.random.choice((0.01, 0.01, 1.1)))
        return checked

    def finish(self):
        world = self.world
        self.check(3)
        world.on_step = lambda: None
        assert world.reached(SOURCE, self.group) == dict.fromkeys(self.joined, 1)
        (tree,) = views.groups(world.controller)[0]["trees"]
        assert tree["settled"]
        assert world.links_used() == set(map(tuple, tree["edges"]))
        world.assert_tables_as_wanted()
        world.set_ports([SOURCE], up=False)
        world.run(2)
        world.assert_nothing_left()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("seed", range(4))
def test_reroutes_joins_and_leaves(algorithm, seed):
    world = World(weighted(seed), seed, algorithm=algorithm, slot=0.002 if seed % 2 else 1)
    audience = Audience(world, seed + list(ALGORITHMS).index(algorithm))
    assert audience.churn(14) > 500
    audience.finish()
    assert algorithm not in ("spt", "st") or world.controller.journal.updates["reroute"] > 3


@pytest.mark.parametrize("seed", range(6))
def test_refused_rules(seed):
    world = World(weighted(seed), seed, algorithm="st")
    audience = Audience(world, seed)
    failing = set()

    def refuse(dpid, message):
        # A switch does take back the version that it has held, so each entry is refused once at most.
        entry = getattr(message, "flow", None) or getattr(message, "group", None)
        if entry is None or (dpid, entry) in failing:
            return False
        failing.add((dpid, entry))
        return entry not in held[dpid] and world.random.random() < 0.03

    held = {dpid: world.flows(dpid) + world.groups(dpid) for dpid in world.switches}
    world.refuse = refuse
    assert audience.churn(15) > 100
    problems = world.controller.journal.problems
    assert problems["flow-refused"] + problems["group-refused"] > 0
    world.refuse = lambda dpid, message: False
    audience.check(7)
    audience.finish()


@pytest.mark.parametrize("seed", range(8))
def test_control_connections_that_come_and_go(seed):
    world = World(weighted(seed), seed, algorithm="st")
    audience = Audience(world, seed)
    # No receiver is on a switch that loses its connection, where a join could stay in doubt.
    flaky = world.random.sample(range(2, 13), 3)
    audience.hosts = [port for port in audience.hosts if port.switch not in flaky]
    for port in audience.hosts[::3]:
        audience.hosts.remove(port)
        audience.joined.add(port)
        world.join(port, audience.group)
    audience.check(0.1)
    steady = set(audience.joined)

    def flap():
        dpid = world.random.choice(flaky)
        (world.disconnect if dpid in world.to_switch else world.connect)(dpid)

    installed = audience.installed
    audience.installed = lambda: installed() & steady
    assert audience.churn(12, flap) > 100
    for dpid in set(flaky) - world.to_switch.keys():
        world.connect(dpid)
    audience.finish()


@pytest.mark.parametrize("seed", range(6))
def test_restart_at_any_moment(seed):
    world = World(weighted(seed), seed, algorithm="st")
    audience = Audience(world, seed)
    for _ in range(3):
        audience.churn(3)
        audience.change()
        world.steps(world.random.randrange(100))
        world.start_controller()
        assert audience.check(14) > 0
        assert not world.controller.recovery.active
    audience.finish()


@pytest.mark.parametrize("seed", range(3))
def test_no_entry_returns_while_a_switch_may_have_its_absence_cached(seed):
    """Open vSwitch keeps an idle flow in its datapath for 10 s, and revalidates it after the barrier."""
    world = World(weighted(seed, 30, 45), seed, algorithm="st")
    audience, removed = Audience(world), {}
    for _ in range(80):
        world.sent.clear()
        audience.change()
        world.run(0.3)
        for dpid, (_, message, _) in world.sent:
            if isinstance(message, Delete):
                removed[dpid, message.key] = world.now
            elif isinstance(message, PutFlow):
                assert world.now - removed.get((dpid, message.flow.key), -10) >= 10
    assert len(removed) > 50
