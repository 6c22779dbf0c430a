"""Topologies and traces: from files, by name, or generated."""

from obsta_ryu.datasets.geography import positions
from obsta_ryu.datasets.nodes import default_source, find_node
from obsta_ryu.datasets.streams import Programme, generate_streams, load_streams
from obsta_ryu.datasets.switches import datapath_ids
from obsta_ryu.datasets.topologies import load_topology
from obsta_ryu.datasets.trace import Trace
from obsta_ryu.datasets.trace_files import load_trace
from obsta_ryu.datasets.trace_generators import generate_trace

__all__ = [
    "Programme",
    "Trace",
    "datapath_ids",
    "default_source",
    "find_node",
    "generate_streams",
    "generate_trace",
    "load_streams",
    "load_topology",
    "load_trace",
    "positions",
]
