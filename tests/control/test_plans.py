"""A plan that looks only at what has changed, against one that compares the whole trees."""

import pytest

from obsta_ryu.control.streams import slots
from obsta_ryu.forwarding import plan
from tests.control.test_exactly_once import Audience
from tests.model.world import World, weighted


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_same_plan_as_by_comparing_whole_trees(seed, monkeypatch):
    compare_whole, whole, compared = plan.compare_whole, [], []

    def checked(tree, route):
        found, expected = plan.make_plan(tree, route), compare_whole(tree, route)
        assert found == expected
        order = list(found.changed)
        assert all(tunnel.far not in order[order.index(s) :] for s in order for tunnel in found.changed[s])
        compared.append(found)
        return found

    monkeypatch.setattr(plan, "compare_whole", lambda *given: whole.append(given) or compare_whole(*given))
    monkeypatch.setattr(slots, "make_whole_plan", checked)
    world = World(weighted(seed, 40, 48), seed, algorithm="greedy")
    audience = Audience(world)
    world.on_step = lambda: None
    for _ in range(150):
        audience.change()
        audience.check(0.01)
    assert len(whole) < len(compared) / 10
