"""The streams on each link, and the bandwidth that they have reserved or use."""

import math
from collections.abc import Iterable, Mapping, Set

from obsta_ryu.sharing.reservation import Arc, Parents, Reservation

SLACK = 1e-7  # Mbit/s, for rounding


class LinkLoads:
    """The load of each link. A stream counts on its tree, its reserved path, and the links it has yet to leave."""

    def __init__(self) -> None:
        self.capacities: Mapping[Arc, float] = {}
        self.load: dict[Arc, float] = {}
        self.users: dict[Arc, dict[Reservation, None]] = {}  # in the order in which they came
        self.freed: set[Arc] = set()  # the links with more residual bandwidth since the planner last looked
        self.congested: dict[Arc, None] = {}  # those that may have passed their capacity since then
        self._rate_sum = 0.0
        self._rate_count = 0

    def capacity(self, arc: Arc) -> float:
        return self.capacities.get(arc, math.inf)

    @property
    def mean_rate(self) -> float:
        """The mean of the rates that are known."""
        return self._rate_sum / self._rate_count if self._rate_count else 1.0

    def others_on(self, reservation: Reservation, arc: Arc) -> tuple[float, int, float]:
        """The load of the other streams on a link, their number, and its capacity."""
        users, capacity = self.users.get(arc, ()), self.capacities.get(arc, math.inf)
        if reservation in users:
            return self.load[arc] - reservation.rate, len(users) - 1, capacity
        return self.load.get(arc, 0.0), len(users), capacity

    def fits(self, reservation: Reservation, arc: Arc) -> bool:
        """Whether a link's residual bandwidth, which is what the other streams leave, is enough for this one."""
        load, _, capacity = self.others_on(reservation, arc)
        return load + reservation.rate <= capacity + SLACK

    def planned(self, arc: Arc) -> float:
        """The load once every move that is under way has ended."""
        return sum([reservation.rate for reservation in self.users.get(arc, ()) if not reservation.leaves(arc)])

    def is_overloaded(self, arc: Arc) -> bool:
        """Whether a link will be over its capacity when every move has ended."""
        return self.planned(arc) > self.capacity(arc) + SLACK

    def overloaded(self) -> list[Arc]:
        full = [arc for arc, load in self.load.items() if load > self.capacities.get(arc, math.inf)]
        return [arc for arc in full if self.is_overloaded(arc)]

    def count(self, reservation: Reservation, sign: int) -> None:
        """Add a stream's rate to those that `mean_rate` averages or, with a `sign` of -1, take it out."""
        self._rate_count += sign * (reservation.rate > 0)
        self._rate_sum = self._rate_sum + sign * reservation.rate if self._rate_count else 0.0

    def set_rate(self, reservation: Reservation, rate: float) -> None:
        change = rate - reservation.rate
        self.count(reservation, -1)
        reservation.rate = rate
        self.count(reservation, 1)
        for arc in (*reservation.tree.items(), *reservation.spare):
            self.load[arc] += change
            if change < 0:
                self.freed.add(arc)
            self._note_if_congested(arc)

    def review(self, reservation: Reservation) -> None:
        """Have the planner look again at those of a stream's links that are over their capacity."""
        for arc in reservation.tree.items():
            self._note_if_congested(arc)

    def _note_if_congested(self, arc: Arc) -> None:
        if self.load[arc] > self.capacities.get(arc, math.inf) + SLACK:
            self.congested[arc] = None

    def set_tree(self, reservation: Reservation, tree: Parents) -> None:
        """Give a stream a new tree. It counts on the old tree's links too, until `release`."""
        new = tree.items()
        if not (differing := reservation.tree.items() ^ new):
            return
        self._take(reservation, [arc for arc in differing if arc in new])
        reservation.spare = {arc for arc in (*differing, *reservation.spare) if arc not in new} or frozenset()
        reservation.tree, reservation.blocked_moves = tree, None

    def hold(self, reservation: Reservation, arcs: Iterable[Arc]) -> None:
        """Count a stream on these links besides its tree, until `release`."""
        if arcs := [arc for arc in arcs if not reservation.uses(arc)]:
            self._take(reservation, arcs)
            reservation.spare = {*reservation.spare, *arcs}

    def reserve_path(self, reservation: Reservation, path: Iterable[Arc]) -> None:
        """Reserve a path for a waiting member. The stream counts on its earlier path too, until `release`."""
        before, reservation.reserved_path = reservation.reserved_path, frozenset(path)
        self.hold(reservation, reservation.reserved_path)
        self.freed |= before - reservation.reserved_path  # a higher priority could not preempt these until now

    def release(self, reservation: Reservation, in_use: Set[Arc]) -> None:
        """Take a stream off the links that are not in its tree, on its reserved path, or `in_use`."""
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
                self.load[arc] = self.load.get(arc, 0.0) + reservation.rate
                self._note_if_congested(arc)
