"""All that the controller keeps for one (source, group)."""

from collections import deque
from collections.abc import Set
from dataclasses import dataclass, field

from obsta_ryu.base.groups import Subnet, parts_of
from obsta_ryu.control.streams.gauge import RateGauge
from obsta_ryu.control.streams.states import DUE, SETTLED, StreamState
from obsta_ryu.forwarding.pipeline import Channel
from obsta_ryu.forwarding.replicas import InstalledTree
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.update import Update
from obsta_ryu.routing import Network, Router, Slot
from obsta_ryu.sharing import Reservation

HISTORY = 100  # changes of cost that a stream's history keeps


@dataclass(slots=True, eq=False)
class Stream:
    tree: InstalledTree
    # Routing
    reservation: Reservation
    slot: Slot | None = None
    slot_time: float = 0.0
    history: deque[tuple[float, float, float]] | None = None  # time, cost per slot, and the SPT's cost
    held_down_until: float = 0.0  # till then its algorithm may not move its receivers
    adopted_on: Network | None = None  # for a lone stream: its rest ends when this network or its receivers change
    refused: Set[Port] = frozenset()  # the receivers that have been reported as waiting for bandwidth
    # Counters
    gauge: RateGauge = field(default_factory=RateGauge)
    policed: int = 0  # packets that its meter has dropped
    # Deployment
    found_at: float = 0.0
    relayed: int = 0  # packets that came by way of the controller
    update: Update | None = None
    state: StreamState = DUE
    failures: int = 0  # updates in a row that have failed
    cut_off_until: float = 0.0  # till then packets may be on their way to receivers that were dropped as cut off
    reason: str = ""  # why its slot is to end, for the log
    reported_at: float | None = None  # when the oldest join or leave came that no update has taken up
    # Receivers that had the stream when we could not hear them, and have yet to answer a query
    presumed: Set[Port] = frozenset()
    presumed_until: float = 0.0

    @property
    def channel(self) -> Channel:
        return self.tree.channel

    @property
    def subnet(self) -> Subnet:
        return parts_of(self.tree.channel.group).subnet

    @property
    def router(self) -> Router | None:
        return self.reservation.router

    @property
    def ingress(self) -> Port:
        return self.tree.route.ingress

    @property
    def settled(self) -> bool:
        return self.state is SETTLED

    def keep_history(self, now: float) -> None:
        if self.history is None:
            self.history = deque(maxlen=HISTORY)
            self.note_costs(now)

    def note_costs(self, now: float) -> None:
        if self.history is not None and self.router is not None:
            costs = self.router.cost_beside_spt()
            if not self.history or self.history[-1][1:] != costs:
                self.history.append((now, *costs))
