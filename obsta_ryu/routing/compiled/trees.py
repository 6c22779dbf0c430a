"""Building and pricing trees, each in a time that depends on the tree and not on the network."""

from obsta_ryu.routing.compiled.arrays import OUTSIDE, ROOT, Array, Graph, Group, Scratch, Tree, kernel
from obsta_ryu.routing.trees import EPSILON

_GOLDEN = 0x1E3779B97F4A7C15


@kernel
def reset(tree: Tree, source: int) -> None:
    parent, nodes = tree.parent, tree.nodes
    for place in range(tree.size[0]):
        parent[nodes[place]] = OUTSIDE
    parent[source], tree.weight[source], nodes[0], tree.size[0] = ROOT, 0.0, source, 1


@kernel
def copy(tree: Tree, other: Tree) -> None:
    reset(tree, other.nodes[0])
    for place in range(other.size[0]):
        node = tree.nodes[place] = other.nodes[place]
        tree.parent[node], tree.weight[node] = other.parent[node], other.weight[node]
    tree.size[0] = other.size[0]


@kernel
def graft(tree: Tree, other: Tree, destinations: Array) -> None:
    parent, size = tree.parent, tree.size[0]
    for node in destinations:
        while parent[node] == OUTSIDE:
            parent[node], tree.weight[node], tree.nodes[size] = other.parent[node], other.weight[node], node
            size += 1
            node = parent[node]
    tree.size[0] = size


@kernel
def has_link(tree: Tree, a: int, b: int) -> bool:
    return bool(tree.parent[a] == b or tree.parent[b] == a)


@kernel
def difference(one: Tree, other: Tree) -> float:
    """The weight of the links that only one of two trees has."""
    total = 0.0
    for tree, rival in ((one, other), (other, one)):
        for node in tree.nodes[1 : tree.size[0]]:
            if not has_link(rival, node, tree.parent[node]):
                total += tree.weight[node]
    return total


@kernel
def price(graph: Graph, group: Group, scratch: Scratch, tree: Tree, destinations: Array) -> tuple[float, float]:
    """The tree's weight with α times its branch cost, and its rerouting cost."""
    parent, old_parent, children, mark = tree.parent, group.old.parent, scratch.tally, scratch.mark
    nodes = tree.nodes[: tree.size[0]]
    links, branches, reroute = 0.0, graph.branch_cost[nodes[0]], 0.0
    for node in nodes[1:]:
        links += tree.weight[node]
        children[parent[node]] += 1
        if children[parent[node]] == 2 and parent[node] != nodes[0]:
            branches += graph.branch_cost[parent[node]]
    for destination in destinations:  # 1 marks the new paths of those who stay, and 2 their old paths
        if group.stayed[destination]:
            node = destination
            while node >= 0 and not mark[node] & 1:
                mark[node] |= 1
                node = parent[node]
            node = destination
            while node >= 0 and not mark[node] & 2:
                mark[node] |= 2
                node = old_parent[node]
    old_nodes = group.old.nodes[: group.old.size[0]]
    for node in nodes[1:]:
        up = parent[node]
        if mark[node] & 1 and not (
            (mark[node] & 2 and old_parent[node] == up) or (mark[up] & 2 and old_parent[up] == node)
        ):
            reroute += tree.weight[node]
    for node in old_nodes[1:]:
        up = old_parent[node]
        if mark[node] & 2 and not ((mark[node] & 1 and parent[node] == up) or (mark[up] & 1 and parent[up] == node)):
            reroute += group.old.weight[node]
    for node in nodes:
        children[node] = mark[node] = 0
    for node in old_nodes:
        mark[node] = 0
    return links + group.alpha * branches, reroute


@kernel
def potential_reroute(group: Group, scratch: Scratch, tree: Tree, destinations: Array) -> float:
    """A link counts unless both trees have it with the same destinations beneath, as told by a 64-bit sum."""
    parent, shortest, beneath, beneath_shortest = (
        tree.parent,
        group.shortest.parent,
        scratch.tally,
        scratch.other_tally,
    )
    mark, on_shortest, found = scratch.mark, scratch.touched, 0
    for destination in destinations:
        token = (destination + 1) * _GOLDEN
        token = (token ^ token >> 29) * _GOLDEN
        token ^= token >> 32
        node = destination
        while parent[node] >= 0:
            beneath[node] += token
            node = parent[node]
        node = destination
        while shortest[node] >= 0:
            beneath_shortest[node] += token
            if not mark[node]:
                mark[node], on_shortest[found] = 1, node
                found += 1
            node = shortest[node]
    total, nodes = 0.0, tree.nodes[1 : tree.size[0]]
    for node in nodes:
        up = parent[node]
        same_way = shortest[node] == up and beneath_shortest[node] == beneath[node]
        if not (same_way or (shortest[up] == node and beneath_shortest[up] == beneath[node])):
            total += tree.weight[node]
    for node in on_shortest[:found]:
        if parent[node] != shortest[node] and parent[shortest[node]] != node:
            total += group.shortest.weight[node]
    for node in nodes:
        beneath[node] = 0
    for node in on_shortest[:found]:
        beneath_shortest[node] = mark[node] = 0
    return total


@kernel
def deposit_after(graph: Graph, group: Group, scratch: Scratch, tree: Tree, destinations: Array) -> tuple[float, bool]:
    """Also says whether it is sufficient. prc is worked out only if a simple bound on it does not settle that."""
    per_slot, reroute = price(graph, group, scratch, tree, destinations)
    distances = 0.0
    for node in destinations:
        distances += group.distance[node]
    deposit = group.deposit + distances + group.per_branch * len(destinations) - per_slot - group.beta * reroute
    if deposit >= group.beta * (per_slot + distances):
        return deposit, True
    return deposit, deposit >= group.beta * potential_reroute(group, scratch, tree, destinations) - EPSILON
