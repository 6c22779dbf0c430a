"""The flags of an emulation, under the names by which released scripts import them."""

from obsta_ryu.emulation.scenario import read_setup  # noqa: F401
from obsta_ryu.terminal.options import add_datapath, add_emulation  # noqa: F401
