"""On Open vSwitch: how long nobody can join when the controller ends, with a standby and without.

sudo python -m benchmarks.takeover [--on UsSignal] [--streams 100] [--trials 10] [--framework ryu] [--kill-etcd]

One stream is fast, and goes to ten receivers. The others are slow, and go to three of those each. The leader is sent a
signal, and a further host joins the fast stream once the process has gone. The time is from the signal to that host's
first packet. A lone controller is restarted at once, as a service would be, and the switches reconnect by themselves.
With --kill-etcd, etcd has three members, and its leader is killed at the same moment as ours.
"""

import argparse
import contextlib
import random
import signal
import subprocess
import time
from functools import partial

import requests

from benchmarks.emulated import host_nodes, join_streams
from benchmarks.spread import spread
from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.standby import ControllerPair
from obsta_ryu.machine import processes
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.terminal.output import print_table

FAST, SLOW = 100, 1  # packets a second; the first is the resolution
RECEIVERS, SIZE, TRIAL_TIME = 10, 200, 120


class EtcdTrio:
    """Three members of etcd, in an emulated network's namespace."""

    def __init__(self, network, election_timeout):
        self.urls = [f"http://127.0.0.1:{port}" for port in (2479, 2579, 2679)]
        self._network, self._election_timeout, self._running = network, election_timeout, {}
        network.cleanup.callback(lambda: [processes.end(each) for each in self._running.values()])

    def revive(self):
        """Start the members that have stopped, and return the leader's process once all know it."""
        peers = {url: url[:-2] + "80" for url in self.urls}
        for url in peers.keys() - {url for url, process in self._running.items() if process.poll() is None}:
            flags = {"name": url[-4:], "data-dir": self._network.folder / f"etcd-{url[-4:]}"}
            flags |= {"listen-client-urls": url, "advertise-client-urls": url}
            flags |= {"listen-peer-urls": peers[url], "initial-advertise-peer-urls": peers[url]}
            flags |= {"initial-cluster": ",".join(f"{each[-4:]}={peer}" for each, peer in peers.items())}
            flags |= {"election-timeout": self._election_timeout, "heartbeat-interval": self._election_timeout // 10}
            with self._network.namespace.entered():
                command = ["etcd", *(f"--{name}={value}" for name, value in flags.items())]
                self._running[url] = processes.spawn(command, stderr=subprocess.DEVNULL)
        return wait_until(self._leader, "etcd to elect its leader")

    def _leader(self):
        with self._network.namespace.entered(), requests.Session() as session, contextlib.suppress(OSError, KeyError):
            session.trust_env = False
            said = {url: session.post(f"{url}/v3/maintenance/status", json={}, timeout=1).json() for url in self.urls}
            leader, *others = {each["leader"] for each in said.values()}
            urls = {each["header"]["member_id"]: url for url, each in said.items()}
            return None if others else self._running[urls[leader]]
        return None


def measure(arguments, standby):
    """For each signal: the seconds of each trial, and what the staying receivers got."""
    graph, choose = load_topology(arguments.on, weights="paper"), random.Random(0)
    with EmulatedNetwork(graph, host_nodes(graph, RECEIVERS + 1, choose)) as network:
        settings, trio = {"algorithm": arguments.algorithm}, None
        if standby and arguments.kill_etcd:
            (trio := EtcdTrio(network, arguments.kill_etcd)).revive()
            settings["cluster"] = ",".join(trio.urls)
        controller = (ControllerPair if standby else ControllerProcess)(network, settings)
        controller.start(OBSTA_FRAMEWORK=arguments.framework)
        controller.wait_ready()
        source, visitor, *hosts = network.hosts_as_given()
        members, receivers = join_streams(controller, source, hosts, arguments.streams, choose)
        fast, *slow = members
        for group, chosen in members.items():
            controller.wait_tree(source, group, chosen, cache=group == fast or group == slow[-1])
        results = {}
        for number in (signal.SIGKILL, signal.SIGTERM) if standby and not trio else (signal.SIGKILL,):
            rates = dict.fromkeys(slow, SLOW) | {fast: FAST}
            senders = {}
            for group, rate in rates.items():
                senders[group] = source.send(group, rate=rate, size=SIZE, count=rate * TRIAL_TIME * arguments.trials)
                time.sleep(1 / SLOW / len(rates))
            times = []
            for _ in range(arguments.trials):
                member, join = trio and trio.revive(), partial(visitor.join, fast)
                time.sleep(arguments.rest * choose.uniform(1, 1.3))
                times.append(end(controller, number, arguments.framework, join, senders[fast], member))
                controller.wait_tree(source, fast, hosts)
            for sender in senders.values():
                sender.stop()
            time.sleep(0.5)
            results[number] = times, [each.delivery(senders[group]) for group in members for each in receivers[group]]
        return results


def end(controller, number, framework, join, sender, etcd_member):
    standby = isinstance(controller, ControllerPair)
    process, signalled = (controller.leader() if standby else controller).process, time.time()
    process.send_signal(number)
    if etcd_member:
        processes.end(etcd_member)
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
    help = "kill etcd's leader too; the number is etcd's election timeout (default: %(const)s)"
    parser.add_argument("--kill-etcd", type=int, nargs="?", const=1000, metavar="MS", help=help)
    arguments, rows = parser.parse_args(argv), []
    for standby in (True,) if arguments.no_lone else (True, False):
        for number, (times, got) in isolated(partial(measure, arguments, standby)).items():
            lost = f"{sum(len(each.lost) for each in got)} of {sum(each.expected for each in got)}"
            kind = "with a standby" if standby else "alone"
            rows.append([kind, number.name, spread(times, 2), lost, sum(len(each.duplicated) for each in got)])
    print_table(["controller", "signal", "seconds to a join's first packet", "the others lose", "duplicates"], rows)


if __name__ == "__main__":
    main()
