"""Mininet networks on a private Open vSwitch, with a controller. These names are the API for scenarios."""

from obsta_ryu.datasets import load_topology
from obsta_ryu.datasets.switches import pick_nodes
from obsta_ryu.emulation import video
from obsta_ryu.emulation.api import DeployedTree, Emulation
from obsta_ryu.emulation.host import Host
from obsta_ryu.emulation.prompt import Prompt
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.script import run_script, script_parser
from obsta_ryu.emulation.traffic import Delivery, Receiver, Sender

__all__ = [
    "GROUP",
    "Delivery",
    "DeployedTree",
    "Emulation",
    "Host",
    "Prompt",
    "Receiver",
    "Sender",
    "load_topology",
    "pick_nodes",
    "run_script",
    "script_parser",
    "video",
]
