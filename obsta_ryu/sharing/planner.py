"""The planner, which chooses the trees of all streams for both the controller and the simulator."""

import math
from collections.abc import Mapping
from typing import Any

from obsta_ryu.errors import InputError
from obsta_ryu.routing import Network, Parameters, Router, Slot, make_router
from obsta_ryu.routing.trees import prune
from obsta_ryu.sharing.amend import amend, without
from obsta_ryu.sharing.loads import LinkLoads
from obsta_ryu.sharing.preemption import Preemption, obstacle, plan_preemption, relieve
from obsta_ryu.sharing.prices import Prices
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation
from obsta_ryu.sharing.search import grow
from obsta_ryu.sharing.te_database import TeDatabase

REVIEW = 10  # slots, after which a stream that could not have its algorithm's tree asks again

# Why a stream's tree has changed between its slots
ADMITTED, MOVED, PREEMPTED, RELIEVED = "admitted", "moved", "displaced", "relieved"


class Planner:
    """Amends the tree that each stream's algorithm proposes as if the stream were alone.

    Call `step` for a stream's slot, and `confirm` once the network holds a tree. Call `revisit` while `has_work`.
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
        self._with_members: set[Reservation] = set()
        self._waiting: dict[Reservation, None] = {}  # the streams with waiting members, the longest wait first
        self._due: set[Reservation] = set()  # those of them for which there may be bandwidth now
        self._changed: dict[Reservation, str] = {}

    def add(self, reservation: Reservation) -> Reservation:
        self.loads.count(reservation, 1)
        return reservation

    def remove(self, reservation: Reservation) -> None:
        self.loads.reserve_path(reservation, ())
        self.loads.set_tree(reservation, {})
        self.confirm(reservation, {})
        self.loads.count(reservation, -1)
        self._with_members.discard(reservation)
        self._due.discard(reservation)
        self._waiting.pop(reservation, None)
        self._changed.pop(reservation, None)

    def change_network(self, network: Network, capacities: Mapping[Arc, float]) -> None:
        """Take a new topology or new capacities. A member whose path is lost waits for its stream's next slot."""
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
            loads.congested.update(dict.fromkeys(loads.overloaded()))
            for reservation in self._waiting:  # other links may block their members now
                nodes = reservation.members
                reservation.waiting = {m: set() for m in reservation.waiting if self._reaches(reservation, nodes[m])}
                self._due.add(reservation)

    def _reaches(self, reservation: Reservation, node: Any) -> bool:
        source, index = reservation.source, self._te_database.network.index
        return source in index and node in index and self._te_database.distance(source, node) < math.inf

    def adopt(self, reservation: Reservation, tree: Parents, members: Mapping[Any, Any], alone: bool = False) -> None:
        """Start from a tree that the network holds already, whether or not there is bandwidth for it.

        `alone` says that no other stream has members, so that the tree need not be amended.
        """
        reservation.members, reservation.amended = members, not alone
        reservation.waiting = {member: wait for member, wait in reservation.waiting.items() if member not in members}
        self._with_members.add(reservation)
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
        """Prune members that have left, before the stream's slot, so that others can use the bandwidth in theirs."""
        reservation.members = {member: node for member, node in reservation.members.items() if member in members}
        reservation.waiting = {member: wait for member, wait in reservation.waiting.items() if member in members}
        self.loads.set_tree(reservation, prune(reservation.tree, reservation.members))

    def step(self, reservation: Reservation, members: Mapping[Any, Any]) -> Slot:
        """Run one stream's slot. `members` gives each member's node: itself, or the switch of a port."""
        router = self._router_of(reservation)
        waiting = reservation.waiting
        asking = {m: node for m, node in members.items() if m not in waiting} if waiting else members
        slot = router.step(frozenset(asking.values()))
        if slot.unreachable:
            members = {m: node for m, node in members.items() if node not in slot.unreachable}
            asking = {m: node for m, node in asking.items() if node not in slot.unreachable}
        reservation.members = members
        (self._with_members.add if members else self._with_members.discard)(reservation)
        self._changed.pop(reservation, None)
        tree = proposal = slot.parents | {member: node for member, node in asking.items() if member != node}
        if reservation.held_down or not self._is_exempt(reservation):
            prices = self._prices(reservation)
            tree = amend(prices, proposal, lambda other: router.could_revise(*self._for_router(reservation, other)))
        before = reservation.tree
        self.loads.set_tree(reservation, tree)
        if reservation.declared and (reservation in self._waiting or tree is not proposal):
            self._admit(reservation)
            self._changed.pop(reservation, None)
        if len(asking) == len(members) and reservation.tree == proposal:
            return slot
        steady_for = REVIEW if reservation.tree == before else min(slot.steady_for, REVIEW)
        return self.revise(reservation, slot)._replace(steady_for=steady_for)

    def _is_exempt(self, reservation: Reservation) -> bool:
        """Whether a stream is alone and has no constraints. It then gets its algorithm's tree, whatever its rate."""
        constrained = reservation.declared or reservation.keep_order or self._te_database.max_stretch < math.inf
        return not (constrained or reservation.amended) and len(self._with_members) <= 1

    def _prices(self, reservation: Reservation) -> Prices:
        return Prices(self._te_database, self.loads, reservation)

    def _for_router(self, reservation: Reservation, tree: Parents) -> tuple[Parents, set[Any]]:
        """A tree and its destinations as the algorithm sees them, without ports."""
        destinations = {reservation.members[member] for member in reservation.served(tree)}
        return self._te_database.between_nodes(tree), destinations

    def revise(self, reservation: Reservation, slot: Slot) -> Slot:
        """Tell the algorithm that its latest slot ended in the stream's present tree. Returns the corrected slot."""
        assert reservation.router
        parents, destinations = self._for_router(reservation, reservation.tree)
        reservation.amended |= parents != slot.parents and not reservation.held_down
        costs, budget = reservation.router.revise(parents, destinations)
        return slot._replace(parents=parents, costs=costs, budget=budget, deposit=reservation.router.ledger.deposit)

    def confirm(self, reservation: Reservation, tree: Parents) -> None:
        """Free the `spare` links outside this tree, which is now the only one that the network holds for the stream."""
        if reservation.spare:
            self.loads.release(reservation, tree.items())

    @property
    def has_work(self) -> bool:
        """Whether `revisit` has work to do."""
        return bool(self._changed or self._due or self.loads.congested or (self._waiting and self.loads.freed))

    def revisit(self) -> dict[Reservation, str]:
        """Relieve one link, or try one stream's waiting members. Returns whose trees have changed, and why."""
        loads = self.loads
        for reservation in self._waiting if loads.freed else ():
            cuts = [reservation.reserved_path, *reservation.waiting.values()]
            if not all(map(loads.freed.isdisjoint, cuts)):
                self._due.add(reservation)
        loads.freed.clear()
        if loads.congested:
            arc = min(loads.congested, key=self._sort_key)
            del loads.congested[arc]
            users = [user for user in loads.users.get(arc, ()) if user.uses(arc) and not self._is_exempt(user)]
            if users and loads.is_overloaded(arc):
                self._carry_out(relieve(self._te_database, loads, arc), RELIEVED)
        else:
            for reservation in sorted(filter(self._due.__contains__, self._waiting), key=lambda each: -each.priority):
                self._due.remove(reservation)
                if self._is_worth_retrying(reservation):
                    self._admit(reservation)
                    break
        changed, self._changed = self._changed, {}
        return changed

    def _is_worth_retrying(self, reservation: Reservation) -> bool:
        """Whether to try a stream's waiting members now. Rerouting its equals for them can wait for its next slot."""
        loads, cuts = self.loads, reservation.waiting.values()
        if reservation.reserved_path:  # not while other streams are still moving off that path
            return all(loads.fits(reservation, arc) or loads.is_overloaded(arc) for arc in reservation.reserved_path)
        if not (cuts and all(cuts)):
            return True
        return any(
            loads.fits(reservation, arc)
            or any(other.priority < reservation.priority for other in loads.users.get(arc, ()))
            for arc in set().union(*cuts)
        )

    def _sort_key(self, arc: Arc) -> tuple[int, ...]:
        return tuple(self._te_database.network.index.get(end, -1) for end in arc)

    def _admit(self, reservation: Reservation) -> None:
        """Attach the members for which there is bandwidth, and start a preemption for one of the others."""
        prices, plan, stuck = self._prices(reservation), None, set[Arc]()
        reachable = [member for member, node in reservation.members.items() if self._reaches(reservation, node)]
        tree, cuts = grow(prices, reservation.tree, reachable)
        if tree != reservation.tree:
            self._change(reservation, tree, ADMITTED)
        reservation.waiting = cuts
        self._due.discard(reservation)
        if cuts:
            self._waiting[reservation] = None
        else:
            self._waiting.pop(reservation, None)
        for member in cuts:
            if cuts[member] <= stuck:
                continue
            if plan := plan_preemption(self._te_database, self.loads, reservation, member, stuck):
                self._carry_out(plan, MOVED)
                break
        if plan or reservation.reserved_path:
            unreserved = reservation.reserved_path - set(plan.path if plan else ())
            self.loads.reserve_path(reservation, plan.path if plan else ())
            if any(arc in reservation.spare for arc in unreserved):
                self._changed.setdefault(reservation, ADMITTED)  # the caller then confirms, which frees those links

    def obstacle(self, reservation: Reservation, member: Any) -> Arc | None:
        """The full link that most blocks a waiting member."""
        if member not in reservation.waiting:
            return None
        found = obstacle(self._te_database, self.loads, reservation, member)
        return found or min(reservation.waiting[member], key=self._sort_key, default=None)

    def _carry_out(self, plan: Preemption, reason: str) -> None:
        for reservation, reroute in plan.reroutes.items():
            self._change(reservation, reroute.tree, PREEMPTED if reroute.lost else reason)
            if reroute.lost:
                unserved = [m for m in reservation.members if m not in reroute.tree and m != reservation.source]
                reservation.waiting |= {member: set() for member in unserved}
                self._waiting[reservation] = None
                self._due.add(reservation)

    def _change(self, reservation: Reservation, tree: Parents, reason: str) -> None:
        self.loads.set_tree(reservation, tree)
        reservation.amended = True
        self._changed[reservation] = reason
