"""Scripts import these from here."""

from obsta_ryu.emulation.scenario import read_setup
from obsta_ryu.terminal.options import add_datapath, add_emulation

__all__ = ["add_datapath", "add_emulation", "read_setup"]
