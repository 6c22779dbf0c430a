"""Rules that somebody else removes or changes."""

import pytest

from obsta_ryu.control import events
from obsta_ryu.control.frames import Probe
from obsta_ryu.control.network import audit
from obsta_ryu.forwarding import pipeline
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.rules import Delete, Flow, Group, Output, ReadTables
from obsta_ryu.openflow.encode import encode
from tests.control.test_trees import FORK
from tests.model.world import GROUP, World, host, weighted

RECEIVERS = {host(6): 1, host(8): 1}


@pytest.fixture
def world():
    world = World(FORK, source_timeout=1000)
    world.stream(host(1), RECEIVERS)
    world.run(2)
    return world


def test_the_removal_of_any_one_rule_is_repaired_at_once(world):
    entries = [(dpid, entry) for dpid in world.switches for entry in world.flows(dpid) + world.groups(dpid)]
    for dpid, entry in entries:
        world.switches[dpid].execute(encode(Delete(entry.key), 0))
        world.run(0.6)
        world.assert_tables_as_wanted()
    assert world.reached(host(1)) == RECEIVERS
    assert world.controller.journal.problems == {"rules-removed": len(entries)}


def test_a_switch_that_does_not_list_its_tables_is_repaired_from_its_reports(world):
    world.ignore = lambda dpid, message: isinstance(message, ReadTables)
    world.switches[4].delete_flows(lambda key, _: key[0] == 1)
    world.run(30)
    world.assert_tables_as_wanted()


def test_what_no_switch_reports_is_found_by_the_routine_audit(world):
    (group,) = world.groups(3)
    world.switches[3].groups[group.key] = ([], Group(group.key, ()))
    world.switches[1].delete_flows(lambda _, flow: flow.idle_timeout)
    world.switches[1].removed.clear()
    world.run(40)
    world.assert_tables_as_wanted()
    assert world.logged("has altered our rules on switch s3 (1 changed)")
    assert world.logged("has altered our rules on switch s1 (1 removed)")
    assert world.reached(host(1)) == RECEIVERS


@pytest.mark.parametrize("seed", range(3))
def test_audits_in_the_middle_of_changes_find_nothing(seed, monkeypatch):
    monkeypatch.setattr(audit, "BUSY_ENTRIES_PER_SECOND", 200)
    monkeypatch.setattr(audit, "ENTRIES_PER_SECOND", 200)
    world = World(weighted(seed), seed, audit_interval=0.1, probe_interval=0.1, drain_time=0.05, barrier_timeout=60)
    world.stream(host(1), [])
    for _ in range(1500):
        port = host(world.random.randrange(2, 13))
        (world.leave if world.members[port] else world.join)(port)
        world.steps(40)
    world.run(3)
    assert sum(isinstance(sent.message, ReadTables) for _, sent in world.sent) > 24
    assert world.controller.journal.problems.keys().isdisjoint({"rules-removed", "second-controller"})
    world.assert_tables_as_wanted()


@pytest.mark.parametrize(("changes", "rate"), [(0, 50), (25, 10)])
def test_routine_audits_slow_down_as_the_tables_grow_and_while_trees_change(changes, rate):
    world = World(FORK, audit_interval=1)
    for number in range(100):
        world.stream(host(1), RECEIVERS, f"239.0.0.{number}")
    world.sent.clear()
    for second in range(100):
        for number in range(changes):
            (world.leave if second % 2 else world.join)(host(7), f"239.0.0.{number}")
        world.run(1)
    audited = [dpid for dpid, sent in world.sent if isinstance(sent.message, ReadTables)]
    assert changes or set(audited) == set(world.switches)
    entries = sum(len(world.controller.fabric.switches[dpid].wanted) for dpid in audited)
    assert entries == pytest.approx(100 * rate, abs=300)


def test_a_second_controller_is_named_by_its_rules(world):
    world.plant(2, Flow(pipeline.replica_key(1, Channel("10.1.0.1", GROUP), 5), (Output(1),)))
    world.run(40)
    assert world.logged("a second obsta controller seems to be connected to switch s2: rules with our cookie")
    world.assert_tables_as_wanted()


def test_a_second_controller_is_named_by_its_probes(world):
    origin, arrival = world.ends(1, 2)
    world.controller.handle(events.PacketIn(arrival, Probe(origin, 0).encode(b"another secret")), world.now)
    world.switches[4].delete_flows(lambda key, _: key[0] == 1)
    world.run(1)
    assert len(world.logged("a second obsta controller seems to be connected")) == 2
    assert not world.logged("ovs-ofctl")
