"""On Open vSwitch: how long nobody can join when the controller ends, with a standby and without.

sudo python -m benchmarks.takeover [--on UsSignal] [--streams 100] [--trials 10] [--framework ryu]

One stream is fast, and goes to ten receivers. The others are slow, and go to three of those each. The leader is sent a
signal, and a further host joins the fast stream once the process has gone. The time is from the signal to that host's
first packet. A lone controller is started again at once, as a service would be, and the switches call it in their time.
"""

import argparse
import random
import signal
import time
from functools import partial

import networkx as nx

from benchmarks.spread import spread
from obsta_ryu.datasets import default_source, load_topology
from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import announce
from obsta_ryu.emulation.standby import ControllerPair
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.terminal.output import print_table

FAST, SLOW = 100, 1  # packets a second; the first is the resolution
RECEIVERS, SIZE, TRIAL_TIME = 10, 200, 120


def measure(arguments, standby):
    """For each signal: the seconds of each trial, and what the staying receivers got."""
    graph, choose = load_topology(arguments.on, weights="paper"), random.Random(0)
    origin = default_source(graph)
    nodes = sorted(nx.node_connected_component(graph, origin) - {origin})
    choose.shuffle(nodes)
    with EmulatedNetwork(graph, [origin, *nodes[: RECEIVERS + 1]]) as network:
        controller = (ControllerPair if standby else ControllerProcess)(network, {"algorithm": arguments.algorithm})
        controller.start(OBSTA_FRAMEWORK=arguments.framework)
        controller.wait_ready()
        source, visitor, *hosts = network.hosts_as_given()
        fast, *slow = (f"239.1.{number >> 8}.{number & 255}" for number in range(1, arguments.streams + 1))
        members = {fast: hosts} | {group: choose.sample(hosts, min(3, len(hosts))) for group in slow}
        receivers = {group: [host.join(group) for host in chosen] for group, chosen in members.items()}
        for group in members:
            announce(controller, source, group)
        for group, chosen in members.items():
            controller.wait_tree(source, group, chosen, cache=group == fast or group == slow[-1])
        results = {}
        for number in (signal.SIGKILL, signal.SIGTERM) if standby else (signal.SIGKILL,):
            rates = dict.fromkeys(slow, SLOW) | {fast: FAST}
            senders = {}
            for group, rate in rates.items():
                senders[group] = source.send(group, rate=rate, size=SIZE, count=rate * TRIAL_TIME * arguments.trials)
                time.sleep(1 / SLOW / len(rates))
            times = []
            for _ in range(arguments.trials):
                time.sleep(arguments.rest * choose.uniform(1, 1.3))
                times.append(end(controller, number, arguments.framework, partial(visitor.join, fast), senders[fast]))
                controller.wait_tree(source, fast, hosts)
            for sender in senders.values():
                sender.stop()
            time.sleep(0.5)
            results[number] = times, [each.delivery(senders[group]) for group in members for each in receivers[group]]
        return results


def end(controller, number, framework, join, sender):
    standby = isinstance(controller, ControllerPair)
    process, signalled = (controller.leader() if standby else controller).process, time.time()
    process.send_signal(number)
    process.wait()
    visit = join()
    if not standby:
        controller.launch(OBSTA_FRAMEWORK=framework)
    arrivals = wait_until(lambda: visit.arrivals(sender), "the join to be served", TRIAL_TIME)
    visit.leave()
    controller.wait_ready()
    if standby:
        controller.revive()
    return arrivals[0][1] - signalled


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--on", default="UsSignal")
    parser.add_argument("--streams", type=int, default=100)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--framework", choices=("ryu", "os-ken"), default="ryu")
    parser.add_argument("--algorithm", default="obsta")
    parser.add_argument("--rest", type=float, default=5, help="seconds before each trial, for the last start to end")
    parser.add_argument("--no-lone", action="store_true", help="leave out the lone controller")
    arguments, rows = parser.parse_args(argv), []
    for standby in (True,) if arguments.no_lone else (True, False):
        for number, (times, got) in isolated(partial(measure, arguments, standby)).items():
            lost = f"{sum(len(each.lost) for each in got)} of {sum(each.expected for each in got)}"
            kind = "with a standby" if standby else "alone"
            rows.append([kind, number.name, spread(times, 2), lost, sum(len(each.duplicated) for each in got)])
    print_table(["controller", "signal", "seconds to a join's first packet", "the others lose", "duplicates"], rows)


if __name__ == "__main__":
    main()
