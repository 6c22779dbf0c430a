"""Which code decides for `obsta` and `obsta+`: the kernels, or until they are loaded the plain version."""

from collections.abc import Callable, Mapping

from obsta_ryu.routing import obsta
from obsta_ryu.routing.costs import Ledger
from obsta_ryu.routing.forecast import Outlook
from obsta_ryu.routing.local_search import LocalSearch
from obsta_ryu.routing.trees import Tree, attach_greedily, graft, prune

Decide = Callable[[Ledger, Mapping[int, float], Outlook | None], tuple[Tree, bool]]


def decide_plainly(ledger: Ledger, stability: Mapping[int, float], outlook: Outlook | None) -> tuple[Tree, bool]:
    """A slot's tree, and whether a larger deposit could have changed it. With an outlook this is `obsta+`."""
    destinations = frozenset(stability)
    trees, limited = obsta.patched_candidates(ledger, stability)
    tree = obsta.select(ledger, trees, destinations)
    if outlook is None:
        return tree, limited
    kept = prune(ledger.tree, destinations & ledger.destinations)
    greedy = attach_greedily(ledger.network, ledger.shortest, kept, destinations)
    search = LocalSearch(ledger, outlook)
    target = search.improve(search.better(tree, greedy))
    return search.postpone(target, greedy, graft(kept, target, destinations)), limited or search.limited


class Engine:
    def __init__(self) -> None:
        self._decide: Decide | None = None

    def decide(self, ledger: Ledger, stability: Mapping[int, float], outlook: Outlook | None) -> tuple[Tree, bool]:
        return (self._decide or self.load())(ledger, stability, outlook)

    @property
    def compiled(self) -> bool:
        return self._decide not in (None, decide_plainly)

    def load(self) -> Decide:
        """Switch to the kernels. This takes about a second, or half a minute on first use, when Numba compiles."""
        from obsta_ryu.routing.compiled import workspace

        if self._decide is not workspace.decide:
            workspace.warm_up()
            self._decide = workspace.decide
        return workspace.decide

    def defer(self) -> None:
        """Use the plain version until somebody calls `load`."""
        self._decide = self._decide or decide_plainly


ENGINE = Engine()
