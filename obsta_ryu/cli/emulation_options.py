"""The flags of an emulation, under the names by which released scripts import them."""

from obsta_ryu.emulation.scenario import read_setup
from obsta_ryu.terminal.options import add_datapath, add_emulation

__all__ = ["add_datapath", "add_emulation", "read_setup"]
