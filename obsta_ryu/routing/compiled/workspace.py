"""Converts between the routers' dictionaries and the kernels' arrays, and runs the kernels."""

import threading
from collections.abc import Mapping
from weakref import WeakKeyDictionary

import networkx as nx
import numpy as np

from obsta_ryu.routing import trees
from obsta_ryu.routing.compiled import local_search, obsta, spanning
from obsta_ryu.routing.compiled import trees as kernels
from obsta_ryu.routing.compiled.account import COUNTS, SUMS, Account
from obsta_ryu.routing.compiled.arrays import OUTSIDE, Array, Balls, Graph, Scratch, SlotState, Tree, call, kernel
from obsta_ryu.routing.compiled.moves import Moves, Regions, Shape
from obsta_ryu.routing.compiled.outlay import Loads, Prospect
from obsta_ryu.routing.costs import Ledger
from obsta_ryu.routing.forecast import Outlook
from obsta_ryu.routing.local_search import kicks_allowed
from obsta_ryu.routing.network import CACHED_NODES, Network, ShortestPaths
from obsta_ryu.routing.obsta import stable_destinations
from obsta_ryu.routing.parameters import Parameters

MOST_ENTRIES = 1 << 21  # of the balls, 36 bytes each; more only if a single slot needs them
KICKS_PER_LINK = 32  # room to rank them; a crossing offers at most one for each key path on its cycle


def _integers(*shape: int) -> Array:
    return np.zeros(shape, np.int64)


def _tree(size: int) -> Tree:
    # An exchange lists its new nodes before it drops the old ones.
    return Tree(np.full(size, OUTSIDE), np.zeros(size), _integers(2 * size), _integers(1))


def _account(size: int) -> Account:
    return Account(_tree(size), _integers(size, len(COUNTS)), np.zeros((len(SUMS), 2)))


def _search(size: int, links: int) -> local_search.Search:
    def loads() -> Loads:
        return Loads(np.zeros(size), _integers(size), _integers(size), _integers(size))

    heap = size + KICKS_PER_LINK * links
    regions = Regions(
        owner=_integers(size),
        distance=np.full(size, np.inf),
        before=_integers(size),
        link=np.zeros(size),
        reached=_integers(size),
        size=_integers(1),
        crossings=_integers(links),
        lengths=np.zeros(links),
        keys=np.zeros(heap),
        items=_integers(heap),
    )
    return local_search.Search(
        shape=Shape(
            _integers(size), np.zeros(size, bool), _integers(size), np.zeros(size), np.zeros(size), _integers(size)
        ),
        regions=regions,
        moves=Moves(_integers(size, 6), np.zeros(size)),
        base=_tree(size),
        loads=loads(),
        shortcuts=np.zeros(size),
        touched=_integers(size),
        size=_integers(1),
        trial=_tree(size),
        trial_loads=loads(),
        kicked=_tree(size),
        limited=np.zeros(1, bool),
    )


def _array(*numbers: int) -> Array:
    return np.fromiter(numbers, np.int64, len(numbers))


@kernel
def _fill(graph: Graph, tree: Tree, source: int, links: Array) -> None:
    """Load a tree from `links`, which has the children and then their parents."""
    kernels.reset(tree, source)
    count = len(links) // 2
    for place in range(count):
        node, parent = links[place], links[count + place]
        link = graph.first[node]
        while graph.head[link] != parent:
            link += 1
        tree.parent[node], tree.weight[node], tree.nodes[place + 1] = parent, graph.weight[link], node
    tree.size[0] = count + 1


@kernel
def _mark(marks: Array, nodes: Array) -> None:
    marks.fill(False)
    for node in nodes:
        marks[node] = True


class Workspace:
    """All that the kernels need for one network. Its groups take turns."""

    def __init__(self, network: Network) -> None:
        size, links = len(network.nodes), [sorted(each.items()) for each in network.links]
        heads = np.array([head for each in links for head, _ in each], np.int64)
        weights = np.array([weight for each in links for _, weight in each], float)
        self.graph = Graph(np.cumsum([0, *map(len, links)]), heads, weights, np.array(network.branch_costs))
        self.lock = threading.Lock()
        self.old, self.kept, self.best, self.trial = (_tree(size) for _ in range(4))
        self.partial, self.whole = _account(size), _account(size)
        self.stayed = np.zeros(size, bool)
        self.work = _integers(6, size)
        self.search = _search(size, len(heads))
        self._shortest: dict[int, tuple[Tree, Array]] = {}
        self._loaded: dict[int, ShortestPaths] = {}  # by source: groups that share one may differ in their ties
        self.clear_balls(min(4 * size * size, MOST_ENTRIES))

    def clear_balls(self, entries: int) -> None:
        size = len(self.stayed)
        heap = 2 * entries + size + len(self.graph.head)

        def zeros(length: int, kind: type = np.int64) -> Array:
            return np.zeros(length, kind)

        owner, node, before = (zeros(entries, np.int32) for _ in range(3))
        self.balls = Balls(
            zeros(size), zeros(size), owner, node, zeros(entries, float), before, zeros(entries, float), zeros(1)
        )
        self.chain = zeros(entries)
        self.scratch = Scratch(
            np.full(size, np.inf),
            zeros(size, float),
            zeros(size),
            zeros(size),
            zeros(size),
            zeros(heap, float),
            zeros(heap),
        )

    def load(self, tree: Tree, source: int, parents: trees.Tree) -> None:
        call(_fill, self.graph, tree, source, _array(*parents, *parents.values()))

    def shortest(self, paths: ShortestPaths) -> tuple[Tree, Array]:
        if paths.source not in self._shortest:
            if len(self._shortest) * len(self.stayed) > CACHED_NODES:
                oldest = next(iter(self._shortest))
                del self._shortest[oldest], self._loaded[oldest]
            tree, distance = _tree(len(self.stayed)), np.full(len(self.stayed), np.inf)
            distance[list(paths.distance)] = list(paths.distance.values())
            self._shortest[paths.source] = tree, distance
        if self._loaded.get(paths.source) is not paths:
            self._loaded[paths.source] = paths
            self.load(self._shortest[paths.source][0], paths.source, paths.parents)
        return self._shortest[paths.source]

    def load_group(self, ledger: Ledger) -> SlotState:
        alpha, beta = ledger.parameters.alpha, ledger.parameters.beta
        self.load(self.old, ledger.shortest.source, ledger.tree)
        call(_mark, self.stayed, _array(*ledger.destinations))
        numbers = (alpha, beta, alpha * ledger.network.dearest_branch, ledger.deposit)
        return SlotState(*self.shortest(ledger.shortest), self.old, self.stayed, *map(float, numbers))

    def decide(
        self, ledger: Ledger, stability: Mapping[int, float], outlook: Outlook | None
    ) -> tuple[trees.Tree, bool]:
        parameters, distance = ledger.parameters, ledger.shortest.distance
        nearest_first = sorted(sorted(stability), key=distance.__getitem__)
        destinations, staying = _array(*nearest_first), _array(*filter(ledger.destinations.__contains__, nearest_first))
        stable = _array(*stable_destinations(ledger, stability))
        group, emptied = self.load_group(ledger), False
        while (limited := self._run(group, float(parameters.gamma), destinations, staying, stable, outlook)) is None:
            self.clear_balls(len(self.chain) * (2 if emptied else 1))
            emptied = True
        nodes = self.best.nodes[1 : self.best.size[0]]
        return dict(zip(nodes.tolist(), self.best.parent[nodes].tolist(), strict=True)), limited

    def _run(
        self,
        group: SlotState,
        gamma: float,
        destinations: Array,
        staying: Array,
        stable: Array,
        outlook: Outlook | None,
    ) -> bool | None:
        """Run the kernels. Returns whether the deposit ruled a tree out, or None if the balls ran out of room."""
        graph, balls, scratch, work, chain = self.graph, self.balls, self.scratch, self.work, self.chain
        best, trial, partial, whole = self.best, self.trial, self.partial, self.whole
        slot = group, gamma, destinations, staying, stable
        limited = call(obsta.decide, graph, balls, scratch, *slot, best, trial, partial, whole, work, chain)
        if balls.used[0] > len(chain):
            return None
        if outlook is None:
            return limited
        kernels.reset(self.kept, self.old.nodes[0])
        kernels.graft(self.kept, self.old, staying)
        kernels.copy(trial, self.kept)
        if not spanning.attach_greedily(graph, balls, scratch, trial, group.distance, destinations, work):
            return None
        holds = np.array([outlook.holds[node] for node in destinations.tolist()])
        absentees = np.array(outlook.absentees, np.int64)
        prospect = Prospect(destinations, holds, absentees, float(outlook.lifetime), outlook.pull, self.kept)
        task = local_search.Task(graph, balls, scratch, group, whole, prospect, self.search)
        self.search.limited[0] = limited
        local_search.improve(task, kicks_allowed(len(destinations), len(staying), outlook.lifetime), best, trial)
        if balls.used[0] > len(chain):
            return None
        if len(staying) < len(destinations):
            local_search.postpone(task, best, trial)
        return bool(self.search.limited[0])


_workspaces: WeakKeyDictionary[Network, Workspace] = WeakKeyDictionary()


def decide(ledger: Ledger, stability: Mapping[int, float], outlook: Outlook | None) -> tuple[trees.Tree, bool]:
    if (workspace := _workspaces.get(ledger.network)) is None:
        workspace = _workspaces[ledger.network] = Workspace(ledger.network)
    with workspace.lock:
        return workspace.decide(ledger, stability, outlook)


def warm_up() -> None:
    """Have Numba compile the kernels, or load them from its cache."""
    network = Network(nx.cycle_graph(3))
    decide(
        Ledger(network, network.shortest_paths(0), Parameters(), {}, frozenset(), 0.0),
        {1: 0.0},
        Outlook(1.0, {1: 1.0}, (), 0.0),
    )
