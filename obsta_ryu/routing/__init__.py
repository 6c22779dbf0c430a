"""Online multicast trees on a weighted graph. Knows nothing of switches or files."""

from obsta_ryu.routing.algorithms import ALGORITHMS, make_router
from obsta_ryu.routing.costs import Costs
from obsta_ryu.routing.network import Network
from obsta_ryu.routing.parameters import Parameters
from obsta_ryu.routing.router import Router, Slot

__all__ = ["ALGORITHMS", "Costs", "Network", "Parameters", "Router", "Slot", "make_router"]
