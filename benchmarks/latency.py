"""On Open vSwitch: the time from a join to the first packet, and the outage when a tree's link goes down.

sudo python -m benchmarks.latency [--join-on TataNld] [--fail-on TataNld] [--trials 40]
"""

import argparse
import random
import time
from itertools import cycle, islice
from statistics import median

from benchmarks.emulated import host_nodes, redundant_links
from obsta_ryu.control.settings import Settings
from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.scenario import GROUP, Setup, announce, running
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.terminal.output import print_table

RATE = 500  # packets a second, and so the resolution
STAYING = 10


def with_stream(topology, algorithm, measure, trials):
    graph, choose = load_topology(topology, weights="paper"), random.Random(0)
    with running(Setup(graph, {"algorithm": algorithm}), host_nodes(graph, STAYING + trials, choose)) as controller:
        if algorithm.startswith("obsta"):
            wait_until(lambda: "compiled kernels" in controller.log(), "the kernels", 120)
        source, *hosts = controller.network.hosts_as_given()
        count = min(STAYING, len(hosts) // 2)
        staying = {host: host.join(GROUP) for host in hosts[:count]}
        announce(controller, source, GROUP)
        controller.wait_tree(source, GROUP, staying)
        return [measure(controller, source, staying, host, choose) for host in islice(cycle(hosts[count:]), trials)]


def join(controller, source, staying, newcomer, choose):
    sender = source.send(GROUP, rate=RATE)
    time.sleep(choose.uniform(0.1, 0.3))
    receiver = newcomer.join(GROUP)
    receiver.wait_for(sender)
    receiver.leave()
    sender.stop()
    controller.wait_tree(source, GROUP, staying, cache=False)
    return receiver.arrivals(sender)[0][1] - receiver.joined


def outage(controller, source, staying, newcomer, choose):
    """The longest gap at any receiver, when a link of the tree that has a way around it goes down."""
    network = controller.network
    tree = controller.wait_tree(source, GROUP, staying, cache=False)
    link = choose.choice(redundant_links(network, tree))
    sender = source.send(GROUP, rate=RATE)
    time.sleep(choose.uniform(0.1, 0.3))
    network.set_link(*link, up=False)
    time.sleep(0.3)
    for receiver in staying.values():
        receiver.wait_for(sender)
    sender.stop()
    network.set_link(*link, up=True)
    controller.wait_ready()
    return max(receiver.delivery(sender).longest_gap for receiver in staying.values())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--join-on", default="TataNld")
    parser.add_argument("--fail-on", default="TataNld")
    parser.add_argument("--algorithm", default=Settings().algorithm)
    parser.add_argument("--trials", type=int, default=40)
    arguments, rows = parser.parse_args(argv), []
    for measure, topology in ((join, arguments.join_on), (outage, arguments.fail_on)):
        times = isolated(lambda m=measure, t=topology: with_stream(t, arguments.algorithm, m, arguments.trials))
        rows.append([measure.__name__, topology, *(1000 * pick(times) for pick in (min, median, max))])
    print_table(["ms", "on", "least", "median", "most"], rows)


if __name__ == "__main__":
    main()
