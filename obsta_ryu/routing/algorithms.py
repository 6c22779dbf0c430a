"""The algorithms, behind one interface."""

import importlib
from collections.abc import Hashable, Set
from typing import Any

from obsta_ryu.errors import InputError
from obsta_ryu.routing.engine import ENGINE, decide_plainly
from obsta_ryu.routing.forecast import Forecast, Outlook
from obsta_ryu.routing.network import EPSILON, Network
from obsta_ryu.routing.parameters import Parameters
from obsta_ryu.routing.router import Choice, Router, Slot
from obsta_ryu.routing.trees import attach_greedily, prune


class ShortestPathTree(Router):
    """The shortest-path tree, as PIM builds it."""

    def choose(self, destinations: frozenset[int]) -> Choice:
        return Choice(prune(self.ledger.shortest.parents, destinations))


class SteinerTree(Router):
    """A Steiner tree, recomputed in every slot."""

    def choose(self, destinations: frozenset[int]) -> Choice:
        from obsta_ryu.routing.steiner import steiner_tree  # SciPy is slow to import

        return Choice(steiner_tree(self.ledger.network, self.ledger.shortest.source, destinations))


class Greedy(Router):
    """Prunes leavers, attaches each joiner by its shortest path to the tree, and never reroutes."""

    def choose(self, destinations: frozenset[int]) -> Choice:
        ledger = self.ledger
        kept = prune(ledger.tree, destinations & ledger.destinations)
        return Choice(attach_greedily(ledger.network, ledger.shortest, kept, destinations))


class Obsta(Router):
    """The paper's algorithm, whose four phases are in `obsta.py`."""

    uses_stability = True
    keeps_reserve = True
    plain = False  # set it to run the readable code in place of the kernels

    def choose(self, destinations: frozenset[int]) -> Choice:
        ledger, index, nodes = self.ledger, self.stability.index, self.ledger.network.nodes
        stability = {node: index(nodes[node]) for node in destinations}
        decide = decide_plainly if self.plain else ENGINE.decide
        tree, limited = decide(ledger, stability, self.outlook(destinations))
        # A larger deposit raises every score alike, so it can change the choice only if it has ruled a tree out.
        steady = not limited and destinations == ledger.destinations and tree == ledger.tree
        return Choice(tree, steady and ledger.deposit_after(tree, destinations) >= ledger.deposit - EPSILON)

    def outlook(self, destinations: frozenset[int]) -> Outlook | None:
        """The forecast that guides the local search, or None for no local search."""
        return None


class ObstaPlus(Obsta):
    """OBSTA, followed by a local search."""

    def __init__(self, network: Network, source: Hashable, parameters: Parameters, slots: int | None) -> None:
        super().__init__(network, source, parameters, slots)
        self._forecast = Forecast(slots)

    def step(self, destinations: Set[Any]) -> Slot:
        for node in destinations:
            self.ledger.network.number_of(node)  # refuse an unknown node before the forecast records it
        self._forecast.observe(self.stability.now, destinations)
        return super().step(destinations)

    def outlook(self, destinations: frozenset[int]) -> Outlook:
        return self._forecast.outlook(self.stability.now, self.ledger, destinations)

    def inputs_unchanged_for(self) -> float:
        return min(super().inputs_unchanged_for(), self._forecast.unchanged_for(self.stability.now - 1))


ALGORITHMS: dict[str, type[Router]] = {
    "obsta+": ObstaPlus,
    "obsta": Obsta,
    "spt": ShortestPathTree,
    "st": SteinerTree,
    "greedy": Greedy,
}


def make_router(
    name: str, network: Network, source: Hashable, parameters: Parameters | None = None, *, slots: int | None = None
) -> Router:
    """A router for one group. `slots` is the length of a simulated run, and None for a live one."""
    if name not in ALGORITHMS:
        raise InputError(f"algorithm must be one of {', '.join(ALGORITHMS)}, not {name!r}")
    return ALGORITHMS[name](network, source, parameters or Parameters(), slots)


def is_compiled(name: str) -> bool:
    return issubclass(ALGORITHMS.get(name, Router), Obsta)


def prepare(name: str) -> None:
    """Load what an algorithm needs, so that its first slot is no slower than the rest."""
    if name == "st":
        importlib.import_module("obsta_ryu.routing.steiner")
    elif is_compiled(name):
        ENGINE.load()
