"""Ask for reports where a member may have moved. A host that moves does not report by itself."""

import math
from collections import deque

from obsta_ryu.base.groups import Subnet, is_link_local, parts_of
from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.forwarding.addresses import mac_bytes
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.forwarding.segment import VlanMac
from obsta_ryu.membership import Membership
from obsta_ryu.membership.protocol import QUICK_RESPONSE

REPEAT_TIME = 1.0  # seconds from a query to the second, in case the first or its answer is lost
FAILOVER_TIME = 0.2  # seconds in which a host notices that its port is down, and turns to its backup
SEARCHES = 2  # after a port has gone down
BATCH, BATCH_TIME = 25, 0.05  # so many ports are asked at once, and then so many seconds pass
PORTS_PER_SECOND = 100  # on average, however often ports go down


class Moves(Feature):
    """Queries a host that turns up, the port that it has left, and all ports when one with members goes down.

    It also queries a neighbour whose spanning tree has changed. These last two need no `unicast`, and are what RFC 4541
    asks of a snooping switch.
    """

    def __init__(self, context: Context, membership: Membership[Port]) -> None:
        super().__init__(context)
        self._membership = membership
        self._repeats: TimerQueue[tuple[Port, Subnet]] = TimerQueue()
        self._bpdus: dict[Port, tuple[int, float]] = {}  # the news in each port's last, and when to heed the next
        self._searches: dict[Subnet, int] = {}  # how often each is yet to be searched
        self._unasked: deque[tuple[Port, Subnet]] = deque()  # in the present search
        self._next_search = math.inf
        self._rested_at = self._next_batch = 0.0  # no search starts before the first

    def host_arrived(self, port: Port, host: VlanMac) -> None:
        for subnet in self._settings.igmp.subnets(host.vlan):
            self._membership.solicit(port, subnet, self._fabric.now, QUICK_RESPONSE, mac_bytes(host.mac))

    def host_moved_away(self, port: Port, vlan: int) -> None:
        """End the port's memberships, but for those of the hosts that stay and answer."""
        now = self._fabric.now
        for subnet in self._settings.igmp.subnets(vlan):
            self._membership.lower_timers(
                port, subnet, now, now + REPEAT_TIME + self._settings.igmp.longest_answer_time
            )
            self._membership.solicit(port, subnet, now, self._settings.igmp.query_response_interval)
            self._repeats.set((port, subnet), now + REPEAT_TIME)

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.trap is not Trap.BPDU:
            return
        port, now, news = arrival.port, self._fabric.now, frames.bpdu_news(arrival.frame)
        before, quiet_until = self._bpdus.get(port, (0, 0.0))
        if news & ~before and now >= quiet_until:
            quiet_until = now + REPEAT_TIME
            for subnet in (subnet for vlan in self._topology.vlans for subnet in self._settings.igmp.subnets(vlan)):
                self._membership.solicit(port, subnet, now, QUICK_RESPONSE)
                self._repeats.set((port, subnet), now + REPEAT_TIME)
        self._bpdus[port] = news, quiet_until

    def port_changed(self, change: PortChange) -> None:
        self._bpdus.pop(change.port, None)
        if change.before is PortKind.HOST and change.after is PortKind.DOWN:
            groups = [group for group in self._membership.groups_at(change.port) if not is_link_local(group)]
            if groups:
                self._next_search = min(self._next_search, max(self._rested_at, self._fabric.now + FAILOVER_TIME))
            self._searches |= {parts_of(group).subnet: SEARCHES for group in groups}

    @property
    def next_deadline(self) -> float:
        return min(self._next_batch if self._unasked else self._next_search, self._repeats.next_deadline)

    def advance(self) -> None:
        now = self._fabric.now
        while repeat := self._repeats.pop_due(now):
            self._membership.solicit(*repeat, now, self._settings.igmp.query_response_interval)
        if not self._unasked and now >= self._next_search:
            self._start_search()
        if self._unasked and now >= self._next_batch:
            self._next_batch = now + BATCH_TIME
            for _ in range(min(BATCH, len(self._unasked))):
                self._membership.solicit(*self._unasked.popleft(), now, QUICK_RESPONSE)

    def _start_search(self) -> None:
        ports = sorted(self._topology.all_host_ports)
        self._unasked.extend((port, subnet) for port in ports for subnet in self._searches)
        self._searches = {subnet: left - 1 for subnet, left in self._searches.items() if left > 1}
        self._rested_at = self._fabric.now + len(self._unasked) / PORTS_PER_SECOND
        self._next_search = max(self._rested_at, self._fabric.now + REPEAT_TIME) if self._searches else math.inf
