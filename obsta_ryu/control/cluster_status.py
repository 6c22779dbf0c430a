"""What a controller knows of its cluster: the controllers that elect a leader for the same switches."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

ALONE, LEADER, STANDBY = "alone", "leader", "standby"
STUCK, FAILING = "its event loop is stuck", "its event loop keeps failing"

Trouble: TypeAlias = Callable[[], str | None]  # returns STUCK or FAILING, or None while the controller works


class Peer(NamedTuple):
    """One controller of the cluster."""

    name: str
    api: str
    switches: int  # how many are connected to it
    version: str
    leads: bool = False


class Candidacy(NamedTuple):
    """What the election needs to know of the switches."""

    switches: int
    spent: int  # the highest generation id that they have seen from others, or that we have lost


class Term(NamedTuple):
    """A leader's term of office."""

    generation: int  # OpenFlow's generation id, with which it claims the switches
    previous: int | None  # the id of the term before, if it is known
    assured_until: float  # the lease lasts at least until then


class ClusterStatus(NamedTuple):
    """The outcome of the election. A switch that knows of a later term can overrule it."""

    name: str
    term: Term | None = None  # None for a standby
    peers: tuple[Peer, ...] = ()  # as etcd last listed them, this controller included
    problem: str | None = None  # with etcd
    read_only: bool = False  # the problem is only that etcd stores nothing, so `peers` is current
    eligible: bool = False  # this controller could take over in spite of the problem

    @property
    def leader(self) -> Peer | None:
        """The controller that leads. None during an election, and for a standby that cannot read etcd."""
        return next((peer for peer in self.peers if peer.leads and (self.term or not self._cut_off)), None)

    @property
    def _cut_off(self) -> bool:
        return bool(self.problem) and not self.read_only

    @property
    def effect(self) -> str:
        """What the problem with etcd means for this controller."""
        if self.term:
            return "it leads, but takes no writes"
        return "it can take over, but would take no writes" if self.eligible else "it cannot take over"

    def explain(self) -> str:
        """Say that this controller is a standby, and who leads."""
        if self._cut_off or (self.problem and self.leader is None):
            return f"this controller is a standby, and cannot tell who leads: {self.problem}"
        if self.leader is None:
            return "this controller is a standby, and a leader is being elected"
        return f"this controller is a standby: {self.leader.name} leads, with its API at {self.leader.api}"
