"""Many streams on one network: spreading, admission, priority, path length and order."""

from obsta_ryu.sharing.planner import Planner
from obsta_ryu.sharing.reservation import Arc, Parents, Reservation

__all__ = ["Arc", "Parents", "Planner", "Reservation"]
