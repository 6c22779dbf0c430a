"""Traffic engineering for many streams: load balancing, admission control, preemption, and limits on paths."""

from obsta_ryu.sharing.planner import Planner
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation

__all__ = ["Arc", "Parents", "Planner", "Reservation"]
