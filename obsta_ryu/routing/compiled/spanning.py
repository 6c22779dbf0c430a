"""Contraction and the spanning tree. Each node's search goes no farther than the tree, and is cached as a ball."""

import numpy as np

from obsta_ryu.routing.compiled.arrays import EMPTY, OUTSIDE, Array, Balls, Graph, Scratch, Tree, kernel, pop, push
from obsta_ryu.routing.network import EPSILON

FIRST_BALL = 8
GROWTH = 3


@kernel
def grow(graph: Graph, balls: Balls, scratch: Scratch, origin: int) -> bool:
    """Search again from a node, farther than last time. False if that adds nothing."""
    wanted, start = min(max(FIRST_BALL, GROWTH * balls.length[origin]), len(graph.branch_cost)), balls.used[0]
    if start + wanted > len(balls.node):
        balls.used[0] = len(balls.node) + 1  # tells the caller to make room and start again
        return False
    best, keys, items, touched = scratch.best, scratch.keys, scratch.items, scratch.touched
    best[origin], scratch.before[origin], touched[0] = 0.0, -1, origin
    size, reached, end = push(keys, items, EMPTY, 0.0, origin), 1, start
    while size:
        distance, node = keys[0], items[0]
        size = pop(keys, items, size)
        if distance > best[node]:
            continue
        balls.owner[end], balls.node[end], balls.distance[end] = origin, node, distance
        balls.before[end], balls.weight[end] = scratch.before[node], scratch.link[node]
        end += 1
        if end - start == wanted:
            break
        for link in range(graph.first[node], graph.first[node + 1]):
            near, farther = graph.head[link], distance + graph.weight[link]
            if farther < best[near]:
                if best[near] == np.inf:
                    touched[reached] = near
                    reached += 1
                best[near], scratch.before[near], scratch.link[near] = farther, end - 1, graph.weight[link]
                size = push(keys, items, size, farther, near)
    for node in touched[:reached]:
        best[node] = np.inf
    if end - start == balls.length[origin]:
        return False
    balls.start[origin], balls.length[origin], balls.used[0] = start, end - start, end
    return True


@kernel
def contract(
    graph: Graph,
    balls: Balls,
    scratch: Scratch,
    tree: Tree,
    from_source: Array,
    nodes: Array,
    anchors: Array,
    met: Array,
) -> bool:
    """For each node, the entries at which its search first meets the tree and at which it is to join it.

    False if the balls have run out of room.
    """
    parent, found, distance = tree.parent, balls.node, balls.distance
    for node in nodes:
        while True:
            first = entry = balls.start[node]
            end = entry + balls.length[node]
            while first < end and parent[found[first]] == OUTSIDE:
                first += 1
            anchor = entry = first
            while entry < end and distance[entry] <= distance[first] + EPSILON:
                if parent[found[entry]] != OUTSIDE and from_source[found[entry]] < from_source[found[anchor]]:
                    anchor = entry
                entry += 1
            if entry < end or balls.length[node] == len(parent) or not grow(graph, balls, scratch, node):
                break
        if balls.used[0] > len(found):
            return False
        anchors[node], met[node] = anchor, first
    return True


@kernel
def graft_path(balls: Balls, stack: Array, tree: Tree, node: int, entry: int) -> None:
    """Add the path between an entry and its owner, starting from the end that is `node`."""
    parent, length, size = tree.parent, 0, tree.size[0]
    outward = balls.owner[entry] == node
    while balls.before[entry] >= 0:
        stack[length], entry = entry, balls.before[entry]
        length += 1
    for step in range(length):
        if parent[node] != OUTSIDE:
            break
        entry = stack[length - 1 - step if outward else step]
        parent[node] = balls.node[entry if outward else balls.before[entry]]
        tree.weight[node], tree.nodes[size] = balls.weight[entry], node
        size += 1
        node = parent[node]
    tree.size[0] = size


@kernel
def span(
    graph: Graph,
    balls: Balls,
    scratch: Scratch,
    tree: Tree,
    from_source: Array,
    destinations: Array,
    work: Array,
    chain: Array,
) -> bool:
    """Span the destinations from the tree, as `trees.span` does. False if the balls have run out of room.

    `work` has four rows, indexed by node, and `chain` one, indexed by entry.
    """
    waiting, via, met, incoming = work[0], work[1], work[2], work[3]
    count = 0
    for node in destinations:
        if tree.parent[node] == OUTSIDE:
            waiting[count] = node
            count += 1
    if not contract(graph, balls, scratch, tree, from_source, waiting[:count], via, met):
        return False
    best, keys, items, found, size = scratch.best, scratch.keys, scratch.items, balls.node, EMPTY
    for node in waiting[:count]:  # a node is waiting for as long as its best edge is finite
        best[node], incoming[node] = balls.distance[met[node]], -1
        size = push(keys, items, size, best[node], node)
    for node in waiting[:count]:
        for entry in range(balls.start[node] + 1, met[node]):
            if best[found[entry]] < np.inf:
                chain[entry], incoming[found[entry]] = incoming[found[entry]], entry
    while size:
        node = items[0]
        size = pop(keys, items, size)
        if best[node] == np.inf:
            continue
        best[node] = np.inf
        graft_path(balls, scratch.stack, tree, node, via[node])
        entry, own = incoming[node], balls.start[node] + 1
        while entry >= 0 or own < met[node]:
            if entry >= 0:
                edge, other, entry = entry, int(balls.owner[entry]), chain[entry]
            else:
                edge, other, own = own, int(found[own]), own + 1
            if balls.distance[edge] < best[other] < np.inf:
                best[other], via[other] = balls.distance[edge], edge
                size = push(keys, items, size, best[other], other)
    return True


@kernel
def attach_greedily(
    graph: Graph, balls: Balls, scratch: Scratch, tree: Tree, from_source: Array, destinations: Array, work: Array
) -> bool:
    for place, node in enumerate(destinations):
        if tree.parent[node] == OUTSIDE:
            if not contract(
                graph, balls, scratch, tree, from_source, destinations[place : place + 1], work[0], work[1]
            ):
                return False
            graft_path(balls, scratch.stack, tree, node, work[0, node])
    return True
