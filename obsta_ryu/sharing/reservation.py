"""What one stream asks of the network, and what it has been given."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from obsta_ryu.routing import Router

# Each node of a tree but the source, and its parent. A member that is a port hangs from its switch as a leaf.
Parents: TypeAlias = dict[Any, Any]
Arc: TypeAlias = tuple[Any, Any]  # one direction of a link, as an item of `Parents`: (to, from)


@dataclass(slots=True, eq=False)
class Reservation:
    source: Any
    rate: float = 0.0  # in Mbit/s; change it by `LinkLoads.set_rate`
    declared: bool = False  # the rate is declared, so a member waits rather than overload a link
    priority: int = 0
    keep_order: bool = False
    resting: bool = False  # for now, the algorithm may not move its members
    pinned: bool = False  # for now, its tree cannot be changed to make room
    # The planner's
    router: Router | None = None  # from the first member on
    members: Mapping[Any, Any] = field(default_factory=dict)  # each one's node, which may be itself
    tree: Parents = field(default_factory=dict)
    waiting: dict[Any, set[Arc]] = field(default_factory=dict)  # members, each with the full links around it
    reserved_path: Set[Arc] = frozenset()  # a path that is being cleared for one of those
    spare: Set[Arc] = frozenset()  # what it holds besides its tree: that path, and links that it is leaving
    enclosed: dict[Arc, Set[Arc]] | None = None  # links that it could not leave, and the full ones to blame
    amended: bool = False  # it has had a tree that was not its algorithm's

    def served(self, tree: Parents | None = None) -> list[Any]:
        tree = self.tree if tree is None else tree
        return [member for member in self.members if member in tree or member == self.source]

    def uses(self, arc: Arc) -> bool:
        return arc in self.tree.items()

    def leaves(self, arc: Arc) -> bool:
        return arc in self.spare and arc not in self.reserved_path
