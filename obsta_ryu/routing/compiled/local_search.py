"""The local search of `obsta+`."""

from typing import NamedTuple

import numpy as np

from obsta_ryu.routing.compiled.account import PER_SLOT, REROUTE, Account, affords, balance, follow
from obsta_ryu.routing.compiled.arrays import EMPTY, Array, Balls, Graph, Scratch, SlotState, Tree, kernel, pop, push
from obsta_ryu.routing.compiled.moves import (
    Moves,
    Regions,
    Shape,
    find_crossings,
    find_moves,
    listed_move,
    make_move,
    survey,
)
from obsta_ryu.routing.compiled.outlay import Loads, Prospect, find_shortcuts, least_change, weigh
from obsta_ryu.routing.compiled.trees import copy, difference, graft
from obsta_ryu.routing.local_search import TOLERANCE
from obsta_ryu.routing.network import EPSILON


class Search(NamedTuple):
    """The working arrays of the local search."""

    shape: Shape
    regions: Regions
    moves: Moves
    base: Tree  # the tree that moves start from
    loads: Loads  # of that one
    shortcuts: Array
    touched: Array  # a list of the nodes with a shortcut
    size: Array  # its one element is the length of that list
    trial: Tree
    trial_loads: Loads
    kicked: Tree
    limited: Array  # its one element says whether the deposit has ruled a tree out


class Task(NamedTuple):
    graph: Graph
    balls: Balls
    scratch: Scratch
    group: SlotState
    account: Account  # which counts all the destinations
    prospect: Prospect
    search: Search


@kernel
def take_cheaper(task: Task, tree: Tree, least: float, other: Tree, cost: float) -> float:
    """Replace a tree that costs `least` by `other`, if that is cheaper and keeps the invariant. Returns the cost."""
    if cost < least - EPSILON * (1 + least):
        follow(task.graph, task.group, task.account, other)
        if affords(task.group, task.account):
            copy(tree, other)
            return cost
        task.search.limited[0] = True
    return least


@kernel
def outlay(task: Task, tree: Tree) -> float:
    graph, balls, scratch, group, account, prospect, search = task
    return weigh(graph, balls, scratch, group, account, prospect, tree, search.trial_loads)


@kernel
def sweep(task: Task, crossings: int, tree: Tree) -> float:
    """Try each crossing once. Returns the tree's outlay."""
    graph, balls, scratch, group, account, prospect, search = task
    shape, regions, moves, base, loads, shortcuts, touched, size, trial = search[:9]
    least = surveyed = np.inf
    for place in range(crossings):
        if not place or least < surveyed:
            copy(base, tree)
            survey(base, prospect.destinations, shape)
            least = surveyed = weigh(graph, balls, scratch, group, account, prospect, base, loads)
            if least == np.inf:
                return least
            size[0] = find_shortcuts(balls, prospect.absentees, loads.met, shortcuts, touched, size[0])
        crossing, length = regions.crossings[place], regions.lengths[place]
        for each in range(find_moves(graph, group, base, shape, regions, crossing, length, 0.0, moves)):
            move = listed_move(graph, crossing, moves, each)
            change = least_change(prospect, group.beta, base, shape.depth, loads, shortcuts, regions, move)
            if surveyed + change < least - EPSILON * (1 + least) / 2:  # the other half is for rounding
                copy(trial, base)
                make_move(trial, regions, move)
                least = take_cheaper(task, tree, least, trial, outlay(task, trial))
    return least


@kernel
def improve(task: Task, kicks: int, tree: Tree, other: Tree) -> None:
    """Run the local search from the better of `tree` and `other`, and leave the result in `tree`."""
    graph, group, destinations, search = task.graph, task.group, task.prospect.destinations, task.search
    shape, regions, moves, kicked = search.shape, search.regions, search.moves, search.kicked
    keys, items = regions.keys, regions.items
    least, previous = take_cheaper(task, tree, outlay(task, tree), other, outlay(task, other)), np.inf
    while least < previous:
        crossings = find_crossings(graph, group, tree, destinations, shape, regions, moves)
        previous, size = outlay(task, tree), EMPTY
        if not crossings:
            break
        least = sweep(task, crossings, tree)
        if least == previous and kicks:
            for place in range(crossings):
                crossing, length = regions.crossings[place], regions.lengths[place]
                found = find_moves(graph, group, tree, shape, regions, crossing, length, TOLERANCE, moves)
                for each in range(min(found, len(keys) - size)):
                    size = push(keys, items, size, -moves.savings[each], place << 32 | each)
        while size and kicks and least == previous:
            place, each = items[0] >> 32, items[0] & 0xFFFFFFFF
            size, kicks = pop(keys, items, size), kicks - 1
            crossing, length = regions.crossings[place], regions.lengths[place]
            survey(tree, destinations, shape)
            find_moves(graph, group, tree, shape, regions, crossing, length, TOLERANCE, moves)
            copy(kicked, tree)
            make_move(kicked, regions, listed_move(graph, crossing, moves, each))
            least = take_cheaper(task, tree, least, kicked, sweep(task, crossings, kicked))


@kernel
def postpone(task: Task, tree: Tree, greedy: Tree) -> None:
    """Replace the tree by an interim one, if it is cheaper to put off the move for a slot."""
    graph, _, _, group, account, prospect, search = task
    target, grafted, destinations = search.base, search.trial, prospect.destinations
    follow(graph, group, account, tree)
    per_slot, reroute = balance(account, PER_SLOT), balance(account, REROUTE)
    if reroute <= EPSILON:
        return
    least, later = per_slot + group.beta * reroute, group.beta * (1 - 1 / prospect.lifetime)
    copy(target, tree)
    copy(grafted, prospect.kept)
    graft(grafted, target, destinations)
    for interim in (greedy, grafted):
        follow(graph, group, account, interim)
        cost = balance(account, PER_SLOT) + later * difference(interim, target)
        least = take_cheaper(task, tree, least, interim, cost)
