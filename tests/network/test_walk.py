"""One short random walk on Open vSwitch, and what the walk's oracle excuses."""

import math

import pytest

from obsta_ryu.emulation.network import Cable, End
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.traffic import Frame
from tests.search.switches import walk
from tests.search.switches_obstacles import EVERYTHING, Obstacles
from tests.search.switches_oracle import Fault, Stream
from tests.search.switches_plan import ODDS, Plan


def test_a_short_walk_finds_nothing(ovs):
    seed, steps = 10696, 10
    plan = Plan(seed, steps)
    assert {"fast_failover", "unicast", "bfd"} <= set(plan.features)
    assert {"restart_switches", "fill_table", "silent_cut", "reload", "mend"} <= {step.kind for step in plan.steps}
    assert walk(seed, steps) == []


def test_the_first_ten_seeds_take_every_kind_of_step_and_can_be_replayed():
    assert {step.kind for seed in range(10) for step in Plan(seed, 40).steps} == set(ODDS)
    assert Plan(3, 40).steps[:15] == Plan(3, 15).steps


def cable(a, b):
    return Cable(End(f"s{a}", a, b, f"s{a}-eth{b}"), End(f"s{b}", b, a, f"s{b}-eth{a}"))


CABLES = [cable(1, 2), cable(2, 3), cable(1, 3)]
WAYS = {"d": ["s3-eth1"], "v": ["s2-eth1", "s3-eth2"], "r": [], ".": [], "c": ["sink2"], "h": ["s2-eth1"]}


def judged(fates, *faults, interval=1, obstacles=((EVERYTHING, 0, math.inf),)):
    """Whether each outage of a receiver on s3 of a triangle is excused.

    s1 sends a packet each `interval`. It goes directly (d), via s2 (v), is relayed by the controller (r), is sent
    into the cut direct cable (c), gets halfway (h), or is lost at once (.). An obstacle is a place and two times.
    """
    frames = [
        Frame(interface, number, (number + hop / 100) * interval, 200, 1, "", "")
        for number, fate in enumerate(fates)
        for hop, interface in enumerate(["s1-eth9", *WAYS[fate]])
    ]
    arrivals = [(number, (number + 0.1) * interval) for number, fate in enumerate(fates) if fate not in "ch."]
    stream = Stream(GROUP, "s1", [number * interval for number in range(len(fates))], frames, CABLES)
    timeline = Obstacles(CABLES)
    for obstacle in obstacles:
        timeline.begin("any", *obstacle)
    return [excuse is not None for *_, excuse in stream.outages("s3", arrivals, len(fates), faults, timeline)]


def down(a, b, at, unnoticed=0, **more):
    return Fault("a cut", {f"s{a}", f"s{b}"}, cable(a, b), at, at, unnoticed, **more)


@pytest.mark.parametrize(
    ("fates", "faults", "excused"),
    [
        pytest.param("..ddvv", [], [], id="a joiner is owed nothing before its first packet"),
        pytest.param("dd..dd", [], [False], id="no fault"),
        pytest.param("dd....", [], [False], id="never served again"),
        pytest.param("dd..vv", [down(1, 3, 1.5)], [True], id="on its path"),
        pytest.param("dd..dd", [down(1, 2, 1.5)], [False], id="off its path"),
        pytest.param("dd..vv", [down(1, 3, 3)], [False], id="lost before the fault"),
        pytest.param("dd.v.v", [down(1, 3, 1.5)], [True, False], id="lost again"),
        pytest.param("dd.r.v", [down(1, 3, 1.5)], [True], id="a relayed packet ends no outage"),
        pytest.param("dd..vv", [down(1, 3, 1.5, bypassed={("s3", GROUP)})], [False], id="it had a bypass"),
        pytest.param("vvccvv", [down(1, 3, 1.5, unnoticed=2)], [True], id="moved onto a cut that nobody knew of"),
        pytest.param("vv..vv", [down(1, 3, 1.5, unnoticed=2)], [False], id="lost beside a cut that nobody knew of"),
        pytest.param("vvvvcv", [down(1, 3, 0.5, unnoticed=2)], [False], id="moved onto a cut that was known"),
        pytest.param("vv..vv", [Fault("emptied", {"s2"}, None, 1.5, 1.5, 0)], [True], id="its switch is emptied"),
        pytest.param("dd..dd", [Fault("emptied", {"s2"}, None, 1.5, 1.5, 1)], [False], id="another is emptied"),
    ],
)
def test_only_a_fault_on_the_receivers_path_excuses_an_outage(fates, faults, excused):
    assert judged(fates, *faults) == excused


def test_a_fault_excuses_packets_sent_just_before_it_only_if_the_switches_were_lagging():
    assert judged("vv....dd", down(2, 3, 0.45), interval=0.1) == [True]
    assert judged("vvhh..dd", down(2, 3, 0.45), interval=0.1) == [False]


@pytest.mark.parametrize(
    ("fates", "others", "excused"),
    [
        pytest.param("dd.vvvvvv", [], True, id="repaired at once"),
        pytest.param("dd...vvvv", [], False, id="repaired late"),
        pytest.param("dd.......", [("s2", 0, math.inf)], True, id="the other path is blocked"),
        pytest.param("dd.......", [("s2", 0, 5)], False, id="and has been clear again for long"),
        pytest.param("dd.....vv", [("s2", 0, 5)], True, id="and is used once it is clear"),
        pytest.param("dd.......", [("s1", 0, math.inf)], True, id="the root is blocked"),
        pytest.param("dd.......", [(GROUP, 0, math.inf)], True, id="another port has the stream"),
        pytest.param("dd.......", [("239.9.9.9", 0, math.inf)], False, id="another port has another stream"),
    ],
)
def test_an_outage_is_excused_only_while_every_path_has_an_obstacle(fates, others, excused):
    obstacles = [(cable(1, 3), 1.5, math.inf), (EVERYTHING, 1.5, 1.5), *others]
    assert judged(fates, down(1, 3, 1.5), obstacles=obstacles) == [excused]
