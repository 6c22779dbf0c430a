"""Many streams on one network: spreading, admission, priority, path length and order."""

from obsta_ryu.sharing.claim import Arc, Claim, Parents
from obsta_ryu.sharing.planner import Planner

__all__ = ["Arc", "Claim", "Parents", "Planner"]
