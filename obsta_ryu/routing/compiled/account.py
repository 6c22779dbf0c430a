"""A tree's costs, updated from the links in which it differs from the tree that was priced before it.

Rerouting and prc both compare two trees link by link. A link is rerouted if just one of the trees uses it for a
staying destination. It counts toward prc if the destinations that use it differ, as told by a 64-bit sum of hashes.
"""

from typing import NamedTuple

from obsta_ryu.routing.compiled.arrays import OUTSIDE, Array, Graph, SlotState, Tree, kernel
from obsta_ryu.routing.compiled.trees import reset
from obsta_ryu.routing.network import EPSILON

PER_SLOT, REROUTE, PRC, BUDGET = SUMS = range(4)  # the first is the weight with α times the branch cost
CHILDREN, INCLUDED, STAYING, OLD_STAYING, HASHES, SHORTEST_HASHES = COUNTS = range(6)
_GOLDEN = 0x1E3779B97F4A7C15


class Account(NamedTuple):
    tree: Tree
    counts: Array  # a row for each node; the last four columns are of the destinations at or beneath it
    sums: Array  # a row for each of SUMS: its value, and its rounding error


@kernel
def add_to(sums: Array, row: int, amount: float) -> None:
    """Add to a sum. This is Knuth's two-sum, so adding and removing even a heavy link leaves no rounding error."""
    before = sums[row, 0]
    sums[row, 0] = after = before + amount
    added = after - before
    sums[row, 1] += (before - (after - added)) + (amount - added)


@kernel
def balance(account: Account, row: int) -> float:
    return float(account.sums[row, 0] + account.sums[row, 1])


@kernel
def carry(account: Account, row: int, tree: Tree, mine: int, other: Tree, theirs: int, node: int, load: int) -> None:
    """Add a load to each link from a node up to the source. `mine` and `theirs` are the two trees' columns."""
    counts = account.counts
    while load:
        before, up = counts[node, mine], tree.parent[node]
        counts[node, mine] = after = before + load
        if up < 0:
            break
        there = counts[node, theirs] if other.parent[node] == up else counts[up, theirs] * (other.parent[up] == node)
        if row == REROUTE:
            before, after, there = min(before, 1), min(after, 1), min(there, 1)
        if (before == there) != (after == there):
            add_to(account.sums, row, tree.weight[node] if before == there else -tree.weight[node])
        node = up


@kernel
def carry_along(group: SlotState, account: Account, node: int, staying: int, hashes: int) -> None:
    carry(account, REROUTE, account.tree, STAYING, group.old, OLD_STAYING, node, staying)
    carry(account, PRC, account.tree, HASHES, group.shortest, SHORTEST_HASHES, node, hashes)


@kernel
def include(group: SlotState, account: Account, destination: int, wanted: bool) -> None:
    """Include a destination in the account, or exclude it."""
    sign = int(wanted) - account.counts[destination, INCLUDED]
    if sign:
        hashed = (destination + 1) * _GOLDEN
        hashed = (hashed ^ hashed >> 29) * _GOLDEN
        staying, hashes = sign * group.stayed[destination], sign * (hashed ^ hashed >> 32)
        account.counts[destination, INCLUDED] += sign
        add_to(account.sums, BUDGET, sign * (group.distance[destination] + group.per_branch))
        carry(account, REROUTE, group.old, OLD_STAYING, account.tree, STAYING, destination, staying)
        carry(account, PRC, group.shortest, SHORTEST_HASHES, account.tree, HASHES, destination, hashes)
        carry_along(group, account, destination, staying, hashes)


@kernel
def begin(graph: Graph, group: SlotState, account: Account, destinations: Array) -> None:
    """Start a slot, with a tree that is only the source."""
    source = group.old.nodes[0]
    reset(account.tree, source)
    account.counts.fill(0)
    account.sums.fill(0.0)
    add_to(account.sums, PER_SLOT, group.alpha * graph.branch_cost[source])
    for node in destinations:
        include(group, account, node, True)


@kernel
def relink(graph: Graph, group: SlotState, account: Account, node: int, up: int, sign: int) -> None:
    """Add the link from a node to its parent, or with a sign of −1 remove it. What is beneath the node stays there."""
    tree, counts, sums = account
    staying, hashes = counts[node, STAYING], counts[node, HASHES]
    if sign > 0:
        tree.parent[node], counts[node, STAYING], counts[node, HASHES] = up, 0, 0
    carry_along(group, account, node, sign * staying, sign * hashes)
    if sign < 0:
        tree.parent[node], counts[node, STAYING], counts[node, HASHES] = OUTSIDE, staying, hashes
    add_to(sums, PER_SLOT, sign * tree.weight[node])
    if counts[up, CHILDREN] == (1 if sign > 0 else 2) and up != tree.nodes[0]:
        add_to(sums, PER_SLOT, sign * group.alpha * graph.branch_cost[up])
    counts[up, CHILDREN] += sign


@kernel
def follow(graph: Graph, group: SlotState, account: Account, tree: Tree) -> bool:
    """Make this the account's tree, and return whether that is a change. Old links go first, so no cycle forms."""
    parent, weight, nodes, size = account.tree
    kept = 1
    for node in nodes[1 : size[0]]:
        if parent[node] == tree.parent[node]:
            nodes[kept], kept = node, kept + 1
        else:
            relink(graph, group, account, node, parent[node], -1)
    changed, size[0] = not kept == size[0] == tree.size[0], tree.size[0]
    for node in tree.nodes[1 : tree.size[0] if kept < size[0] else 1]:
        if parent[node] == OUTSIDE:
            weight[node], nodes[kept], kept = tree.weight[node], node, kept + 1
            relink(graph, group, account, node, tree.parent[node], 1)
    return changed


@kernel
def deposit_after(group: SlotState, account: Account) -> float:
    spent = balance(account, PER_SLOT) + group.beta * balance(account, REROUTE)
    return group.deposit + balance(account, BUDGET) - spent


@kernel
def affords(group: SlotState, account: Account) -> bool:
    return deposit_after(group, account) >= group.beta * balance(account, PRC) - EPSILON
