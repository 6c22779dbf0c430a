"""The tunnel rules that all groups share.

A lane is a set of next hops toward one switch, under one MAC address. Any tunnel that agrees with it at every
hop may use it, so a tunnel follows exactly the path that the algorithm chose, shortest or not.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from obsta_ryu.forwarding.addresses import DIRECT_LANE, FIRST_LANE, ID_MASK, IdPool
from obsta_ryu.forwarding.pipeline import lane_key
from obsta_ryu.forwarding.route import Tunnel
from obsta_ryu.forwarding.rules import Flow, FlowKey, Output, Port
from obsta_ryu.forwarding.switch import Switch

# Open vSwitch caches what it does with a lane's packets for up to 10 s, and corrects its cache only after it has
# answered the barrier. A rule that came back within that time could still drop packets after the commit.
COOLING_TIME = 12.0  # seconds


@dataclass(slots=True, eq=False)
class Lane:
    id: int
    key: FlowKey
    next_hops: dict[int, int] = field(default_factory=dict)
    users: Counter[int] = field(default_factory=Counter)
    barred_until: dict[int, float] = field(default_factory=dict)  # the switches whose rule has been removed


class Lanes:
    def __init__(self, switches: Mapping[int, Switch], table: int, first_id: int) -> None:
        self._switches = switches
        self._table = table
        self._toward: dict[int, list[Lane]] = {}
        self._direct = Lane(DIRECT_LANE, lane_key(table, DIRECT_LANE))
        self.ids = IdPool(range(FIRST_LANE, ID_MASK + 1), first_id)

    def find(self, tunnel: Tunnel, now: float) -> Lane | None:
        """Of the lanes that agree with a tunnel, the first that lacks fewest of its hops."""
        if not tunnel.transit:
            return self._direct
        best, fewest = None, len(tunnel.transit) + 1
        for lane in self._toward.get(tunnel.far, ()):
            missing = 0
            for switch, port in tunnel.transit:
                next_hop = lane.next_hops.get(switch)
                if next_hop is None and lane.barred_until.get(switch, now) <= now:
                    missing += 1
                elif next_hop != port:  # another way, or barred
                    break
            else:
                if missing == 0:
                    return lane
                if missing < fewest:
                    best, fewest = lane, missing
        return best

    def unconfirmed_hops(self, tunnel: Tunnel, now: float) -> list[Port]:
        """The hops for which a switch has still to take or confirm a rule."""
        lane = self.find(tunnel, now)
        return [hop for hop in tunnel.transit if not (lane and self._switches[hop.switch].holds(lane.key))]

    def acquire(self, tunnel: Tunnel, now: float, cause: str) -> Lane:
        lane = self.find(tunnel, now)
        if lane is None:
            lane_id = self.ids.take()
            lane = Lane(lane_id, lane_key(self._table, lane_id))
            self._toward.setdefault(tunnel.far, []).append(lane)
        for switch, port in tunnel.transit:
            if switch not in lane.next_hops:
                lane.next_hops[switch] = port
                self._switches[switch].put(Flow(lane.key, (Output(port),)), cause)
            lane.users[switch] += 1
        return lane

    def release(self, tunnel: Tunnel, lane: Lane, now: float, cause: str) -> None:
        for switch, _ in tunnel.transit:
            lane.users[switch] -= 1
            if not lane.users[switch]:
                del lane.users[switch], lane.next_hops[switch]
                lane.barred_until[switch] = now + COOLING_TIME
                self._switches[switch].remove(lane.key, cause)
        if tunnel.transit and not lane.users:
            self._toward[tunnel.far].remove(lane)
            self.ids.release(lane.id)
