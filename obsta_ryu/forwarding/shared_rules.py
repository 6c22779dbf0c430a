"""The rules that the tunnels of all trees share. `lanes.py` and `failover_groups.py` install and remove them.

A lane's flow may point to a fast-failover group, whose second bucket leads into a bypass, which runs on another lane.
That lane has no such groups, so a second failure drops frames and cannot loop them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_ryu.forwarding.addresses import TUNNEL
from obsta_ryu.forwarding.route import Tunnel
from obsta_ryu.forwarding.rules import FlowKey, Group, Output, Port


@dataclass(slots=True, eq=False)
class Lane:
    """A set of next hops toward one switch, under one destination MAC address. Its dicts are by switch."""

    id: int
    key: FlowKey
    next_hops: dict[int, int] = field(default_factory=dict)
    users: dict[int, int] = field(default_factory=dict)  # how many tunnels cross the switch
    held_down_until: dict[int, float] = field(default_factory=dict)  # when a flow that was removed may be added again
    failover_groups: dict[int, "FailoverGroup"] = field(default_factory=dict)
    # An earlier run's lane gets no further hop: it may have rules that we have not seen, or that were just removed.
    adopted: bool = False
    offered: bool = True  # new tunnels may use it


class Bypass(NamedTuple):
    """A tunnel round a link, and the lane that it runs on."""

    tunnel: Tunnel
    lane: Lane

    @property
    def output(self) -> Output:
        return Output(self.tunnel.port, TUNNEL | self.lane.id)


@dataclass(slots=True, eq=False)
class FailoverGroup:
    """A fast-failover group. It sends frames for the switch `far` by the port `out`, or else into the bypass."""

    id: int
    out: Port
    far: int
    users: int = 0  # how many lanes and versions of replicas point to it
    bypass: Bypass | None = None
    inherited: Output | None = None  # the bucket of an earlier run's bypass that we could not follow to its end
    pinned: bool = False  # it uses only the bypass: its link is given up, even if the port is live

    @property
    def entry(self) -> Group:
        primary = Output(self.out.number)
        if self.bypass is None:
            return Group(self.id, (primary, self.inherited) if self.inherited else (primary,), failover=True)
        backup = self.bypass.output
        return Group(self.id, (backup,) if self.pinned else (primary, backup), failover=True)
