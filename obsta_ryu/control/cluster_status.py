"""What a controller knows of the others that stand ready for the same switches."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

ALONE, LEADER, STANDBY = "alone", "leader", "standby"
STUCK, FAILING = "its event loop is stuck", "its event loop keeps failing"

Trouble: TypeAlias = Callable[[], str | None]  # gives one of those two, or None while the controller works


class Peer(NamedTuple):
    name: str
    api: str
    switches: int  # that are connected to it
    version: str
    leads: bool = False


class Candidacy(NamedTuple):
    """What the election needs to know of the switches."""

    switches: int
    spent: int  # the highest generation id that they have seen of others, or have taken from us


class Term(NamedTuple):
    generation: int
    previous: int | None  # that of the leader before, if etcd knows it
    assured_until: float  # the lease lasts at least until then


class ClusterStatus(NamedTuple):
    """The election's verdict, which a switch can overrule."""

    name: str
    term: Term | None = None  # None for a standby
    peers: tuple[Peer, ...] = ()  # itself included, as etcd last listed them
    problem: str | None = None  # with etcd
    read_only: bool = False  # the problem is only that etcd stores nothing, so `peers` is current
    eligible: bool = False  # it could take over even so

    @property
    def leader(self) -> Peer | None:
        """A standby that etcd does not serve knows of none."""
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
        """To somebody who has taken a standby for the leader."""
        if self._cut_off or (self.problem and self.leader is None):
            return f"this controller is a standby, and cannot tell who leads: {self.problem}"
        if self.leader is None:
            return "this controller is a standby, and a leader is being elected"
        return f"this controller is a standby: {self.leader.name} leads, with its API at {self.leader.api}"
