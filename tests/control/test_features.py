"""What a feature hears through its hooks, and what it declares of the others."""

import re

import pytest

from obsta_ryu.control.feature import Context, Feature, Features
from obsta_ryu.control.segment.relay import FirstFrames
from obsta_ryu.control.topology import Link
from tests.manual import ROOT, program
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
    exec(program("design/development.md")[0], scope)
    add(world, scope["Flaps"])
    for up in (False, True) * 3:
        assert not world.logged("keeps failing") or up
        world.set_ports(world.ends(1, 2), up=up)
        world.run(0.1)
    assert world.logged("keeps failing") == ["the link between s1 port 3 and s2 port 3 keeps failing"]
    assert world.controller.journal.problems["flapping"] == 1


def all_features():
    settings = {"unicast": True, "fast_failover": True, "live_weights": True, "record_trace": "unused.csv"}
    return {type(each).__name__: each for each in World(ring(3), **settings).controller.features}


def test_a_feature_that_precedes_one_that_it_follows_is_refused():
    features = all_features()
    features["Hosts"], features["FirstFrames"] = features["FirstFrames"], features["Hosts"]
    with pytest.raises(TypeError, match="FirstFrames must be listed after Hosts"):
        Features().add(*features.values())


def test_a_feature_without_one_that_it_needs_is_refused():
    features = all_features()
    del features["Paths"]
    with pytest.raises(TypeError, match="Hosts needs Paths"):
        Features().add(*features.values())


def test_a_misspelt_name_is_refused(monkeypatch):
    features = all_features()
    monkeypatch.setattr(FirstFrames, "follows", ("Host",))
    with pytest.raises(TypeError, match="FirstFrames follows Host, which is no feature"):
        Features().add(*features.values())


def test_a_feature_holds_no_other_than_those_that_it_needs():
    for feature in all_features().values():
        assert {type(each) for each in vars(feature).values() if isinstance(each, Feature)} <= set(feature.needs())


def test_the_manual_has_what_each_feature_needs_and_follows():
    page = (ROOT / "docs" / "design" / "architecture.md").read_text()
    rows = re.findall(r"(?m)^\| `(\w+)` \|[^|\n]+\|([^|\n]*)\|([^|\n]*)\|$", page)
    listed = [(name, re.findall(r"\w+", needs), re.findall(r"\w+", follows)) for name, needs, follows in rows]
    features = all_features().items()
    assert listed == [(name, [kind.__name__ for kind in each.needs()], list(each.follows)) for name, each in features]


def test_the_manual_has_every_hook():
    page = (ROOT / "docs" / "design" / "development.md").read_text()
    listed = re.findall(r"`(\w+)`", page[page.index("| subject | hooks |") :].split("\n\n")[0])
    assert set(listed) == {name for name in vars(Feature) if name[0] != "_"} - {"needs", "follows"}
