#!/usr/bin/env python3
"""UsSignal, a regional network in the American Midwest, with a controller and Mininet's prompt.

sudo .venv/bin/python mininet_scripts/ussignal.py [--controller 127.0.0.1:6653]
"""

import networkx as nx

from obsta_ryu.emulation import Emulation, Prompt, load_topology, run_script, script_parser


def ussignal(flags):
    graph = load_topology("UsSignal", weights=flags.weights, seed=flags.seed)
    # One host on every switch. Name fewer switches for a faster network, or one twice for two hosts.
    hosts = list(graph.nodes)
    with Emulation.from_flags(flags, graph, hosts) as net:
        for node in nx.isolates(graph):
            print(f"*** no stream can reach {net.host(node)}: its switch has no links")
        Prompt(net)


if __name__ == "__main__":
    run_script(ussignal, script_parser(__doc__), interactive=True)
