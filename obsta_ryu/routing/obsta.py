"""OBSTA, phase by phase as in section V of the paper."""

from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

from obsta_ryu.routing.costs import Ledger
from obsta_ryu.routing.network import EPSILON
from obsta_ryu.routing.trees import Tree, graft, prune, span, sprout


class Reference(NamedTuple):
    tree: Tree
    stable: list[int]  # in order of rising stability index


class Candidate(NamedTuple):
    tree: Tree
    attached: frozenset[int]


class Patched(NamedTuple):
    tree: Tree | None  # None if it is discarded
    limited: bool  # a larger deposit would have allowed more


def stable_destinations(ledger: Ledger, stability: Mapping[int, float]) -> list[int]:
    threshold = ledger.parameters.stability_threshold
    return sorted(sorted([node for node, index in stability.items() if index > threshold]), key=stability.__getitem__)


def reference_tree(ledger: Ledger, stability: Mapping[int, float]) -> Reference:
    """Phase 1, the reference tree: the shortest paths to the stable destinations."""
    stable = stable_destinations(ledger, stability)
    return Reference(prune(ledger.shortest.parents, stable), stable)


def staying_by_distance(ledger: Ledger, destinations: Set[int]) -> list[int]:
    return sorted(destinations & ledger.destinations, key=lambda node: (ledger.shortest.distance[node], node))


def generate_candidates(ledger: Ledger, destinations: Set[int]) -> Iterator[Candidate]:
    """Phase 2, the candidates T⁰ … Tᵏ, which keep the present paths of the 0 … k nearest staying destinations."""
    staying = staying_by_distance(ledger, destinations)
    for count, tree in enumerate(sprout(ledger.tree, staying)):
        yield Candidate(tree, frozenset(staying[:count]))


def patch(ledger: Ledger, candidate: Candidate, reference: Reference, destinations: Set[int]) -> Patched:
    """Phase 3, patching: attach the other destinations to a candidate, as far as the deposit allows.

    Stable ones go by the reference tree. The rest go by contraction and a spanning tree or, failing that, by
    their shortest paths.
    """
    stable = [node for node in reference.stable if node not in candidate.attached]
    for count in range(len(stable), -1, -1):
        tree = graft(candidate.tree, reference.tree, stable[:count])
        if count == 0 or ledger.affords(tree, candidate.attached.union(stable[:count])):
            break
    spanned = span(ledger.network, ledger.shortest, tree, destinations)
    if ledger.affords(spanned, destinations):
        return Patched(spanned, limited=count < len(stable))
    direct = graft(tree, ledger.shortest.parents, destinations)
    return Patched(direct if ledger.affords(direct, destinations) else None, limited=True)


def select(ledger: Ledger, trees: list[Tree], destinations: Set[int]) -> Tree:
    """Phase 4, selection: the tree with the largest γ·deposit − (1 − γ)·β·prc, and of equals the first."""
    gamma = ledger.parameters.gamma
    best, best_score = prune(ledger.shortest.parents, destinations), -float("inf")  # this always qualifies
    for tree in trees:
        score = gamma * ledger.deposit_after(tree, destinations) - (1 - gamma) * ledger.reserve(tree, destinations)
        if score > best_score + EPSILON:
            best, best_score = tree, score
    return best


def patched_candidates(ledger: Ledger, stability: Mapping[int, float]) -> tuple[list[Tree], bool]:
    """The trees of phases 1 to 3, those that reroute least first, and whether the deposit limited any."""
    destinations = frozenset(stability)
    reference = reference_tree(ledger, stability)
    patched = [patch(ledger, each, reference, destinations) for each in generate_candidates(ledger, destinations)]
    return [tree for tree, _ in reversed(patched) if tree is not None], any(each.limited for each in patched)
