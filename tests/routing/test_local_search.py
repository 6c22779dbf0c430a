"""What `obsta+` does in small cases that can be worked by hand."""

import networkx as nx
import pytest

from obsta_ryu.routing import Network, Parameters, make_router

SAVERS = {"x", "y"}  # they share a long link, and so fill the deposit


@pytest.fixture(params=["kernels", "plain"])
def run(request):
    def run(links, trace):
        graph = nx.Graph()
        graph.add_weighted_edges_from([("s", "x", 50), ("x", "y", 1), *links])
        router = make_router("obsta+", Network(graph), "s", Parameters(alpha=0))
        router.plain = request.param == "plain"
        return [router.step(members | SAVERS) for members in trace]

    return run


def test_those_who_stay_move_onto_a_joiner_s_path_a_slot_later(run):
    """At once, the move would reroute all three links. A slot later, the one between j and d is in use already."""
    *_, joined, moved = run([("s", "d", 4), ("s", "j", 3.2), ("j", "d", 2)], [{"d"}] * 40 + [{"d", "j"}] * 2)
    assert (joined.parents["j"], joined.costs.reroute, joined.steady_for) == ("d", 0, 0)
    assert (moved.parents["d"], moved.costs.reroute) == ("j", pytest.approx(4 + 3.2))


def test_a_move_does_not_wait_if_one_slot_saves_more_than_waiting_would(run):
    joined = run([("s", "d", 4), ("s", "j", 2), ("j", "d", 2.1)], [{"d"}] * 40 + [{"d", "j"}])[-1]
    assert (joined.parents["d"], joined.costs.reroute) == ("j", pytest.approx(4 + 2 + 2.1))


@pytest.mark.parametrize(("visitors", "via"), [("v" * 10, "b"), ("0123456789", "a")])
def test_a_joiner_s_path_passes_a_viewer_that_keeps_coming_back(run, visitors, via):
    links = [("s", "a", 2), ("a", "j", 2), ("s", "b", 2.1), ("b", "j", 2.1), ("b", "v", 1)]
    links += [("s", node, 1) for node in "0123456789"]
    trace = [members for node in visitors for members in ({node}, set())]
    assert run(links, [*trace, {"j"}])[-1].parents["j"] == via
