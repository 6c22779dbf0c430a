"""Runs of the algorithms on a trace, and what is made of them."""

from obsta_ryu.simulation.run import Run, simulate
from obsta_ryu.simulation.streams import SharedRun, simulate_streams

__all__ = ["Run", "SharedRun", "simulate", "simulate_streams"]
