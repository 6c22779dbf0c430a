"""The front of the package, which the controller and the simulator both use."""

import math
from collections.abc import Mapping
from typing import Any

from obsta_ryu.errors import InputError
from obsta_ryu.routing import Network, Parameters, Router, Slot, make_router
from obsta_ryu.routing.trees import prune
from obsta_ryu.sharing.amend import amend, without
from obsta_ryu.sharing.loads import SLACK, LinkLoads
from obsta_ryu.sharing.preemption import Preemption, obstacle, plan_preemption, relieve
from obsta_ryu.sharing.prices import Prices
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation
from obsta_ryu.sharing.search import grow
from obsta_ryu.sharing.te_database import TeDatabase

REVIEW = 10  # slots, after which a stream that could not have its algorithm's tree asks again

# Why a stream's tree has changed between its slots
ADMITTED, MOVED, PREEMPTED, RELIEVED = "admitted", "moved", "displaced", "relieved"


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
        self._te_database = TeDatabase(network, parameters or Parameters(), max_stretch)
        self._algorithm = algorithm
        self._slots = slots
        self._watched: set[Reservation] = set()  # have members
        self._waiting: dict[Reservation, None] = {}  # longest first
        self._due: set[Reservation] = set()  # those of them for which there may be room now
        self._changed: dict[Reservation, str] = {}

    def add(self, reservation: Reservation) -> Reservation:
        self.loads.count(reservation, 1)
        return reservation

    def remove(self, reservation: Reservation) -> None:
        self.loads.reserve_path(reservation, ())
        self.loads.set_tree(reservation, {})
        self.confirm(reservation, {})
        self.loads.count(reservation, -1)
        self._watched.discard(reservation)
        self._due.discard(reservation)
        self._waiting.pop(reservation, None)
        self._changed.pop(reservation, None)

    def change_network(self, network: Network, capacities: Mapping[Arc, float]) -> None:
        """Each tree keeps what survives. Its other members wait for its next slot."""
        old, loads = self._te_database, self.loads
        if network is not old.network:
            te_database = self._te_database = TeDatabase(network, old.parameters, old.max_stretch)
            lost = {(a, b) for a, b in loads.users if a in old.links and b not in te_database.links.get(a, ())}
            for reservation in {reservation for arc in lost for reservation in loads.users[arc]}:
                loads.set_tree(reservation, without(reservation.tree, reservation.served(), lost))
            for reservation in self._waiting:
                loads.reserve_path(reservation, ())
        changed, loads.capacities = network is not old.network or capacities != loads.capacities, capacities
        if changed:
            loads.strained.update(dict.fromkeys(loads.overloaded()))
            for reservation in self._waiting:  # what enclosed them says nothing any more
                reservation.waiting = {
                    m: set() for m in reservation.waiting if self._reaches(reservation, reservation.members[m])
                }
                self._due.add(reservation)

    def _reaches(self, reservation: Reservation, node: Any) -> bool:
        index = self._te_database.network.index
        return (
            reservation.source in index
            and node in index
            and self._te_database.distance(reservation.source, node) < math.inf
        )

    def adopt(self, reservation: Reservation, tree: Parents, members: Mapping[Any, Any], alone: bool = False) -> None:
        """Take a tree that the network holds already, whether or not there is room for it.

        `alone` says that no other stream has members, so that it need not be amended.
        """
        reservation.members, reservation.amended = members, not alone
        reservation.waiting = {member: wait for member, wait in reservation.waiting.items() if member not in members}
        self._watched.add(reservation)
        self.loads.set_tree(reservation, prune(tree, members))
        self._router_of(reservation).adopt(*self._for_router(reservation, reservation.tree), own_ties=not alone)

    def _router_of(self, reservation: Reservation) -> Router:
        """The stream's algorithm, on the present network."""
        te_database = self._te_database
        if reservation.router is None:
            arguments = self._algorithm, te_database.network, reservation.source, te_database.parameters
            reservation.router = make_router(*arguments, slots=self._slots)
        elif reservation.router.ledger.network is not te_database.network:
            reservation.router.change_network(te_database.network)
        return reservation.router

    def drop_leavers(self, reservation: Reservation, members: Mapping[Any, Any]) -> None:
        """Ahead of the stream's slot, so that other streams can have the room in theirs."""
        reservation.members = {member: node for member, node in reservation.members.items() if member in members}
        reservation.waiting = {member: wait for member, wait in reservation.waiting.items() if member in members}
        self.loads.set_tree(reservation, prune(reservation.tree, reservation.members))

    def step(self, reservation: Reservation, members: Mapping[Any, Any]) -> Slot:
        """One stream's slot. `members` gives each member's node: itself, or the switch of a port."""
        router = self._router_of(reservation)
        asking = (
            {m: node for m, node in members.items() if m not in reservation.waiting} if reservation.waiting else members
        )
        slot = router.step(frozenset(asking.values()))
        if slot.unreachable:
            members, asking = (
                {m: n for m, n in each.items() if n not in slot.unreachable} for each in (members, asking)
            )
        reservation.members = members
        (self._watched.add if members else self._watched.discard)(reservation)
        self._changed.pop(reservation, None)
        tree = proposal = slot.parents | {member: node for member, node in asking.items() if member != node}
        if reservation.resting or not self._is_exempt(reservation):
            tree = amend(
                self._prices(reservation),
                proposal,
                lambda other: router.could_revise(*self._for_router(reservation, other)),
            )
        before = reservation.tree
        self.loads.set_tree(reservation, tree)
        if reservation.declared and (reservation in self._waiting or tree is not proposal):
            self._serve(reservation)
            self._changed.pop(reservation, None)
        if len(asking) == len(members) and reservation.tree == proposal:
            return slot
        steady_for = REVIEW if reservation.tree == before else min(slot.steady_for, REVIEW)
        return self.revise(reservation, slot)._replace(steady_for=steady_for)

    def _is_exempt(self, reservation: Reservation) -> bool:
        """A lone stream that asks for nothing gets its algorithm's tree, whatever its rate."""
        asks = (
            reservation.declared
            or reservation.keep_order
            or reservation.amended
            or self._te_database.max_stretch < math.inf
        )
        return not asks and len(self._watched) <= 1

    def _prices(self, reservation: Reservation) -> Prices:
        return Prices(self._te_database, self.loads, reservation)

    def _for_router(self, reservation: Reservation, tree: Parents) -> tuple[Parents, set[Any]]:
        return self._te_database.between_nodes(tree), {
            reservation.members[member] for member in reservation.served(tree)
        }

    def revise(self, reservation: Reservation, slot: Slot) -> Slot:
        """Put the claim's present tree in place of that of its latest slot."""
        assert reservation.router
        parents, destinations = self._for_router(reservation, reservation.tree)
        reservation.amended |= parents != slot.parents and not reservation.resting
        costs, budget = reservation.router.revise(parents, destinations)
        return slot._replace(parents=parents, costs=costs, budget=budget, deposit=reservation.router.ledger.deposit)

    def confirm(self, reservation: Reservation, tree: Parents) -> None:
        """The network holds this tree for the stream, and no other. Only its links among the `spare` ones matter."""
        if reservation.spare:
            self.loads.release(reservation, tree.items())

    @property
    def restless(self) -> bool:
        return bool(self._changed or self._due or self.loads.strained or (self._waiting and self.loads.freed))

    def revisit(self) -> dict[Reservation, str]:
        """Relieve one link, or try one stream's waiting members. Returns whose trees have changed, and why."""
        loads = self.loads
        for reservation in self._waiting if loads.freed else ():
            cuts = [reservation.reserved_path, *reservation.waiting.values()]
            if not all(map(loads.freed.isdisjoint, cuts)):
                self._due.add(reservation)
        loads.freed.clear()
        if loads.strained:
            arc = min(loads.strained, key=self._place)
            del loads.strained[arc]
            users = [
                reservation
                for reservation in loads.users.get(arc, ())
                if reservation.uses(arc) and not self._is_exempt(reservation)
            ]
            if users and loads.planned(arc) > loads.capacity(arc) + SLACK:
                self._carry_out(relieve(self._te_database, loads, arc), RELIEVED)
        else:
            for reservation in sorted(
                filter(self._due.__contains__, self._waiting), key=lambda reservation: -reservation.priority
            ):
                self._due.remove(reservation)
                if self._has_a_chance(reservation):
                    self._serve(reservation)
                    break
        changed, self._changed = self._changed, {}
        return changed

    def _has_a_chance(self, reservation: Reservation) -> bool:
        """Whether to try its waiting members now. To move other streams for them can wait for its next slot."""
        loads, cuts = self.loads, reservation.waiting.values()
        if reservation.reserved_path:  # unless its path is still being left
            return all(
                loads.fits(reservation, arc) or loads.planned(arc) > loads.capacity(arc) + SLACK
                for arc in reservation.reserved_path
            )
        if not (cuts and all(cuts)):
            return True
        return any(
            loads.fits(reservation, arc)
            or any(other.priority < reservation.priority for other in loads.users.get(arc, ()))
            for arc in set().union(*cuts)
        )

    def _place(self, arc: Arc) -> tuple[int, ...]:
        return tuple(self._te_database.network.index.get(end, -1) for end in arc)

    def _serve(self, reservation: Reservation) -> None:
        """Attach the members for which there is room, and start to make room for one of the others."""
        prices, plan, stuck = self._prices(reservation), None, set[Arc]()
        tree, cuts = grow(
            prices, reservation.tree, [m for m, node in reservation.members.items() if self._reaches(reservation, node)]
        )
        if tree != reservation.tree:
            self._change(reservation, tree, ADMITTED)
        reservation.waiting = cuts
        self._due.discard(reservation)
        if cuts:
            self._waiting[reservation] = None
        else:
            self._waiting.pop(reservation, None)
        for member in cuts:
            if not cuts[member] <= stuck and (
                plan := plan_preemption(self._te_database, self.loads, reservation, member, stuck)
            ):
                self._carry_out(plan, MOVED)
                break
        if plan or reservation.reserved_path:
            unreserved = reservation.reserved_path - set(plan.path if plan else ())
            self.loads.reserve_path(reservation, plan.path if plan else ())
            if any(arc in reservation.spare for arc in unreserved):
                self._changed.setdefault(reservation, ADMITTED)  # so that its caller confirms, which lets go of them

    def obstacle(self, reservation: Reservation, member: Any) -> Arc | None:
        """The full link that stands most in the way of a member that waits."""
        if member not in reservation.waiting:
            return None
        found = obstacle(self._te_database, self.loads, reservation, member)
        return found or min(reservation.waiting[member], key=self._place, default=None)

    def _carry_out(self, plan: Preemption, reason: str) -> None:
        for reservation, shift in plan.shifts.items():
            self._change(reservation, shift.tree, PREEMPTED if shift.lost else reason)
            if shift.lost:
                reservation.waiting |= {
                    m: set() for m in reservation.members if m not in shift.tree and m != reservation.source
                }
                self._waiting[reservation] = None
                self._due.add(reservation)

    def _change(self, reservation: Reservation, tree: Parents, reason: str) -> None:
        self.loads.set_tree(reservation, tree)
        reservation.amended = True
        self._changed[reservation] = reason
