"""The local search of `obsta+`."""

from typing import NamedTuple

import numpy as np

from obsta_ryu.routing.compiled.arrays import EMPTY, OUTSIDE, Array, Graph, Group, Scratch, Tree, kernel, pop, push
from obsta_ryu.routing.compiled.trees import copy, deposit_after, price
from obsta_ryu.routing.local_search import FRAILTY, REACH, TOLERANCE
from obsta_ryu.routing.trees import EPSILON

# The rows of `work`
DEGREE, WANTED, DEPTH, REGION, BEFORE = 0, 1, 2, 3, 4

# The columns of a move
NEAR, NEAR_END, FAR, FAR_END, BOTTOM, TOP = 0, 1, 2, 3, 4, 5


class Search(NamedTuple):
    destinations: Array
    holds: Array  # of those destinations
    lifetime: float
    work: Array
    base: Tree  # the tree that moves start from
    trial: Tree
    held: Array  # zero between uses
    crossings: Array  # a list, each as link << 32 | its lower end
    lengths: Array  # of their bridges
    moves: Array  # a list
    savings: Array  # of those moves
    limited: Array  # its one element says whether the deposit has ruled a tree out


class View(NamedTuple):
    """What `find_moves` reads and writes. It is called for each crossing, so it is handed no more than this."""

    parent: Array
    weight: Array
    work: Array
    branch_cost: Array
    alpha: float
    distance: Array  # from the tree
    moves: Array
    savings: Array


@kernel
def survey(tree: Tree, destinations: Array, work: Array) -> float:
    """Note each node's degree, depth and whether it is a destination. Returns the length of the longest key path."""
    parent, nodes = tree.parent, tree.nodes[: tree.size[0]]
    degree, wanted, depth = work[DEGREE], work[WANTED], work[DEPTH]
    for node in nodes:
        degree[node], wanted[node], depth[node] = 1, 0, 0
    depth[nodes[0]] = 1
    for node in nodes[1:]:
        degree[parent[node]] += 1
        top, steps = node, 0
        while not depth[top]:
            top, steps = parent[top], steps + 1
        lower = node
        for step in range(steps, 0, -1):
            depth[lower], lower = depth[top] + step, parent[lower]
    for node in destinations:
        wanted[node] = 1
    wanted[nodes[0]], longest = 1, 0.0
    for node in nodes[1:]:
        if wanted[node] or degree[node] > 2:
            length, top = tree.weight[node], parent[node]
            while not (wanted[top] or degree[top] > 2):
                length, top = length + tree.weight[top], parent[top]
            longest = max(longest, length)
    return longest


@kernel
def find_regions(graph: Graph, scratch: Scratch, tree: Tree, radius: float, work: Array, reached: Array) -> int:
    """Give each node within the radius to its nearest tree node. Lists them, and returns how many there are."""
    best, keys, items, size, count = scratch.best, scratch.keys, scratch.items, EMPTY, 0
    for node in tree.nodes[: tree.size[0]]:
        best[node], work[REGION, node], work[BEFORE, node] = 0.0, node, -1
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
                best[near], scratch.link[near] = farther, graph.weight[link]
                work[REGION, near], work[BEFORE, near] = work[REGION, node], node
                size = push(keys, items, size, farther, near)
    return count


@kernel
def find_moves(view: View, a: int, b: int, length: float, tolerance: float) -> int:
    """List the moves that a crossing offers, and return how many there are."""
    parent, weight, work, branch_cost, alpha, distance, moves, savings = view
    one, other, count = a, b, 0
    while one >= 0 and parent[one] == OUTSIDE:
        one = work[BEFORE, one]
    while other >= 0 and parent[other] == OUTSIDE:
        other = work[BEFORE, other]
    if one < 0 or other < 0 or parent[a] == b or parent[b] == a:
        return count
    length = length - distance[one] - distance[other]
    apex, node = one, other
    while apex != node:
        if work[DEPTH, apex] > work[DEPTH, node]:
            apex = parent[apex]
        else:
            node = parent[node]
    for near, near_end, far, far_end in ((a, one, b, other), (b, other, a, one)):
        bottom, top, saving = near_end, near_end, -length
        while top != apex:
            saving, top = saving + weight[top], parent[top]
            if top == apex or work[WANTED, top] or work[DEGREE, top] > 2:
                branching = 0.0
                for gains, loses in ((near_end, bottom), (far_end, top)):
                    if gains != loses and parent[gains] >= 0 and work[DEGREE, gains] == 2:
                        branching += branch_cost[gains]
                    if gains != loses and parent[loses] >= 0 and work[DEGREE, loses] == 3:
                        branching -= branch_cost[loses]
                saving -= alpha * branching
                if saving > EPSILON - tolerance * length:
                    for column, value in enumerate((near, near_end, far, far_end, bottom, top)):
                        moves[count, column] = value
                    savings[count], count = saving, count + 1
                bottom, saving = top, -length
    return count


@kernel
def make_move(tree: Tree, move: Array, weight: float, before: Array, link: Array) -> None:
    """`weight` is that of the crossing link."""
    parent, size = tree.parent, tree.size[0]
    node = parent[move[BOTTOM]]
    while node != move[TOP]:
        parent[node], node = OUTSIDE, parent[node]
    node, onward, on_tree = move[NEAR], move[FAR], False
    while True:  # point each node toward the crossing: along the bridge, and then up the tree
        on_tree = on_tree or node == move[NEAR_END]
        following, next_weight = (parent[node], tree.weight[node]) if on_tree else (before[node], link[node])
        parent[node], tree.weight[node] = onward, weight
        if node == move[BOTTOM]:
            break
        if not on_tree:
            tree.nodes[size], size = node, size + 1
        node, onward, weight = following, node, next_weight
    node = move[FAR]
    while node != move[FAR_END]:
        parent[node], tree.weight[node], tree.nodes[size] = before[node], link[node], node
        node, size = parent[node], size + 1
    kept = 0
    for node in tree.nodes[:size]:
        if parent[node] != OUTSIDE:
            tree.nodes[kept], kept = node, kept + 1
    tree.size[0] = kept


@kernel
def outlay(graph: Graph, group: Group, scratch: Scratch, search: Search, tree: Tree) -> float:
    per_slot, reroute = price(graph, group, scratch, tree, search.destinations)
    parent, weight, held, holds, frail = tree.parent, tree.weight, search.held, search.holds, 0.0
    for place, node in enumerate(search.destinations):
        while parent[node] >= 0:
            held[node] += holds[place]
            node = parent[node]
    for node in tree.nodes[1 : tree.size[0]]:
        frail, held[node] = frail + weight[node] / (1 + held[node] * np.sqrt(held[node])), 0.0
    return per_slot + group.beta * reroute + (search.lifetime - 1) * (per_slot - FRAILTY * frail)


@kernel
def take_better(
    graph: Graph, group: Group, scratch: Scratch, search: Search, tree: Tree, least: float, rival: Tree
) -> float:
    """`least` is the tree's outlay. Returns it as it is afterwards."""
    rival_outlay = outlay(graph, group, scratch, search, rival)
    if rival_outlay < least - EPSILON * (1 + least):
        if deposit_after(graph, group, scratch, rival, search.destinations)[1]:
            copy(tree, rival)
            return rival_outlay
        search.limited[0] = True
    return least


@kernel
def sweep(graph: Graph, group: Group, scratch: Scratch, search: Search, crossings: int, tree: Tree) -> float:
    """Try each crossing once. Returns the tree's outlay."""
    base, trial, work, moves = search.base, search.trial, search.work, search.moves
    view = View(base.parent, base.weight, work, graph.branch_cost, group.alpha, scratch.best, moves, search.savings)
    least, surveyed = outlay(graph, group, scratch, search, tree), np.inf
    for place in range(crossings):
        if least < surveyed:
            surveyed = least
            copy(base, tree)
            survey(base, search.destinations, work)
        link, a = search.crossings[place] >> 32, search.crossings[place] & 0xFFFFFFFF
        b, length = graph.head[link], search.lengths[place]
        for move in range(find_moves(view, a, b, length, 0.0)):
            copy(trial, base)
            make_move(trial, moves[move], graph.weight[link], work[BEFORE], scratch.link)
            least = take_better(graph, group, scratch, search, tree, least, trial)
    return least


@kernel
def improve(graph: Graph, group: Group, scratch: Scratch, search: Search, kicks: int, tree: Tree, kicked: Tree) -> None:
    """Start from the better of `tree` and `kicked`, and leave the result in `tree`."""
    least = take_better(graph, group, scratch, search, tree, outlay(graph, group, scratch, search, tree), kicked)
    work, moves, savings, previous = search.work, search.moves, search.savings, np.inf
    distance, keys, items, reached, head = (scratch.best, scratch.keys, scratch.items, scratch.stack, graph.head)
    view = View(tree.parent, tree.weight, work, graph.branch_cost, group.alpha, distance, moves, savings)
    while least < previous:
        reach = REACH * survey(tree, search.destinations, work) + 2 * group.per_branch
        count, size = find_regions(graph, scratch, tree, reach / 2, work, reached), EMPTY
        for a in reached[:count]:
            for link in range(graph.first[a], graph.first[a + 1]):
                b = head[link]
                length = distance[a] + graph.weight[link] + distance[b]
                crosses = a < b and length < reach and work[REGION, a] != work[REGION, b]
                if crosses and find_moves(view, a, b, length, TOLERANCE):
                    size = push(keys, items, size, length, link << 32 | a)  # links are in order of (a, b)
        crossings = size
        for place in range(crossings):
            search.lengths[place], search.crossings[place] = keys[0], items[0]
            size = pop(keys, items, size)
        previous = outlay(graph, group, scratch, search, tree)
        least = sweep(graph, group, scratch, search, crossings, tree)
        if least == previous and kicks:
            survey(tree, search.destinations, work)
            for place in range(crossings):
                a, b = search.crossings[place] & 0xFFFFFFFF, head[search.crossings[place] >> 32]
                found = find_moves(view, a, b, search.lengths[place], TOLERANCE)
                for move in range(found):
                    if size < len(keys):
                        size = push(keys, items, size, -savings[move], place << 32 | move)
            while size and kicks and least == previous:
                place, move = items[0] >> 32, items[0] & 0xFFFFFFFF
                size, kicks = pop(keys, items, size), kicks - 1
                link, a = search.crossings[place] >> 32, search.crossings[place] & 0xFFFFFFFF
                survey(tree, search.destinations, work)
                find_moves(view, a, head[link], search.lengths[place], TOLERANCE)
                copy(kicked, tree)
                make_move(kicked, moves[move], graph.weight[link], work[BEFORE], scratch.link)
                sweep(graph, group, scratch, search, crossings, kicked)
                least = take_better(graph, group, scratch, search, tree, least, kicked)
        for node in reached[:count]:
            distance[node] = np.inf
