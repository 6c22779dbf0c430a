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
    """One stream's bandwidth, priority and constraints, with its members and the links that it counts on."""

    source: Any
    rate: float = 0.0  # in Mbit/s; change it by `LinkLoads.set_rate`
    declared: bool = False  # the rate is declared, so a member waits rather than overload a link
    priority: int = 0
    keep_order: bool = False
    held_down: bool = False  # in hold-down: for now, its algorithm may not move its members
    pinned: bool = False  # for now, its tree cannot be changed to free bandwidth
    # The planner sets the rest.
    router: Router | None = None  # its algorithm, from the first member on
    members: Mapping[Any, Any] = field(default_factory=dict)  # each member's node, which may be the member itself
    tree: Parents = field(default_factory=dict)
    waiting: dict[Any, set[Arc]] = field(default_factory=dict)  # members not admitted, and the links that block each
    reserved_path: Set[Arc] = frozenset()  # a path that is being cleared for one of those
    spare: Set[Arc] = frozenset()  # its links outside its tree: that path, and links that it is leaving
    blocked_moves: dict[Arc, Set[Arc]] | None = None  # links that it could not leave, and those that blocked it
    amended: bool = False  # it has had a tree that was not its algorithm's

    def served(self, tree: Parents | None = None) -> list[Any]:
        """The members that a tree reaches, by default its present tree."""
        tree = self.tree if tree is None else tree
        return [member for member in self.members if member in tree or member == self.source]

    def uses(self, arc: Arc) -> bool:
        return arc in self.tree.items()

    def leaves(self, arc: Arc) -> bool:
        """Whether it counts on a link only until it has moved off it."""
        return arc in self.spare and arc not in self.reserved_path
