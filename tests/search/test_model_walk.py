"""A short search on the model, and proof that the search finds a controller that is broken on purpose."""

import pytest

from obsta_ryu.control.network.former_links import FormerLinks
from obsta_ryu.control.streams import fallback
from obsta_ryu.control.streams.admission import Admission
from obsta_ryu.control.streams.listeners import Listeners
from obsta_ryu.control.streams.reach import Reach
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.update import Update
from tests.search.model import find, shrink
from tests.search.script import write_script

QUICK_SEEDS = 40
PATIENCE = 60  # seeds

# What is replaced, by what, and the kinds of finding that must follow
BREAKAGES = {
    "an update commits without waiting for barriers": (
        (Update, "_await", lambda update, switches: update._proceed()),
        {"loss", "loss in flight"},
    ),
    "old rules go without a drain time": (
        (Fabric, "after_draining", lambda fabric, callback: callback()),
        {"loss in flight"},
    ),
    "receivers that a takeover finds are not presumed": (
        (Listeners, "presume", lambda listeners, stream, ports: None),
        {"loss"},
    ),
    "a bypass is not thought to serve anybody": (
        (fallback, "find_reach", lambda *_: Reach(set(), False, False)),
        {"loss"},
    ),
    "a failed link's ports stop admitting tunnels at once": (
        (FormerLinks, "_may_be_used", lambda links, port: False),
        {"loss", "return"},
    ),
    "the algorithm does not start from the adopted tree": (
        (Admission, "adopt", lambda admission, stream, alone: None),
        {"replaced", "order"},
    ),
}


@pytest.mark.parametrize("seed", range(QUICK_SEEDS))
def test_a_walk_finds_nothing(seed):
    assert find(write_script(seed)) is None


def first_finding(kinds):
    for script in map(write_script, range(PATIENCE)):
        if (finding := find(script)) and finding.kind in kinds:
            return script, finding
    pytest.fail(f"{PATIENCE} walks found no {' or '.join(sorted(kinds))}")


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_the_walk_finds_a_controller_that_is_broken_on_purpose(breakage, monkeypatch):
    replacement, kinds = BREAKAGES[breakage]
    monkeypatch.setattr(*replacement)
    script, _ = first_finding(kinds)
    monkeypatch.undo()
    assert find(script) is None


def test_a_finding_is_shrunk_to_the_steps_that_it_needs(monkeypatch):
    replacement, kinds = BREAKAGES["receivers that a takeover finds are not presumed"]
    monkeypatch.setattr(*replacement)
    script, finding = first_finding(kinds)
    smaller, found = shrink(script, finding)
    assert found.kind == finding.kind
    assert len(smaller.steps) <= 3 < len(script.steps)
