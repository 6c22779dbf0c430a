"""Building and comparing trees, each in a time that depends on the tree and not on the network."""

from obsta_ryu.routing.compiled.arrays import OUTSIDE, ROOT, Array, Tree, kernel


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
    for first, second in ((one, other), (other, one)):
        for node in first.nodes[1 : first.size[0]]:
            if not has_link(second, node, first.parent[node]):
                total += first.weight[node]
    return total
