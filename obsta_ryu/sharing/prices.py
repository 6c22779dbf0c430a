"""What a link costs one stream, given the others that are on it."""

import math
from collections.abc import Mapping, Set

from obsta_ryu.sharing.loads import SLACK, LinkLoads
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation
from obsta_ryu.sharing.te_database import TeDatabase

BUSY = 0.5  # of its capacity; a link with less costs just its weight
STEEPNESS = 60.0  # the surcharge grows as this to the power of the share that is used (Awerbuch, Azar and Plotkin)
FULL_SURCHARGE = 1.0  # for a usual stream on a full link, in usual links
PROHIBITIVE = 1e4  # in usual links: more than any detour
USUAL_CAPACITY = 10_000.0  # Mbit/s; only to compare a link whose capacity is not known with others
HEADROOM = 0.9  # the share of a link up to which a stream is moved onto it, if its rate is only measured
FAMILIAR = 0.7  # the share of its weight that a link costs if the stream has it, or its algorithm wants it
HORIZON = 8.0  # the slots for which a tree is expected to last, when it is weighed against rerouting


class Prices:
    def __init__(self, te_database: TeDatabase, loads: LinkLoads, reservation: Reservation) -> None:
        self.te_database = te_database
        self.loads = loads
        self.reservation = reservation
        self.familiar: Set[Arc] = frozenset()
        self._usual_rate = loads.usual_rate

    def of(self, arc: Arc, weight: float) -> tuple[float, float] | None:
        """A link's price and crowding, or None if the stream cannot have it. It can keep one that it runs on."""
        if arc in self.familiar:
            weight *= FAMILIAR
        look = self.loads.look(self.reservation, arc)
        if self.reservation.uses(arc):
            return weight + self._surcharge(*look), 0.0
        if self._has_bandwidth(arc, *look):
            return weight + self._surcharge(*look), self._crowding(*look)
        price = self._of_full(arc)
        return None if price is None else (weight + price, 0.0)

    def has_bandwidth(self, arc: Arc) -> bool:
        return self._has_bandwidth(arc, *self.loads.look(self.reservation, arc))

    def surcharge(self, arc: Arc) -> float:
        return self._surcharge(*self.loads.look(self.reservation, arc))

    def crowding(self, arc: Arc) -> float:
        """Decides between paths of one price. Streams count also by number, since a new one's rate is not known."""
        return self._crowding(*self.loads.look(self.reservation, arc))

    def outlay(self, tree: Parents) -> float:
        """What it costs to move to a tree, and to keep it for some time."""
        upkeep = self.te_database.upkeep(self.reservation.source, tree) + math.fsum(map(self.surcharge, tree.items()))
        return HORIZON * upkeep + self.te_database.rerouting(self.reservation, tree)

    def _of_full(self, arc: Arc) -> float | None:
        return None if self.reservation.declared else self.surcharge(arc)

    def _has_bandwidth(self, arc: Arc, load: float, streams: int, capacity: float) -> bool:
        return load + self.reservation.rate <= capacity + SLACK

    def _surcharge(self, load: float, streams: int, capacity: float) -> float:
        share = (load + self.reservation.rate) / capacity
        if share <= BUSY:
            return 0.0
        if share > 1 + SLACK and not self.reservation.declared:
            return PROHIBITIVE * self.te_database.usual_weight * share
        rise: float = (STEEPNESS ** (min(share, 1) - BUSY) - 1) / (STEEPNESS ** (1 - BUSY) - 1) if streams else 0
        return FULL_SURCHARGE * self.te_database.usual_weight * rise * (self.reservation.rate / self._usual_rate or 1)

    def _crowding(self, load: float, streams: int, capacity: float) -> float:
        return ((load + streams * self._usual_rate) / (capacity if capacity < math.inf else USUAL_CAPACITY)) ** 2


class MovingPrices(Prices):
    """For a stream that is moved out of the way. It overloads nothing, even where it could not be refused."""

    def __init__(
        self,
        te_database: TeDatabase,
        loads: LinkLoads,
        reservation: Reservation,
        shunned: Set[Arc],
        added: Mapping[Arc, float],
    ) -> None:
        """`added` is the load that other moves of the same plan will bring."""
        super().__init__(te_database, loads, reservation)
        self.familiar = reservation.tree.items()
        self._shunned = shunned
        self._added = added

    def of(self, arc: Arc, weight: float) -> tuple[float, float] | None:
        return None if arc in self._shunned else super().of(arc, weight)

    def _of_full(self, arc: Arc) -> float | None:
        return None

    def _has_bandwidth(self, arc: Arc, load: float, streams: int, capacity: float) -> bool:
        usable = capacity if self.reservation.declared else capacity * HEADROOM
        return load + self._added.get(arc, 0.0) + self.reservation.rate <= usable + SLACK
