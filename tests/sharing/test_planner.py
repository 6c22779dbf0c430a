"""Admission, priority, stretch and order, through the library."""

import math
import random
from collections import Counter

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obsta_ryu.datasets import Programme, load_topology
from obsta_ryu.errors import InputError
from obsta_ryu.routing import ALGORITHMS, Network, Parameters
from obsta_ryu.routing.algorithms import Obsta
from obsta_ryu.sharing import Planner, Reservation
from obsta_ryu.simulation import simulate, simulate_streams
from tests.routing.strategies import assert_valid, graphs, instances, parameters, thorough

algorithms = st.sampled_from(list(ALGORITHMS))


@st.composite
def shared_instances(draw):
    graph, streams = draw(graphs(9)), {}
    nodes = st.sampled_from(list(graph))
    for number in range(draw(st.integers(2, 6))):
        members, trace = frozenset(), []
        for changes in draw(st.lists(st.sets(nodes, max_size=3), min_size=6, max_size=6)):
            members ^= changes
            trace.append(members)
        profile = draw(st.sampled_from([1, 2, 3, 5])), trace, draw(st.integers(0, 2)), draw(st.booleans())
        streams[f"tv{number}"] = Programme(draw(nodes), *profile)
    return graph, streams


def path(parents, node):
    return [node, *path(parents, parents[node])] if node in parents else [node]


def served(run, slot, name, stream):
    return {node for node in stream.trace[slot] if node in run.slots[slot][name].parents or node == stream.source}


def loads(run, slot, streams):
    load = Counter()
    for name, stream in streams.items():
        load.update(dict.fromkeys(run.slots[slot][name].parents.items(), stream.mbps))
    return load


@thorough
@given(shared_instances(), algorithms, parameters, st.sampled_from([3, 5, 8]), st.sampled_from([1, 1.3, math.inf]))
def test_what_holds_in_every_slot(instance, algorithm, parameters, capacity, stretch):
    graph, streams = instance
    run = simulate_streams(graph, streams, algorithm, parameters, capacity=capacity, max_stretch=stretch)
    top = max(stream.priority for stream in streams.values())
    for slot, trees in enumerate(run.slots):
        load = loads(run, slot, streams)
        assert max(load.values(), default=0) <= capacity
        for name, stream in streams.items():
            parents, have = trees[name].parents, served(run, slot, name, stream)
            assert_valid(graph, stream.source, parents, have)
            for node in have if stretch < math.inf else ():
                length = nx.path_weight(graph, path(parents, node), "weight")
                assert length <= stretch * nx.dijkstra_path_length(graph, stream.source, node) + 1e-6
            if stretch == math.inf:  # a member waits only if no path has the residual bandwidth
                residual = nx.DiGraph(
                    [(a, b) for a, b in graph.to_directed().edges if load[b, a] + stream.mbps <= capacity]
                )
                residual.add_nodes_from(graph)
                reach = set().union(*(nx.descendants(residual, node) for node in (stream.source, *parents)))
                assert reach.isdisjoint(stream.trace[slot] - have)
            if slot and stream.priority == top:
                staying = served(run, slot - 1, name, stream) & stream.trace[slot]
                assert staying <= have
                for node in staying if stream.keep_order else ():
                    assert path(parents, node) == path(run.slots[slot - 1][name].parents, node)


@thorough
@given(instances(), algorithms, parameters)
def test_a_lone_stream_has_its_algorithms_trees_even_on_full_links(instance, algorithm, parameters):
    graph, trace = instance
    shared = simulate_streams(graph, {"tv": Programme(0, 10, trace)}, algorithm, parameters, capacity=10)
    assert [trees["tv"] for trees in shared.slots] == simulate(graph, 0, trace, algorithm, parameters).slots


@thorough
@given(shared_instances(), st.sampled_from(["obsta", "obsta+"]), parameters)
def test_spreading_over_equal_paths_keeps_the_guarantee(instance, algorithm, parameters):
    graph, streams = instance
    streams = {name: stream._replace(keep_order=False) for name, stream in streams.items()}
    run = simulate_streams(graph, streams, algorithm, parameters)
    for name in streams:
        unspent = 0
        for trees in run.slots:
            unspent += trees[name].budget - trees[name].costs.total
            assert trees[name].deposit == pytest.approx(unspent)  # every deposit started at zero
            assert unspent >= -1e-6


@thorough
@given(shared_instances(), st.sampled_from(["obsta", "obsta+"]), st.sampled_from([5, math.inf]))
def test_the_kernels_follow_each_streams_own_ties(instance, algorithm, capacity):
    def trees():
        run = simulate_streams(
            *instance, algorithm, Parameters(alpha=0.125, beta=0.625, gamma=0.875), capacity=capacity
        )
        return [{name: slot.parents for name, slot in trees.items()} for trees in run.slots]

    compiled = trees()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Obsta, "plain", True)
        assert trees() == compiled


@thorough
@given(instances(), algorithms, st.sampled_from([1, 1.2, 2]))
def test_max_stretch_for_one_stream(instance, algorithm, stretch):
    graph, trace = instance
    for slot, members in zip(simulate(graph, 0, trace, algorithm, max_stretch=stretch).slots, trace, strict=True):
        assert_valid(graph, 0, slot.parents, members)
        for node in members:
            length = nx.path_weight(graph, path(slot.parents, node), "weight")
            assert length <= stretch * nx.dijkstra_path_length(graph, 0, node) + 1e-6


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_fat_tree_is_used_evenly_at_no_cost(algorithm):
    graph, choose = load_topology("fattree:8", weights="hops"), random.Random(0)
    edge = [node for node in graph if node.startswith("edge")]
    streams = {
        n: Programme(nodes[0], 1, [set(nodes[1:])] * 2) for n in range(100) for nodes in [choose.sample(edge, 9)]
    }
    run = simulate_streams(graph, streams, algorithm)
    alone = [simulate(graph, each.source, each.trace, algorithm) for each in streams.values()]
    assert max(Counter(arc for each in alone for arc in each.slots[-1].parents.items()).values()) > 50
    assert run.peak_load <= 11
    assert run.totals.tree <= sum(each.totals.tree for each in alone)


def final_paths(graph, streams, capacity=10, **options):
    """The paths of the last slot, by stream and member."""
    run = simulate_streams(graph, streams, capacity=capacity, **options)
    return {
        name: sorted("".join(path(run.slots[-1][name].parents, node))[::-1] for node in served(run, -1, name, stream))
        for name, stream in streams.items()
    }


def network(*links):
    return nx.Graph([(link[0], link[1], {"weight": float(link[2:] or 1)}) for link in links])


def early(source, mbps, members, *profile):
    return Programme(source, mbps, [set(members)] * 2, *profile)


def late(source, mbps, members, *profile):
    return Programme(source, mbps, [set(), set(members)], *profile)


def test_a_higher_priority_preempts_as_little_as_it_can():
    graph = network("sa", "ab", "ac", "ad")
    streams = {"many": early("s", 2, "bcd"), "big": early("s", 5, "b"), "small": early("s", 1, "b")}
    streams |= {"other": early("s", 2, "c"), "urgent": late("s", 3, "d", 1)}
    assert {name for name, paths in final_paths(graph, streams).items() if not paths} == {"small", "other"}
    streams["small"] = streams["small"]._replace(priority=1)
    assert {name for name, paths in final_paths(graph, streams).items() if not paths} == {"big"}


def test_the_lowest_priority_goes_first_however_many_watch_it():
    streams = {"low": early("s", 5, "abc", -1), "usual": early("s", 5, "a"), "urgent": late("s", 5, "a", 1)}
    assert final_paths(network("sa", "ab", "ac"), streams) == {"low": [], "usual": ["sa"], "urgent": ["sa"]}


def test_of_two_full_paths_the_one_with_fewer_viewers_is_taken():
    graph = network("sa", "at", "sb3", "bt3", "ac", "ad")
    graph.edges["a", "t"]["capacity_mbps"] = graph.edges["b", "t"]["capacity_mbps"] = 5
    streams = {"many": early("s", 10, "acd"), "few": early("s", 10, "b"), "urgent": late("s", 5, "t", 1)}
    assert final_paths(graph, streams) == {"many": ["sa", "sac", "sad"], "few": [], "urgent": ["sbt"]}


@pytest.mark.parametrize(
    ("keep_order", "priority", "first", "second"),
    [(False, 0, ["sbt"], ["sat"]), (True, 0, ["sat"], []), (True, 1, ["sbt"], ["sat"])],
)
def test_a_running_stream_is_rerouted_unless_it_keeps_order(keep_order, priority, first, second):
    graph = network("sa", "at", "sb2", "bt2")
    graph.edges["b", "t"]["capacity_mbps"] = 4
    streams = {"first": early("s", 4, "t", 0, keep_order), "second": late("s", 8, "t", priority)}
    assert final_paths(graph, streams) == {"first": first, "second": second}


def test_freed_bandwidth_goes_to_the_highest_priority_and_then_to_the_longest_wait():
    def watching(first, last, priority=0):
        return Programme("s", 10, [{"a"} if first <= slot < last else set() for slot in range(7)], priority)

    streams = {"third": watching(2, 7), "second": watching(1, 6), "first": watching(3, 5, 1), "old": watching(0, 4, 1)}
    run = simulate_streams(network("sa"), streams, capacity=10)
    turns = [name for trees in run.slots for name, slot in trees.items() if slot.parents]
    assert turns == ["old"] * 4 + ["first", "second", "third"]


def test_a_busy_link_is_avoided_for_a_short_detour_but_not_for_a_long_one():
    streams = {"first": early("s", 6, "t"), "second": late("s", 4, "t")}
    assert final_paths(network("st", "sa0.6", "at0.6"), streams)["second"] == ["sat"]
    assert final_paths(network("st", "sa0.6", "at0.6"), streams, capacity=100)["second"] == ["st"]
    assert final_paths(network("st", "sa9", "at9"), streams)["second"] == ["st"]


def test_capacity_is_per_direction():
    assert final_paths(network("st"), {"there": early("s", 10, "t"), "back": early("t", 10, "s")}) == {
        "there": ["st"],
        "back": ["ts"],
    }


def test_a_link_stays_reserved_until_the_move_off_it_is_confirmed():
    planner = Planner(graph := Network(network("st")))
    planner.change_network(graph, {("t", "s"): 10})
    old, urgent, third = (planner.add(Reservation("s", 10, True, priority)) for priority in (0, 1, 1))

    def settle():
        while planner.has_work:
            planner.revisit()

    for reservation in (old, urgent, third):
        planner.step(reservation, {"t": "t"})
        settle()
    assert old.tree == urgent.tree == third.tree == {}
    planner.confirm(old, {})
    settle()
    assert (old.tree, urgent.tree, third.tree) == ({}, {"t": "s"}, {})
    assert planner.obstacle(old, "t") == ("t", "s")


@pytest.mark.parametrize(
    ("stream", "options", "cause"),
    [
        (early("x", 1, "t"), {}, "no node 'x'"),
        (early("s", 1, "x"), {}, "no node 'x'"),
        (early("s", 0, "t"), {}, "rate of tv must be above 0"),
        (early("s", math.nan, "t"), {}, "rate of tv must be above 0"),
        (early("s", 1, "b"), {}, "'b' cannot be reached from the source of tv"),
        (early("s", 1, "t"), {"capacity": 0}, "must be above 0"),
        (early("s", 1, "t"), {"max_stretch": 0.9}, "max_stretch must be at least 1"),
        (early("s", 1, "t"), {"algorithm": "fast"}, "algorithm must be one of"),
    ],
)
def test_bad_input(stream, options, cause):
    with pytest.raises(InputError, match=cause):
        simulate_streams(network("st", "ab"), {"tv": stream}, **options)
