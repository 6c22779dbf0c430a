"""What a feature hears through its hooks, with no other feature knowing of it."""

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.topology import Link
from tests.manual import program
from tests.model.world import World, host, ring


def add(world, kind):
    controller = world.controller
    feature = kind(Context(*[getattr(controller, name) for name in Context._fields]))
    controller.features.add(feature)
    return feature


class Listener(Feature):
    def __init__(self, context):
        super().__init__(context)
        self.heard = []

    def port_changed(self, change):
        assert self._topology.is_host_port(change.port) == (change.after.value == "host")
        self.heard.append((change.port, change.before.value, change.after.value))

    def link_changed(self, link, up):
        assert (link in self._topology.up) == up
        self.heard.append((link, up))

    def switch_ready(self, switch):
        self.heard.append((switch.dpid, "ready"))

    def switch_lost(self, switch):
        self.heard.append((switch.dpid, "lost"))

    def take(self):
        heard, self.heard = self.heard, []
        return heard


def test_ports_links_and_switches():
    world = World(ring(3))
    listener, (near, far) = add(world, Listener), world.ends(1, 2)
    link = Link.between(near, far)
    world.set_ports([near], up=False)
    world.run(0.1)
    assert listener.take() == [(link, False), (near, "link", "down"), (far, "link", "host")]
    world.set_ports([near], up=True)
    world.run(0.1)
    assert listener.take() == [(near, "down", "host"), (near, "host", "link"), (far, "host", "link"), (link, True)]
    world.set_ports([host(3)], up=False)
    world.run(0.1)
    world.disconnect(3)
    assert listener.take() == [(host(3), "host", "down"), (3, "lost")]
    world.ports[3].add(1)
    world.connect(3)
    world.run(0.1)
    assert listener.take()[-2:] == [(host(3), "down", "host"), (3, "ready")]


def test_the_example_of_the_manual():
    world, scope = World(ring(3)), {}
    exec(program("architecture.md")[0], scope)
    add(world, scope["Flaps"])
    for up in (False, True) * 3:
        assert not world.logged("keeps failing") or up
        world.set_ports(world.ends(1, 2), up=up)
        world.run(0.1)
    assert world.logged("keeps failing") == ["the link between s1 port 3 and s2 port 3 keeps failing"]
    assert world.controller.journal.problems["flapping"] == 1
