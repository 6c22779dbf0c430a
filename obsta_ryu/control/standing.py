"""What a controller knows of the others that stand ready for the same switches."""

from typing import NamedTuple

ALONE, LEADER, STANDBY = "alone", "leader", "standby"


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


class Mandate(NamedTuple):
    generation: int
    previous: int | None  # that of the leader before, if etcd knows it
    assured_until: float  # the lease lasts at least until then


class Standing(NamedTuple):
    """The election's verdict, which a switch can overrule."""

    name: str
    mandate: Mandate | None = None  # None for a standby
    peers: tuple[Peer, ...] = ()  # itself included, as etcd last listed them
    problem: str | None = None  # with etcd

    @property
    def leader(self) -> Peer | None:
        """A standby that etcd does not serve knows of none."""
        return next((peer for peer in self.peers if peer.leads and (self.mandate or not self.problem)), None)

    def explain(self) -> str:
        """To somebody who has taken a standby for the leader."""
        if self.problem:
            return f"this controller is a standby, and cannot tell who leads: {self.problem}"
        if self.leader is None:
            return "this controller is a standby, and a leader is being elected"
        return f"this controller is a standby: {self.leader.name} leads, with its API at {self.leader.api}"
