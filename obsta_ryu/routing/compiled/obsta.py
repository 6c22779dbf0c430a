"""OBSTA's phases 2 to 4."""

import numpy as np

from obsta_ryu.routing.compiled.account import PRC, Account, affords, balance, begin, deposit_after, follow, include
from obsta_ryu.routing.compiled.arrays import Array, Balls, Graph, Scratch, SlotState, Tree, kernel
from obsta_ryu.routing.compiled.spanning import span
from obsta_ryu.routing.compiled.trees import copy, graft, reset
from obsta_ryu.routing.network import EPSILON


@kernel
def decide(
    graph: Graph,
    balls: Balls,
    scratch: Scratch,
    group: SlotState,
    gamma: float,
    destinations: Array,
    staying: Array,
    stable: Array,
    best: Tree,
    tree: Tree,
    partial: Account,
    whole: Account,
    work: Array,
    chain: Array,
) -> bool:
    """Choose the slot's tree, leave it in `best`, and return whether the deposit ruled a tree out.

    `partial` follows each candidate as far as its stable destinations, and `whole` to the end.
    If the balls run out of room it gives up, and leaves `balls.used` beyond their end.
    """
    source, rank, grafted = group.old.nodes[0], work[4], work[5]
    for node in destinations:
        rank[node] = len(destinations)
    for place, node in enumerate(staying):
        rank[node] = place
    reset(best, source)
    graft(best, group.shortest, destinations)
    begin(graph, group, partial, staying)
    begin(graph, group, whole, destinations)
    best_score, limited = -np.inf, False
    for kept in range(len(staying), -1, -1):
        if kept < len(staying):
            include(group, partial, staying[kept], False)
        count = 0
        for node in stable:
            if rank[node] >= kept:
                include(group, partial, node, True)
                grafted[count], count = node, count + 1
        changed = kept == len(staying)
        while True:
            reset(tree, source)
            graft(tree, group.old, staying[:kept])
            graft(tree, group.shortest, grafted[:count])
            changed |= follow(graph, group, partial, tree)
            if not count or affords(group, partial):
                break
            count, limited = count - 1, True
            include(group, partial, grafted[count], False)
        if not changed:  # it would end as the last candidate did
            continue
        if not span(graph, balls, scratch, tree, group.distance, destinations, work, chain):
            return False
        follow(graph, group, whole, tree)
        if not affords(group, whole):
            limited = True
            copy(tree, partial.tree)
            graft(tree, group.shortest, destinations)
            follow(graph, group, whole, tree)
        score = gamma * deposit_after(group, whole) - (1 - gamma) * group.beta * balance(whole, PRC)
        if affords(group, whole) and score > best_score + EPSILON:
            best_score = score
            copy(best, tree)
    return limited
