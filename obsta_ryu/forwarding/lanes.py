"""Share out the lanes, which carry the tunnels of all trees.

Any tunnel that agrees with a lane at every hop may use it, so a tunnel follows exactly the path that the algorithm
chose, shortest or not.
"""

from collections.abc import Mapping

from obsta_ryu.forwarding.addresses import DIRECT_LANE, IdPool
from obsta_ryu.forwarding.failover_groups import FailoverGroups
from obsta_ryu.forwarding.pipeline import lane_key
from obsta_ryu.forwarding.route import Tunnel
from obsta_ryu.forwarding.rules import Flow, Output, Port
from obsta_ryu.forwarding.shared_rules import FailoverGroup, Lane
from obsta_ryu.forwarding.switch import Switch

# Open vSwitch caches what it does with a lane's packets for up to 10 s, and corrects its cache only after it has
# answered the barrier. A rule that came back within that time could still drop packets after the commit.
HOLD_DOWN_TIME = 12.0  # seconds


class Lanes:
    """A set of lanes, and their flows on the switches. With `failover_groups`, each new hop is protected."""

    def __init__(
        self, switches: Mapping[int, Switch], table: int, ids: IdPool, failover_groups: FailoverGroups | None = None
    ) -> None:
        self._switches = switches
        self._table = table
        self._toward: dict[int, list[Lane]] = {}
        self._direct = Lane(DIRECT_LANE, lane_key(table, DIRECT_LANE))
        self._failover_groups = failover_groups
        self.ids = ids
        self.rules = 0  # how many flows the lanes have

    def find(self, tunnel: Tunnel, now: float) -> Lane | None:
        """Returns the lane that a tunnel can use with the fewest new flows. Of equals, the oldest."""
        if not tunnel.transit:
            return self._direct
        best, fewest = None, len(tunnel.transit) + 1
        for lane in self._toward.get(tunnel.far, ()):
            if not lane.offered:
                continue
            missing = 0
            for switch, port in tunnel.transit:
                next_hop = lane.next_hops.get(switch)
                if next_hop is None and not lane.adopted and lane.held_down_until.get(switch, now) <= now:
                    missing += 1
                elif next_hop != port:  # it leads another way, or may get no flow here
                    break
            else:
                if missing == 0:
                    return lane
                if missing < fewest:
                    best, fewest = lane, missing
        return best

    def acquire(self, tunnel: Tunnel, now: float, cause: str, lane: Lane | None = None) -> Lane:
        """Put a tunnel on the given lane, or else the best or a new one, and install the flows that it lacks."""
        lane = lane or self.find(tunnel, now) or self._open(self.ids.take(), tunnel.far)
        for hop in tunnel.transit:
            if hop.switch in lane.users:
                lane.users[hop.switch] += 1
            else:
                failover = self._failover_groups.acquire(hop, tunnel.far, cause) if self._failover_groups else None
                self._extend(lane, hop, failover, cause)
        return lane

    def adopt(self, lane_id: int, tunnel: Tunnel, failover_groups: Mapping[int, FailoverGroup], cause: str) -> Lane:
        """Put a tunnel on a lane that an earlier run has installed, with these fast-failover groups by switch."""
        if not tunnel.transit:
            return self._direct
        lane = next((each for each in self._toward.get(tunnel.far, ()) if each.id == lane_id), None)
        lane = lane or self._open(lane_id, tunnel.far)
        lane.adopted = True
        for hop in tunnel.transit:
            if hop.switch in lane.users:
                lane.users[hop.switch] += 1
                continue
            if failover_group := failover_groups.get(hop.switch):
                failover_group.users += 1
            elif self._failover_groups:
                lane.offered = False  # it has an unprotected hop
            self._extend(lane, hop, failover_group, cause)
        return lane

    def _open(self, lane_id: int, far: int) -> Lane:
        lane = Lane(lane_id, lane_key(self._table, lane_id))
        self._toward.setdefault(far, []).append(lane)
        return lane

    def _extend(self, lane: Lane, hop: Port, failover_group: FailoverGroup | None, cause: str) -> None:
        lane.next_hops[hop.switch], lane.users[hop.switch] = hop.number, 1
        self.rules += 1
        if failover_group:
            lane.failover_groups[hop.switch] = failover_group
        flow = Flow(lane.key, group=failover_group.id) if failover_group else Flow(lane.key, (Output(hop.number),))
        self._switches[hop.switch].ensure(flow, cause)

    def release(self, tunnel: Tunnel, lane: Lane, now: float, cause: str) -> None:
        """Take a tunnel off its lane, and remove the flows that no other tunnel uses."""
        for switch, _ in tunnel.transit:
            lane.users[switch] -= 1
            if not lane.users[switch]:
                del lane.users[switch], lane.next_hops[switch]
                lane.held_down_until[switch] = now + HOLD_DOWN_TIME
                self._switches[switch].remove(lane.key, cause)
                self.rules -= 1
                if self._failover_groups and switch in lane.failover_groups:
                    self._failover_groups.release(lane.failover_groups.pop(switch), cause)
        if tunnel.transit and not lane.users:
            self._toward[tunnel.far].remove(lane)
            self.ids.release(lane.id)
