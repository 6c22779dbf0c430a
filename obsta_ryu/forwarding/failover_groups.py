"""Share out the fast-failover groups, by which a switch goes round a failed link without the controller.

A tunnel's frame names its far replica in its source address, so it may take any path to that switch. All tunnels that
leave by one port for one far switch therefore share one group.
"""

from collections.abc import Mapping

from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.shared_rules import FailoverGroup
from obsta_ryu.forwarding.switch import Switch


class FailoverGroups:
    """The fast-failover groups of all switches. A new one has no bypass: whoever reads `news` finds it one."""

    def __init__(self, switches: Mapping[int, Switch]) -> None:
        self._switches = switches
        self.at: dict[Port, dict[int, FailoverGroup]] = {}  # by watched port and group id
        # The group that new tunnels get, by port and far switch. A takeover may find a second one for the same pair.
        self._offered: dict[tuple[Port, int], FailoverGroup] = {}
        self.news: list[FailoverGroup] = []  # the groups that were added or removed
        self.short_of_ids: set[int] = set()  # the switches on which a tunnel is unprotected for lack of a group id

    def on(self, dpid: int) -> list[FailoverGroup]:
        return [group for port, groups in self.at.items() if port.switch == dpid for group in groups.values()]

    def acquire(self, out: Port, far: int, cause: str) -> FailoverGroup | None:
        """Count one more user of a hop's group, and install it if it is new. None if the switch cannot have it."""
        switch = self._switches[out.switch]
        if not switch.takes_failover_groups:
            return None
        if (group := self._offered.get((out, far))) is None:
            if switch.group_ids.exhausted:
                self.short_of_ids.add(out.switch)
                return None
            self.add(group := FailoverGroup(switch.group_ids.take(), out, far), cause)
        group.users += 1
        return group

    def add(self, group: FailoverGroup, cause: str) -> None:
        """Install a group, unless its switch holds it already. The caller must give it a user at once."""
        self.at.setdefault(group.out, {})[group.id] = group
        self._offered.setdefault((group.out, group.far), group)
        self._switches[group.out.switch].ensure(group.entry, cause)
        self.news.append(group)

    def release(self, group: FailoverGroup, cause: str) -> None:
        """Count one user fewer, and remove the group if that was the last."""
        group.users -= 1
        if not group.users:
            del self.at[group.out][group.id]
            if not self.at[group.out]:
                del self.at[group.out]
            if self._offered.get((group.out, group.far)) is group:
                del self._offered[group.out, group.far]
            self._switches[group.out.switch].remove_all([group.id], cause)
            self.news.append(group)
