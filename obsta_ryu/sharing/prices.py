"""What a link costs one stream, given the others that are on it."""

import math
from collections.abc import Mapping, Set

from obsta_ryu.sharing.loads import SLACK, LinkLoads
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation
from obsta_ryu.sharing.te_database import TeDatabase

BUSY = 0.5  # the utilisation up to which a link costs just its weight
STEEPNESS = 60.0  # the surcharge grows as this to the power of the utilisation (Awerbuch, Azar and Plotkin)
FULL_SURCHARGE = 1.0  # for a stream of the mean rate on a full link, in mean link weights
PROHIBITIVE = 1e4  # in mean link weights: more than any detour
ASSUMED_CAPACITY = 10_000.0  # Mbit/s; only to compare a link whose capacity is not known with others
HEADROOM = 0.9  # the utilisation up to which a stream is moved onto a link, if its rate is only measured
PREFERRED = 0.7  # the share of its weight that a link costs if the stream has it, or its algorithm wants it
HORIZON = 8.0  # the slots for which a tree is expected to last, when it is weighed against rerouting


class Prices:
    """The metric for one stream's path computation: a link's weight, plus a surcharge for its load."""

    def __init__(self, te_database: TeDatabase, loads: LinkLoads, reservation: Reservation) -> None:
        self.te_database = te_database
        self.loads = loads
        self.reservation = reservation
        self.preferred: Set[Arc] = frozenset()
        self._mean_rate = loads.mean_rate

    def of(self, arc: Arc, weight: float) -> tuple[float, float] | None:
        """A link's price and crowding, or None if it lacks the residual bandwidth. A stream may keep its own links."""
        if arc in self.preferred:
            weight *= PREFERRED
        others = self.loads.others_on(self.reservation, arc)
        if self.reservation.uses(arc):
            return weight + self._surcharge(*others), 0.0
        if self._has_bandwidth(arc, *others):
            return weight + self._surcharge(*others), self._crowding(*others)
        price = self._of_full(arc)
        return None if price is None else (weight + price, 0.0)

    def has_bandwidth(self, arc: Arc) -> bool:
        return self._has_bandwidth(arc, *self.loads.others_on(self.reservation, arc))

    def surcharge(self, arc: Arc) -> float:
        return self._surcharge(*self.loads.others_on(self.reservation, arc))

    def crowding(self, arc: Arc) -> float:
        """The tie-breaker between paths of one price. Streams also count by number: a new one's rate is not known."""
        return self._crowding(*self.loads.others_on(self.reservation, arc))

    def cost(self, tree: Parents) -> float:
        """What it costs to move to a tree, and to keep it for some time."""
        per_slot = self.te_database.tree_cost(self.reservation.source, tree)
        per_slot += math.fsum(map(self.surcharge, tree.items()))
        return HORIZON * per_slot + self.te_database.rerouting_cost(self.reservation, tree)

    def _of_full(self, arc: Arc) -> float | None:
        """The surcharge of a link without enough residual bandwidth, or None if the stream may not use it."""
        return None if self.reservation.declared else self.surcharge(arc)

    def _has_bandwidth(self, arc: Arc, load: float, streams: int, capacity: float) -> bool:
        return load + self.reservation.rate <= capacity + SLACK

    def _surcharge(self, load: float, streams: int, capacity: float) -> float:
        utilisation = (load + self.reservation.rate) / capacity
        if utilisation <= BUSY:
            return 0.0
        if utilisation > 1 + SLACK and not self.reservation.declared:
            return PROHIBITIVE * self.te_database.mean_weight * utilisation
        rise: float = (STEEPNESS ** (min(utilisation, 1) - BUSY) - 1) / (STEEPNESS ** (1 - BUSY) - 1) if streams else 0
        return FULL_SURCHARGE * self.te_database.mean_weight * rise * (self.reservation.rate / self._mean_rate or 1)

    def _crowding(self, load: float, streams: int, capacity: float) -> float:
        return ((load + streams * self._mean_rate) / (capacity if capacity < math.inf else ASSUMED_CAPACITY)) ** 2


class MovingPrices(Prices):
    """Prices for a stream that is moved out of the way. It may overload no link, even if its rate is not declared."""

    def __init__(
        self,
        te_database: TeDatabase,
        loads: LinkLoads,
        reservation: Reservation,
        excluded: Set[Arc],
        added: Mapping[Arc, float],
    ) -> None:
        """`added` is the load that other moves of the same plan will bring."""
        super().__init__(te_database, loads, reservation)
        self.preferred = reservation.tree.items()
        self._excluded = excluded
        self._added = added

    def of(self, arc: Arc, weight: float) -> tuple[float, float] | None:
        return None if arc in self._excluded else super().of(arc, weight)

    def _of_full(self, arc: Arc) -> float | None:
        return None

    def _has_bandwidth(self, arc: Arc, load: float, streams: int, capacity: float) -> bool:
        usable = capacity if self.reservation.declared else capacity * HEADROOM
        return load + self._added.get(arc, 0.0) + self.reservation.rate <= usable + SLACK
