#!/usr/bin/env python3
"""TataNld, a backbone in India, with a host on every switch, a controller and Mininet's prompt.

sudo .venv/bin/python mininet_scripts/tatanld.py [--controller 127.0.0.1:6653]
"""

from obsta_ryu.emulation import Emulation, Prompt, load_topology, run_script, script_parser


def tatanld(flags):
    # A networkx graph. Add or remove links here, or change their weights.
    graph = load_topology("TataNld", weights=flags.weights, seed=flags.seed)
    net = Emulation.from_flags(flags, graph, hosts=graph.nodes)
    net.start()
    delhi = net.host("Delhi")
    print(f"*** {delhi} at {delhi.address} is in Delhi: `stream Delhi` sends from there")
    Prompt(net)
    net.stop()


if __name__ == "__main__":
    run_script(tatanld, script_parser(__doc__), interactive=True)
