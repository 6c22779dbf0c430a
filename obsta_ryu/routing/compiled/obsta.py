"""OBSTA's phases 2 to 4."""

import numpy as np

from obsta_ryu.routing.compiled.arrays import OUTSIDE, Array, Balls, Graph, Group, Scratch, Tree, kernel
from obsta_ryu.routing.compiled.spanning import span
from obsta_ryu.routing.compiled.trees import copy, deposit_after, graft, potential_reroute, reset
from obsta_ryu.routing.trees import EPSILON


@kernel
def decide(
    graph: Graph,
    balls: Balls,
    scratch: Scratch,
    group: Group,
    gamma: float,
    destinations: Array,
    staying: Array,
    stable: Array,
    best: Tree,
    tree: Tree,
    work: Array,
    chain: Array,
) -> bool:
    """Leaves the choice in `best`, and returns whether the deposit was a limit.

    If the balls run out of room it gives up, and leaves `balls.used` beyond their end.
    """
    source, rank, attached = group.old.nodes[0], work[4], work[5]
    for node in destinations:
        rank[node] = len(destinations)
    for place, node in enumerate(staying):
        rank[node] = place
    reset(best, source)
    graft(best, group.shortest, destinations)
    best_score, limited = -np.inf, False
    for kept in range(len(staying), -1, -1):
        for place in range(kept):
            attached[place] = staying[place]
        count = kept
        for node in stable:
            if rank[node] >= kept:
                attached[count] = node
                count += 1
        while True:
            reset(tree, source)
            graft(tree, group.old, attached[:kept])
            graft(tree, group.shortest, attached[kept:count])
            if count == kept or deposit_after(graph, group, scratch, tree, attached[:count])[1]:
                break
            count, limited = count - 1, True
        patched = tree.size[0]
        if not span(graph, balls, scratch, tree, group.distance, destinations, work, chain):
            return False
        deposit, sufficient = deposit_after(graph, group, scratch, tree, destinations)
        if not sufficient:
            limited = True
            for node in tree.nodes[patched : tree.size[0]]:
                tree.parent[node] = OUTSIDE
            tree.size[0] = patched
            graft(tree, group.shortest, destinations)
            deposit, sufficient = deposit_after(graph, group, scratch, tree, destinations)
        if sufficient and gamma * deposit > best_score + EPSILON:  # prc can only lower the score
            score = gamma * deposit - (1 - gamma) * group.beta * potential_reroute(group, scratch, tree, destinations)
            if score > best_score + EPSILON:
                best_score = score
                copy(best, tree)
    return limited
