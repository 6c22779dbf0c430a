"""Which streams are on each link, and how much room they leave."""

import math
from collections.abc import Iterable, Mapping, Set

from obsta_ryu.sharing.reservation import Arc, Parents, Reservation

SLACK = 1e-7  # Mbit/s, for rounding


class LinkLoads:
    """A stream counts on its tree, on the links that it has yet to leave, and on a path that it has booked."""

    def __init__(self) -> None:
        self.capacities: Mapping[Arc, float] = {}
        self.load: dict[Arc, float] = {}
        self.users: dict[Arc, dict[Reservation, None]] = {}  # in the order in which they came
        self.freed: set[Arc] = set()  # since the planner last looked
        self.strained: dict[Arc, None] = {}  # likewise: perhaps over their capacity
        self._rates = 0.0
        self._rated = 0

    def capacity(self, arc: Arc) -> float:
        return self.capacities.get(arc, math.inf)

    @property
    def usual_rate(self) -> float:
        """The mean of the rates that are known."""
        return self._rates / self._rated if self._rated else 1.0

    def look(self, reservation: Reservation, arc: Arc) -> tuple[float, int, float]:
        """The load of the other streams on a link, their number, and its capacity."""
        users, capacity = self.users.get(arc, ()), self.capacities.get(arc, math.inf)
        if reservation in users:
            return self.load[arc] - reservation.rate, len(users) - 1, capacity
        return self.load.get(arc, 0.0), len(users), capacity

    def fits(self, reservation: Reservation, arc: Arc) -> bool:
        load, _, capacity = self.look(reservation, arc)
        return load + reservation.rate <= capacity + SLACK

    def planned(self, arc: Arc) -> float:
        """The load once every move that is under way has ended."""
        return sum([reservation.rate for reservation in self.users.get(arc, ()) if not reservation.leaves(arc)])

    def overloaded(self) -> list[Arc]:
        """The links that will be over their capacity when every move has ended."""
        full = [arc for arc, load in self.load.items() if load > self.capacities.get(arc, math.inf)]
        return [arc for arc in full if self.planned(arc) > self.capacity(arc) + SLACK]

    def count(self, reservation: Reservation, sign: int) -> None:
        """A claim is added to those that `usual_rate` is of, or with -1 taken from them."""
        self._rated += sign * (reservation.rate > 0)
        self._rates = self._rates + sign * reservation.rate if self._rated else 0.0

    def set_rate(self, reservation: Reservation, rate: float) -> None:
        change = rate - reservation.rate
        self.count(reservation, -1)
        reservation.rate = rate
        self.count(reservation, 1)
        for arc in (*reservation.tree.items(), *reservation.spare):
            self.load[arc] += change
            if change < 0:
                self.freed.add(arc)
            if self.load[arc] > self.capacity(arc) + SLACK:
                self.strained[arc] = None

    def review(self, reservation: Reservation) -> None:
        """Have the planner look again at those of a claim's links that are over their capacity."""
        self.strained |= {arc: None for arc in reservation.tree.items() if self.load[arc] > self.capacity(arc) + SLACK}

    def set_tree(self, reservation: Reservation, tree: Parents) -> None:
        """The links of the old tree stay held until `release`."""
        new = tree.items()
        if not (differing := reservation.tree.items() ^ new):
            return
        self._take(reservation, [arc for arc in differing if arc in new])
        reservation.spare = {arc for arc in (*differing, *reservation.spare) if arc not in new} or frozenset()
        reservation.tree, reservation.enclosed = tree, None

    def hold(self, reservation: Reservation, arcs: Iterable[Arc]) -> None:
        if arcs := [arc for arc in arcs if not reservation.uses(arc)]:
            self._take(reservation, arcs)
            reservation.spare = {*reservation.spare, *arcs}

    def reserve_path(self, reservation: Reservation, path: Iterable[Arc]) -> None:
        """In place of its earlier booking, which stays held until `release`."""
        before, reservation.reserved_path = reservation.reserved_path, frozenset(path)
        self.hold(reservation, reservation.reserved_path)
        self.freed |= (
            before - reservation.reserved_path
        )  # a higher priority could not take these while they were booked

    def release(self, reservation: Reservation, in_use: Set[Arc]) -> None:
        """Let go of what is neither in the claim's tree, nor booked, nor in use."""
        gone = [arc for arc in reservation.spare if arc not in in_use and arc not in reservation.reserved_path]
        for arc in gone:
            del self.users[arc][reservation]
            self.load[arc] -= reservation.rate
            if not self.users[arc]:
                del self.users[arc], self.load[arc]
        self.freed.update(gone)
        reservation.spare = reservation.spare - set(gone) or frozenset()

    def _take(self, reservation: Reservation, arcs: Iterable[Arc]) -> None:
        for arc in arcs:
            if reservation not in (users := self.users.setdefault(arc, {})):
                users[reservation] = None
                load = self.load[arc] = self.load.get(arc, 0.0) + reservation.rate
                if load > self.capacity(arc) + SLACK:
                    self.strained[arc] = None
