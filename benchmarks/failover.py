"""On Open vSwitch, with fast failover and the controller stopped: the outage when a link of a tree fails.

sudo python -m benchmarks.failover [--on UsSignal] [--silent-on random:8,12] [--streams 100] [--trials 30]

One stream is fast, and goes to ten receivers. Its longest gap at any of them is the outage. The other streams are slow,
and go from the same source to three of those receivers each. The links of the fast stream's tree that have a way round
fail in turn: by losing their carrier, or silently and with BFD.
"""

import argparse
import random
import time
from functools import partial
from itertools import chain, cycle, islice

from benchmarks.apart import SwitchesApart
from benchmarks.emulated import host_nodes, join_streams, redundant_links
from benchmarks.spread import spread
from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.bfd import start_bfd
from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.terminal.output import print_table

FAST, SLOW = 500, 2  # packets a second; the first is the resolution
RECEIVERS, BFD_MS, SIZE = 10, 20, 200


def measure(topology, kind, silent, streams, trials):
    graph, choose = load_topology(topology, weights="paper"), random.Random(0)
    with kind(graph, host_nodes(graph, RECEIVERS, choose)) as network:
        if silent:
            start_bfd(network, BFD_MS)
        controller = ControllerProcess(network, {"fast_failover": "true"})
        controller.start()
        controller.wait_ready()
        source, *hosts = network.hosts_as_given()
        members, receivers = join_streams(controller, source, hosts, streams, choose)
        fast, *slow = members
        trees = {group: controller.wait_tree(source, group, chosen, cache=False) for group, chosen in members.items()}
        time.sleep(3)  # until the replaced rules have gone
        entries = controller.api.get("topology")["failover"]
        controller.kill()
        links = redundant_links(network, trees[fast])
        choose.shuffle(links)
        background = {}
        for group in slow:
            background[group] = source.send(group, rate=SLOW, size=SIZE, count=SLOW * 5 * (trials + 10))
            time.sleep(1 / SLOW / len(slow))
        time.sleep(1)
        cuts = [fail(network, link, silent, source, fast, receivers[fast]) for link in islice(cycle(links), trials)]
        for sender in background.values():
            sender.stop()
        time.sleep(0.5)
        others = [each.delivery(sender) for group, sender in background.items() for each in receivers[group]]
        return cuts, entries, others


def fail(network, link, silent, source, group, receivers):
    sender = source.send(group, rate=FAST, size=SIZE)
    time.sleep(random.uniform(0.3, 0.4))
    network.set_link(*link, up=False, silent=silent)
    time.sleep(0.6)
    sender.stop()
    for receiver in receivers:
        receiver.wait_for(sender)  # with the link still down
    network.set_link(*link, up=True)
    time.sleep(2.5 if silent else 0.5)  # a BFD session that is down sends once a second
    return [receiver.delivery(sender) for receiver in receivers]


def figures(cuts, entries, others):
    return [
        spread([1000 * max(each.longest_gap for each in cut) for cut in cuts], 0),
        spread([1000 * max(len(each.lost) for each in cut) / FAST for cut in cuts], 0),
        f"{sum(len(each.lost) for each in others)} of {sum(each.expected for each in others)}",
        sum(len(each.duplicated) for each in chain(others, *cuts)),
        entries["groups"],
        entries["flows"],
    ]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--on", default="UsSignal")
    parser.add_argument("--silent-on", default="random:8,12")
    parser.add_argument("--streams", type=int, default=100)
    parser.add_argument("--trials", type=int, default=30)
    arguments, rows = parser.parse_args(argv), []
    for case, *how in (
        ("carrier, a daemon for each switch", arguments.on, SwitchesApart, False),
        ("carrier, one daemon for all", arguments.on, EmulatedNetwork, False),
        ("silent, one daemon for all", arguments.silent_on, EmulatedNetwork, True),
    ):
        for streams in (1, arguments.streams):
            rows.append([case, streams, *figures(*isolated(partial(measure, *how, streams, arguments.trials)))])
    heads = "ms of longest gap", "ms of lost packets", "the others lose", "duplicates", "failover groups"
    print_table(["cut", "streams", *heads, "bypass flows"], rows)


if __name__ == "__main__":
    main()
