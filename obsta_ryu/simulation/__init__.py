"""Run the algorithms on traces, without switches. Also the lower bound, and pictures."""

from obsta_ryu.simulation.run import Run, simulate
from obsta_ryu.simulation.streams import SharedRun, simulate_streams

__all__ = ["Run", "SharedRun", "simulate", "simulate_streams"]
