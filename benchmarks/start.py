"""On Open vSwitch: how many packets a stream loses when it starts at full rate, before it has a tree.

sudo python -m benchmarks.start [--on UsSignal] [--rate 20000]... [--trials 30]
"""

import argparse
import random
import time

import networkx as nx

from obsta_ryu.datasets import default_source, load_topology
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.scenario import Setup, running
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.terminal.output import print_table

RECEIVERS = 3
SECONDS = 0.2  # of each stream


def start(controller, source, hosts, group, rate):
    """Start a stream, and return the most packets that any receiver lost."""
    receivers = [host.join(group) for host in hosts]
    wait_until(lambda: [len(g["members"]) for g in controller.api.get("groups", group=group)] == [len(hosts)], "joins")
    sender = source.send(group, rate=rate, count=round(rate * SECONDS), size=200)
    sender.wait()
    time.sleep(0.8)
    lost = max(len(receiver.delivery(sender).lost) for receiver in receivers)
    controller.network.traffic.clear()
    return lost


def measure(topology, rates, trials):
    graph = load_topology(topology)
    origin = default_source(graph)
    nodes = random.Random(0).sample(sorted(nx.node_connected_component(graph, origin) - {origin}), RECEIVERS)
    with running(Setup(graph, {}), [origin, *nodes]) as controller:
        wait_until(lambda: "compiled kernels" in controller.log(), "the kernels", 120)
        source, *hosts = controller.network.hosts_as_given()
        rows = []
        for number, rate in enumerate(rates):
            lost = [start(controller, source, hosts, f"239.3.{number}.{trial}", rate) for trial in range(trials)]
            rows.append([rate, trials, sum(map(bool, lost)), max(lost)])
        return rows


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--on", default="random:20,40")
    parser.add_argument("--rate", type=int, action="append", help="packets a second; may be repeated")
    parser.add_argument("--trials", type=int, default=30, choices=range(1, 256), metavar="N")
    arguments = parser.parse_args(argv)
    rows = isolated(lambda: measure(arguments.on, arguments.rate or [5000, 20_000, 50_000], arguments.trials))
    print_table(["packets a second", "starts", "with a loss", "most packets lost"], rows)


if __name__ == "__main__":
    main()
