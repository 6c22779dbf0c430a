"""A tree's outlay, and how a move changes it, from the links of the move's cycle alone."""

from typing import NamedTuple

import numpy as np

from obsta_ryu.routing.compiled.account import PER_SLOT, REROUTE, STAYING, Account, balance, follow
from obsta_ryu.routing.compiled.arrays import OUTSIDE, Array, Balls, Graph, Scratch, SlotState, Tree, kernel
from obsta_ryu.routing.compiled.moves import Move, Regions
from obsta_ryu.routing.compiled.spanning import contract
from obsta_ryu.routing.compiled.trees import has_link
from obsta_ryu.routing.local_search import BRANCH_LIFE, CAUTION, FRAILTY


class Prospect(NamedTuple):
    """An outlook, as arrays."""

    destinations: Array
    holds: Array  # of those destinations
    absentees: Array
    lifetime: float
    pull: float
    kept: Tree  # the old tree, pruned to those who stay


class Loads(NamedTuple):
    """What `weigh` found in a tree. The first two are of each node's link to its parent."""

    hold: Array
    staying: Array  # how many destinations beneath it were there in the last slot
    anchors: Array  # by absentee, as `contract` leaves them
    met: Array


@kernel
def outlasting(hold: float) -> float:
    """The share of the lifetime by which a link is expected to outlast a branch node. It may be negative."""
    return float(1 - BRANCH_LIFE - FRAILTY / (1 + hold * np.sqrt(max(hold, 0.0))))


@kernel
def weigh(
    graph: Graph,
    balls: Balls,
    scratch: Scratch,
    group: SlotState,
    account: Account,
    prospect: Prospect,
    tree: Tree,
    loads: Loads,
) -> float:
    """Fill in a tree's loads and return its outlay, or infinity if the balls have run out of room."""
    if not contract(graph, balls, scratch, tree, group.distance, prospect.absentees, loads.anchors, loads.met):
        return np.inf
    follow(graph, group, account, tree)
    per_slot, reroute = balance(account, PER_SLOT), balance(account, REROUTE)
    nodes, later = tree.nodes[1 : tree.size[0]], BRANCH_LIFE * per_slot
    for node in nodes:
        loads.hold[node], loads.staying[node] = 0.0, account.counts[node, STAYING]
    for place, node in enumerate(prospect.destinations):
        while tree.parent[node] >= 0:
            loads.hold[node] += prospect.holds[place]
            node = tree.parent[node]
    for node in nodes:
        later += tree.weight[node] * outlasting(loads.hold[node])
    for node in prospect.absentees:
        later += prospect.pull * balls.distance[loads.met[node]]
    return per_slot + CAUTION * group.beta * reroute + (prospect.lifetime - 1) * later


@kernel
def find_shortcuts(balls: Balls, absentees: Array, met: Array, shortcuts: Array, touched: Array, count: int) -> int:
    """For each node: by how much the absentees would be nearer to the tree, in sum, if it had that node too.

    `touched` lists the nodes where that is not 0. Takes the old length of that list, and returns the new one.
    """
    for node in touched[:count]:
        shortcuts[node] = 0.0
    count = 0
    for absentee in absentees:
        for entry in range(balls.start[absentee], met[absentee]):
            node, nearer = balls.node[entry], balls.distance[met[absentee]] - balls.distance[entry]
            if nearer and not shortcuts[node]:
                touched[count], count = node, count + 1
            shortcuts[node] += nearer
    return count


@kernel
def link_outlay(prospect: Prospect, beta: float, a: int, b: int, hold: float, staying: int) -> float:
    """What a link adds for each unit of its weight, beyond what a branch node of the same cost would."""
    rerouting = 0.0 if not staying else -beta if has_link(prospect.kept, a, b) else beta
    return CAUTION * rerouting + (prospect.lifetime - 1) * outlasting(hold)


@kernel
def least_change(
    prospect: Prospect,
    beta: float,
    tree: Tree,
    depth: Array,
    loads: Loads,
    shortcuts: Array,
    regions: Regions,
    move: Move,
) -> float:
    """How a move changes the outlay. With absentees it is a lower bound: they may also lose their nearest node."""
    parent, hold, staying = tree.parent, loads.hold[move.bottom], loads.staying[move.bottom]
    change = move.weight * link_outlay(prospect, beta, move.near, move.far, hold, staying)
    for node in (move.near, move.far):
        while parent[node] == OUTSIDE:
            change += regions.link[node] * link_outlay(prospect, beta, node, regions.before[node], hold, staying)
            change -= (prospect.lifetime - 1) * prospect.pull * shortcuts[node]
            node = regions.before[node]
    one, other, turning, going = move.near_end, move.far_end, True, True
    while one != other:
        if depth[one] > depth[other]:  # upward, links are reversed, then removed, then lose the moved destinations
            turning, going = turning and one != move.bottom, going and one != move.top
            node, one = one, parent[one]
            sign, stays = (-1 if turning else 1), turning or not going
            new_hold, new_staying = sign * (loads.hold[node] - hold), sign * (loads.staying[node] - staying)
        else:
            node, other, stays = other, parent[other], True
            new_hold, new_staying = loads.hold[node] + hold, loads.staying[node] + staying
        before = link_outlay(prospect, beta, node, parent[node], loads.hold[node], loads.staying[node])
        after = link_outlay(prospect, beta, node, parent[node], new_hold, new_staying) if stays else 0.0
        change += tree.weight[node] * (after - before)
    return change - (1 + (prospect.lifetime - 1) * BRANCH_LIFE) * move.saving
