"""The group entries by which a switch goes round a failed link by itself.

A tunnel's frame names its far replica in its source address, so it may take any way to that switch. All tunnels that
leave by one port for one far switch therefore share a *guard*: a fast-failover group whose second bucket turns the
frame onto a *bypass*. A bypass has no guards of its own, so a second failure on it drops frames and cannot loop them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from obsta_ryu.forwarding.addresses import TUNNEL
from obsta_ryu.forwarding.route import Tunnel
from obsta_ryu.forwarding.rules import Group, Output, Port
from obsta_ryu.forwarding.switch import Switch

if TYPE_CHECKING:
    from obsta_ryu.forwarding.lanes import Lane


class Bypass(NamedTuple):
    tunnel: Tunnel
    lane: "Lane"

    @property
    def output(self) -> Output:
        return Output(self.tunnel.port, TUNNEL | self.lane.id)


@dataclass(slots=True, eq=False)
class FailoverGroup:
    group: int
    out: Port
    far: int
    users: int = 0  # lanes and versions of replicas
    bypass: Bypass | None = None
    inherited: Output | None = None  # in place of that: an earlier run's, which we could not follow to its end
    pinned: bool = False  # its link is given up, and must not be used even if the port is live

    @property
    def entry(self) -> Group:
        own = Output(self.out.number)
        if self.bypass is None:
            return Group(self.group, (own, self.inherited) if self.inherited else (own,), failover=True)
        other = self.bypass.output
        return Group(self.group, (other,) if self.pinned else (own, other), failover=True)


class FailoverGroups:
    """A new guard has no bypass. Whoever finds those takes the guards that have come or gone from `news`."""

    def __init__(self, switches: Mapping[int, Switch]) -> None:
        self._switches = switches
        self.at: dict[Port, dict[int, FailoverGroup]] = {}  # by their ids
        self._offered: dict[
            tuple[Port, int], FailoverGroup
        ] = {}  # to new tunnels. A takeover may find two that are alike.
        self.news: list[FailoverGroup] = []
        self.short_of_ids: set[int] = set()  # the switches on which a tunnel has gone without a guard for that reason

    def on(self, dpid: int) -> list[FailoverGroup]:
        return [
            failover_group
            for port, failover_groups in self.at.items()
            if port.switch == dpid
            for failover_group in failover_groups.values()
        ]

    def acquire(self, out: Port, far: int, cause: str) -> FailoverGroup | None:
        switch = self._switches[out.switch]
        if not switch.takes_failover_groups:
            return None
        if (failover_group := self._offered.get((out, far))) is None:
            if switch.group_ids.exhausted:
                self.short_of_ids.add(out.switch)
                return None
            self.add(failover_group := FailoverGroup(switch.group_ids.take(), out, far), cause)
        failover_group.users += 1
        return failover_group

    def add(self, failover_group: FailoverGroup, cause: str) -> None:
        """Install a guard, unless its switch holds it already. It needs a user at once."""
        self.at.setdefault(failover_group.out, {})[failover_group.group] = failover_group
        self._offered.setdefault((failover_group.out, failover_group.far), failover_group)
        self._switches[failover_group.out.switch].ensure(failover_group.entry, cause)
        self.news.append(failover_group)

    def release(self, failover_group: FailoverGroup, cause: str) -> None:
        failover_group.users -= 1
        if not failover_group.users:
            del self.at[failover_group.out][failover_group.group]
            if not self.at[failover_group.out]:
                del self.at[failover_group.out]
            if self._offered.get((failover_group.out, failover_group.far)) is failover_group:
                del self._offered[failover_group.out, failover_group.far]
            self._switches[failover_group.out.switch].remove_all([failover_group.group], cause)
            self.news.append(failover_group)
