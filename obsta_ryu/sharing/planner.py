"""The front of the package, which the controller and the simulator both use."""

import math
from collections.abc import Mapping
from typing import Any

from obsta_ryu.errors import InputError
from obsta_ryu.routing import Network, Parameters, Router, Slot, make_router
from obsta_ryu.routing.trees import prune
from obsta_ryu.sharing.amend import amend, without
from obsta_ryu.sharing.claim import Arc, Claim, Parents
from obsta_ryu.sharing.loads import SLACK, LinkLoads
from obsta_ryu.sharing.prices import Prices
from obsta_ryu.sharing.room import Clearance, make_room, obstacle, relieve
from obsta_ryu.sharing.search import grow
from obsta_ryu.sharing.terrain import Terrain

REVIEW = 10  # slots, after which a stream that could not have its algorithm's tree asks again

# Why a stream's tree has changed between its slots
ADMITTED, MOVED, DISPLACED, RELIEVED = "admitted", "moved", "displaced", "relieved"


class Planner:
    """Each stream's algorithm proposes a tree as if the stream were alone, and the planner amends it.

    Call `step` for a stream's slot, and `confirm` once the network holds a tree. Call `revisit` while `restless`.
    """

    def __init__(
        self,
        network: Network,
        algorithm: str = "obsta",
        parameters: Parameters | None = None,
        max_stretch: float = math.inf,
        slots: int | None = None,
    ) -> None:
        if not max_stretch >= 1:
            raise InputError(f"max_stretch must be at least 1, not {max_stretch}")
        self.loads = LinkLoads()
        self._terrain = Terrain(network, parameters or Parameters(), max_stretch)
        self._algorithm = algorithm
        self._slots = slots
        self._watched: set[Claim] = set()  # have members
        self._waiting: dict[Claim, None] = {}  # longest first
        self._due: set[Claim] = set()  # those of them for which there may be room now
        self._changed: dict[Claim, str] = {}

    def add(self, claim: Claim) -> Claim:
        self.loads.count(claim, 1)
        return claim

    def remove(self, claim: Claim) -> None:
        self.loads.book(claim, ())
        self.loads.set_tree(claim, {})
        self.confirm(claim, {})
        self.loads.count(claim, -1)
        self._watched.discard(claim)
        self._due.discard(claim)
        self._waiting.pop(claim, None)
        self._changed.pop(claim, None)

    def change_network(self, network: Network, capacities: Mapping[Arc, float]) -> None:
        """Each tree keeps what survives. Its other members wait for its next slot."""
        old, loads = self._terrain, self.loads
        if network is not old.network:
            terrain = self._terrain = Terrain(network, old.parameters, old.max_stretch)
            lost = {(a, b) for a, b in loads.users if a in old.links and b not in terrain.links.get(a, ())}
            for claim in {claim for arc in lost for claim in loads.users[arc]}:
                loads.set_tree(claim, without(claim.tree, claim.served(), lost))
            for claim in self._waiting:
                loads.book(claim, ())
        changed, loads.capacities = network is not old.network or capacities != loads.capacities, capacities
        if changed:
            loads.strained.update(dict.fromkeys(loads.overloaded()))
            for claim in self._waiting:  # what enclosed them says nothing any more
                claim.waiting = {m: set() for m in claim.waiting if self._reaches(claim, claim.members[m])}
                self._due.add(claim)

    def _reaches(self, claim: Claim, node: Any) -> bool:
        index = self._terrain.network.index
        return claim.source in index and node in index and self._terrain.distance(claim.source, node) < math.inf

    def adopt(self, claim: Claim, tree: Parents, members: Mapping[Any, Any], alone: bool = False) -> None:
        """Take a tree that the network holds already, whether or not there is room for it.

        `alone` says that no other stream has members, so that it need not be amended.
        """
        claim.members, claim.amended = members, not alone
        claim.waiting = {member: wait for member, wait in claim.waiting.items() if member not in members}
        self._watched.add(claim)
        self.loads.set_tree(claim, prune(tree, members))
        self._router_of(claim).adopt(*self._for_router(claim, claim.tree), own_ties=not alone)

    def _router_of(self, claim: Claim) -> Router:
        """The stream's algorithm, on the present network."""
        terrain = self._terrain
        if claim.router is None:
            arguments = self._algorithm, terrain.network, claim.source, terrain.parameters
            claim.router = make_router(*arguments, slots=self._slots)
        elif claim.router.ledger.network is not terrain.network:
            claim.router.change_network(terrain.network)
        return claim.router

    def drop_leavers(self, claim: Claim, members: Mapping[Any, Any]) -> None:
        """Ahead of the stream's slot, so that other streams can have the room in theirs."""
        claim.members = {member: node for member, node in claim.members.items() if member in members}
        claim.waiting = {member: wait for member, wait in claim.waiting.items() if member in members}
        self.loads.set_tree(claim, prune(claim.tree, claim.members))

    def step(self, claim: Claim, members: Mapping[Any, Any]) -> Slot:
        """One stream's slot. `members` gives each member's node: itself, or the switch of a port."""
        router = self._router_of(claim)
        asking = {m: node for m, node in members.items() if m not in claim.waiting} if claim.waiting else members
        slot = router.step(frozenset(asking.values()))
        if slot.unreachable:
            members, asking = (
                {m: n for m, n in each.items() if n not in slot.unreachable} for each in (members, asking)
            )
        claim.members = members
        (self._watched.add if members else self._watched.discard)(claim)
        self._changed.pop(claim, None)
        tree = proposal = slot.parents | {member: node for member, node in asking.items() if member != node}
        if claim.resting or not self._is_exempt(claim):
            tree = amend(
                self._prices(claim), proposal, lambda other: router.could_revise(*self._for_router(claim, other))
            )
        before = claim.tree
        self.loads.set_tree(claim, tree)
        if claim.reserved and (claim in self._waiting or tree is not proposal):
            self._serve(claim)
            self._changed.pop(claim, None)
        if len(asking) == len(members) and claim.tree == proposal:
            return slot
        steady_for = REVIEW if claim.tree == before else min(slot.steady_for, REVIEW)
        return self.revise(claim, slot)._replace(steady_for=steady_for)

    def _is_exempt(self, claim: Claim) -> bool:
        """A lone stream that asks for nothing gets its algorithm's tree, whatever its rate."""
        asks = claim.reserved or claim.keep_order or claim.amended or self._terrain.max_stretch < math.inf
        return not asks and len(self._watched) <= 1

    def _prices(self, claim: Claim) -> Prices:
        return Prices(self._terrain, self.loads, claim)

    def _for_router(self, claim: Claim, tree: Parents) -> tuple[Parents, set[Any]]:
        return self._terrain.between_nodes(tree), {claim.members[member] for member in claim.served(tree)}

    def revise(self, claim: Claim, slot: Slot) -> Slot:
        """Put the claim's present tree in place of that of its latest slot."""
        assert claim.router
        parents, destinations = self._for_router(claim, claim.tree)
        claim.amended |= parents != slot.parents and not claim.resting
        costs, budget = claim.router.revise(parents, destinations)
        return slot._replace(parents=parents, costs=costs, budget=budget, deposit=claim.router.ledger.deposit)

    def confirm(self, claim: Claim, tree: Parents) -> None:
        """The network holds this tree for the stream, and no other. Only its links among the `spare` ones matter."""
        if claim.spare:
            self.loads.release(claim, tree.items())

    @property
    def restless(self) -> bool:
        return bool(self._changed or self._due or self.loads.strained or (self._waiting and self.loads.freed))

    def revisit(self) -> dict[Claim, str]:
        """Relieve one link, or try one stream's waiting members. Returns whose trees have changed, and why."""
        loads = self.loads
        for claim in self._waiting if loads.freed else ():
            cuts = [claim.booked, *claim.waiting.values()]
            if not all(map(loads.freed.isdisjoint, cuts)):
                self._due.add(claim)
        loads.freed.clear()
        if loads.strained:
            arc = min(loads.strained, key=self._place)
            del loads.strained[arc]
            users = [claim for claim in loads.users.get(arc, ()) if claim.uses(arc) and not self._is_exempt(claim)]
            if users and loads.planned(arc) > loads.capacity(arc) + SLACK:
                self._carry_out(relieve(self._terrain, loads, arc), RELIEVED)
        else:
            for claim in sorted(filter(self._due.__contains__, self._waiting), key=lambda claim: -claim.priority):
                self._due.remove(claim)
                if self._has_a_chance(claim):
                    self._serve(claim)
                    break
        changed, self._changed = self._changed, {}
        return changed

    def _has_a_chance(self, claim: Claim) -> bool:
        """Whether to try its waiting members now. To move other streams for them can wait for its next slot."""
        loads, cuts = self.loads, claim.waiting.values()
        if claim.booked:  # unless its path is still being left
            return all(
                loads.fits(claim, arc) or loads.planned(arc) > loads.capacity(arc) + SLACK for arc in claim.booked
            )
        if not (cuts and all(cuts)):
            return True
        return any(
            loads.fits(claim, arc) or any(other.priority < claim.priority for other in loads.users.get(arc, ()))
            for arc in set().union(*cuts)
        )

    def _place(self, arc: Arc) -> tuple[int, ...]:
        return tuple(self._terrain.network.index.get(end, -1) for end in arc)

    def _serve(self, claim: Claim) -> None:
        """Attach the members for which there is room, and start to make room for one of the others."""
        prices, plan, stuck = self._prices(claim), None, set[Arc]()
        tree, cuts = grow(prices, claim.tree, [m for m, node in claim.members.items() if self._reaches(claim, node)])
        if tree != claim.tree:
            self._change(claim, tree, ADMITTED)
        claim.waiting = cuts
        self._due.discard(claim)
        if cuts:
            self._waiting[claim] = None
        else:
            self._waiting.pop(claim, None)
        for member in cuts:
            if not cuts[member] <= stuck and (plan := make_room(self._terrain, self.loads, claim, member, stuck)):
                self._carry_out(plan, MOVED)
                break
        if plan or claim.booked:
            unbooked = claim.booked - set(plan.path if plan else ())
            self.loads.book(claim, plan.path if plan else ())
            if any(arc in claim.spare for arc in unbooked):
                self._changed.setdefault(claim, ADMITTED)  # so that its caller confirms, which lets go of them

    def obstacle(self, claim: Claim, member: Any) -> Arc | None:
        """The full link that stands most in the way of a member that waits."""
        if member not in claim.waiting:
            return None
        found = obstacle(self._terrain, self.loads, claim, member)
        return found or min(claim.waiting[member], key=self._place, default=None)

    def _carry_out(self, plan: Clearance, reason: str) -> None:
        for claim, shift in plan.shifts.items():
            self._change(claim, shift.tree, DISPLACED if shift.lost else reason)
            if shift.lost:
                claim.waiting |= {m: set() for m in claim.members if m not in shift.tree and m != claim.source}
                self._waiting[claim] = None
                self._due.add(claim)

    def _change(self, claim: Claim, tree: Parents, reason: str) -> None:
        self.loads.set_tree(claim, tree)
        claim.amended = True
        self._changed[claim] = reason
