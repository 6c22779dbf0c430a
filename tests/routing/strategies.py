"""Small random instances, with many ties and some links of no weight."""

import networkx as nx
from hypothesis import settings
from hypothesis import strategies as st

from obsta_ryu.routing import Parameters

thorough = settings(max_examples=150, deadline=None, derandomize=True, database=None)

weights = st.sampled_from([0, 0.5, 1, 1, 1.5, 2, 3, 4.25, 7])
parameters = st.builds(
    Parameters,
    alpha=st.sampled_from([0, 0.125, 1, 4]),
    beta=st.sampled_from([0, 0.25, 0.625, 3]),
    gamma=st.sampled_from([0, 0.5, 0.875, 1]),
    stability_threshold=st.sampled_from([0, 0.2, 1]),
    horizon=st.sampled_from([4, 30]),
)


@st.composite
def graphs(draw, most=12, branch_costs=True):
    """Connected, on the nodes 0 to n - 1."""
    size = draw(st.integers(2, most))
    nodes = st.integers(0, size - 1)
    graph = nx.empty_graph(size)
    links = [(node, draw(st.integers(max(node - 3, 0), node - 1))) for node in range(1, size)]
    for one, other in links + draw(st.lists(st.tuples(nodes, nodes), min_size=size // 2, max_size=size + 2)):
        if one != other:
            graph.add_edge(one, other, weight=draw(weights))
    for node in draw(st.sets(nodes, max_size=2 * branch_costs)):
        graph.nodes[node]["branch_cost"] = draw(weights)
    return graph


@st.composite
def instances(draw, most=12, slots=12, branch_costs=True):
    """A graph, whose node 0 is the source, and a trace."""
    graph, members, trace = draw(graphs(most, branch_costs)), frozenset(), []
    for changes in draw(st.lists(st.sets(st.sampled_from(list(graph)), max_size=4), min_size=2, max_size=slots)):
        members ^= changes
        trace.append(members)
    return graph, trace


def assert_valid(graph, source, parents, destinations):
    tree = nx.Graph(list(parents.items()))
    tree.add_node(source)
    assert nx.is_tree(tree)
    assert parents == dict(nx.bfs_predecessors(tree, source))
    assert all(graph.has_edge(*link) for link in tree.edges)
    assert set(destinations) <= set(tree)
    assert parents.keys() - parents.values() <= set(destinations)
