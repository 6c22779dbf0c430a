"""Finding and making the moves of the local search."""

from typing import NamedTuple

import numpy as np

from obsta_ryu.routing.compiled.arrays import EMPTY, OUTSIDE, Array, Graph, SlotState, Tree, kernel, pop, push
from obsta_ryu.routing.local_search import REACH, TOLERANCE
from obsta_ryu.routing.network import EPSILON


class Shape(NamedTuple):
    """The structure of the tree that was last surveyed."""

    degree: Array
    key: Array  # whether a node is the source, a destination or a branch node
    depth: Array
    run: Array  # the length of the path up to the next key node
    longest: Array  # the longest key path on the way to the source, the first counted from this node
    stack: Array  # a list


class Regions(NamedTuple):
    """The Voronoi regions of the tree's nodes. A crossing is a link between two regions."""

    owner: Array
    distance: Array  # from the owner; infinity for a node that is not listed in `reached`
    before: Array  # the next node toward the owner
    link: Array  # the weight of the link to that one
    reached: Array  # a list
    size: Array  # its one element is the length of that list
    crossings: Array  # a list, each as link << 32 | its lower end
    lengths: Array  # of their bridges
    keys: Array  # of a heap
    items: Array


class Move(NamedTuple):
    """An exchange of the path from `bottom` to `top` for the bridge `near_end` … `near`, `far` … `far_end`."""

    near: int
    near_end: int
    far: int
    far_end: int
    bottom: int
    top: int
    weight: float  # of the link between `near` and `far`
    saving: float  # per slot


class Moves(NamedTuple):
    """The moves that one crossing offers."""

    nodes: Array  # a row for each
    savings: Array


@kernel
def survey(tree: Tree, destinations: Array, shape: Shape) -> float:
    """Fill in a tree's shape, and return the length of its longest key path."""
    parent, nodes = tree.parent, tree.nodes[: tree.size[0]]
    degree, key, depth, run, longest, stack = shape
    for node in nodes:
        degree[node], key[node], depth[node] = 1, False, 0
    for node in nodes[1:]:
        degree[parent[node]] += 1
        key[parent[node]] = degree[parent[node]] > 2
    for node in destinations:
        key[node] = True
    source, most = nodes[0], 0.0
    key[source], depth[source], longest[source] = True, 1, 0.0
    for node in nodes[1:]:
        steps = 0
        while not depth[node]:
            stack[steps], steps, node = node, steps + 1, parent[node]
        for lower in stack[:steps][::-1]:
            up = parent[lower]
            depth[lower], run[lower] = depth[up] + 1, tree.weight[lower] + (0.0 if key[up] else run[up])
            longest[lower] = max(longest[up], run[lower])
            most = max(most, run[lower])
    return most


@kernel
def find_regions(graph: Graph, tree: Tree, radius: float, regions: Regions) -> None:
    owner, best, before, weight, reached, _, _, _, keys, items = regions
    for node in reached[: regions.size[0]]:
        best[node] = np.inf
    size, count = EMPTY, 0
    for node in tree.nodes[: tree.size[0]]:
        best[node], owner[node], before[node] = 0.0, node, -1
        size = push(keys, items, size, 0.0, node)
    while size:
        distance, node = keys[0], items[0]
        size = pop(keys, items, size)
        if distance > best[node]:
            continue
        reached[count] = node
        count += 1
        for link in range(graph.first[node], graph.first[node + 1]):
            near, farther = graph.head[link], distance + graph.weight[link]
            if farther < best[near] and farther <= radius:
                best[near], weight[near], owner[near], before[near] = farther, graph.weight[link], owner[node], node
                size = push(keys, items, size, farther, near)
    regions.size[0] = count


@kernel
def find_crossings(
    graph: Graph,
    group: SlotState,
    tree: Tree,
    destinations: Array,
    shape: Shape,
    regions: Regions,
    moves: Moves,
) -> int:
    """List the crossings that offer a move, shortest first, and return how many there are."""
    reach = REACH * survey(tree, destinations, shape) + 2 * group.per_branch - EPSILON
    find_regions(graph, tree, reach / 2, regions)
    distance, keys, items, size = regions.distance, regions.keys, regions.items, EMPTY
    for a in regions.reached[: regions.size[0]]:
        for link in range(graph.first[a], graph.first[a + 1]):
            b = graph.head[link]
            length = distance[a] + graph.weight[link] + distance[b]
            crosses = a < b and length < reach and regions.owner[a] != regions.owner[b]
            if crosses and find_moves(graph, group, tree, shape, regions, link << 32 | a, length, TOLERANCE, moves):
                size = push(keys, items, size, length, link << 32 | a)  # links are in order of (a, b)
    count = size
    for place in range(count):
        regions.lengths[place], regions.crossings[place] = keys[0], items[0]
        size = pop(keys, items, size)
    return int(count)


@kernel
def find_moves(
    graph: Graph,
    group: SlotState,
    tree: Tree,
    shape: Shape,
    regions: Regions,
    crossing: int,
    length: float,
    tolerance: float,
    moves: Moves,
) -> int:
    """List the moves that a crossing offers, and return how many there are."""
    parent, degree, key, depth = tree.parent, shape.degree, shape.key, shape.depth
    a, b = crossing & 0xFFFFFFFF, graph.head[crossing >> 32]
    one, other, count = a, b, 0
    while one >= 0 and parent[one] == OUTSIDE:
        one = regions.before[one]
    while other >= 0 and parent[other] == OUTSIDE:
        other = regions.before[other]
    if one < 0 or other < 0 or parent[a] == b or parent[b] == a:
        return count
    length = length - regions.distance[one] - regions.distance[other]
    if (1 - tolerance) * length > max(shape.longest[one], shape.longest[other]) + 2 * group.per_branch:
        return count
    apex, node = one, other
    while apex != node:
        if depth[apex] > depth[node]:
            apex = parent[apex]
        else:
            node = parent[node]
    for near, near_end, far, far_end in ((a, one, b, other), (b, other, a, one)):
        bottom, top, saving = near_end, near_end, -length
        while top != apex:
            saving, top = saving + tree.weight[top], parent[top]
            if top == apex or key[top]:
                branching = 0.0
                for gains, loses in ((near_end, bottom), (far_end, top)):
                    if gains != loses and parent[gains] >= 0 and degree[gains] == 2:
                        branching += graph.branch_cost[gains]
                    if gains != loses and parent[loses] >= 0 and degree[loses] == 3:
                        branching -= graph.branch_cost[loses]
                saving -= group.alpha * branching
                if saving > EPSILON - tolerance * length:
                    for column, value in enumerate((near, near_end, far, far_end, bottom, top)):
                        moves.nodes[count, column] = value
                    moves.savings[count], count = saving, count + 1
                bottom, saving = top, -length
    return count


@kernel
def listed_move(graph: Graph, crossing: int, moves: Moves, place: int) -> Move:
    near, near_end, far, far_end, bottom, top = moves.nodes[place]
    return Move(near, near_end, far, far_end, bottom, top, graph.weight[crossing >> 32], moves.savings[place])


@kernel
def make_move(tree: Tree, regions: Regions, move: Move) -> None:
    parent, size, before, link = tree.parent, tree.size[0], regions.before, regions.link
    node = parent[move.bottom]
    while node != move.top:
        parent[node], node = OUTSIDE, parent[node]
    node, onward, weight, on_tree = move.near, move.far, move.weight, False
    while True:  # point each node toward the crossing: along the bridge, and then up the tree
        on_tree = on_tree or node == move.near_end
        following, next_weight = (parent[node], tree.weight[node]) if on_tree else (before[node], link[node])
        parent[node], tree.weight[node] = onward, weight
        if node == move.bottom:
            break
        if not on_tree:
            tree.nodes[size], size = node, size + 1
        node, onward, weight = following, node, next_weight
    node = move.far
    while node != move.far_end:
        parent[node], tree.weight[node], tree.nodes[size] = before[node], link[node], node
        node, size = parent[node], size + 1
    kept = 0
    for node in tree.nodes[:size]:
        if parent[node] != OUTSIDE:
            tree.nodes[kept], kept = node, kept + 1
    tree.size[0] = kept
