"""Runs of the algorithms on a trace, and what is made of them."""

from obsta_ryu.simulation.run import Run, simulate

__all__ = ["Run", "simulate"]
