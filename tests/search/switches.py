"""A seeded random walk on Open vSwitch, through overlapping faults, under numbered traffic.

    python -m tests.search.switches --seeds 0-9

A seed always takes the same steps, though the switches' timing differs from run to run.
"""

import argparse
import bisect
import contextlib
import functools
import math
import sys
import time
from pathlib import Path

import networkx as nx

from obsta_ryu.base.families import V4
from obsta_ryu.control.network.connections import FLOW_BACKOFF
from obsta_ryu.emulation.bfd import start_bfd
from obsta_ryu.emulation.bonds import wait_lacp
from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.host_ports import Wiring
from obsta_ryu.emulation.namespaces import isolated
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import IN_FLIGHT
from obsta_ryu.errors import InputError, ObstaError, UnavailableError
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.support import raw_socket, reload, set_up_tree, take_address
from tests.search.seeds import seeds_in
from tests.search.switches_obstacles import EVERYTHING, Obstacles
from tests.search.switches_oracle import RETURN_TIME, SINK, SLACK, Fault, Stream
from tests.search.switches_plan import ODDS, Plan
from tests.search.switches_rules import HostRules

STEPS = 40
RATE, FLOOD_RATE, SIZE = 50, 10, 200  # packets a second of a stream and of the link-local group, and their bytes
LINK_LOCAL = "224.0.0.251"
BFD_INTERVAL, PROBE_INTERVAL = 0.4, 0.5  # seconds
LACP_TIME = 3  # seconds in which LACP notices a silent member
AUDIT_TIME = 1  # seconds in which a controller mends a switch that says its rules are gone
RECOVERY_TIME = 5  # seconds for which a takeover may wait for a switch or a link
RESPONSE_TIME = 1  # seconds in which hosts answer a query
HANDOVER_TIME = 2.5  # seconds for which a source's port must be silent before another gets its stream
STORM = 5000  # frames between two looks at the counters; the streams make a few hundred a second
PATIENCE = 20  # seconds for a repair, and for each part of the last check


class Stopped(Exception):
    """The walk cannot go on."""


class Walk:
    """Takes a plan's steps on a network. Each kind of step is a method."""

    def __init__(self, plan, network):
        self._plan, self._network = plan, network
        self._faults, self._receivers, self._duplicates, self._findings = [], [], [], []
        self._excused, self._obstacles = [], Obstacles(network.links)
        self._undetected = set()  # cut links whose ports stay live
        self._began, self._carried = time.time(), None
        for link in {step.arguments[0] for step in plan.steps if step.kind == "silent_cut"}:
            self._mirror(self._cable(link))
        if "bfd" in plan.features:
            start_bfd(network, round(BFD_INTERVAL * 1000))
        self._controller = ControllerProcess(network, self._settings())
        self._controller.start()
        self._controller.wait_ready()
        self._impostor, self._first_group = network.host(plan.duplicate_at, 1), next(iter(plan.sources))
        take_address(self._impostor, self._source(self._first_group).address)
        for group in plan.sources:
            hosts = [self._host(node, group) for node, each in plan.members if each == group]
            receivers, _ = set_up_tree(self._controller, self._source(group), hosts, group)
            self._receivers += [(host.node, group, each) for host, each in zip(hosts, receivers, strict=True)]
        self._listeners = {node: network.host(node).join(LINK_LOCAL) for node in plan.graph if node != "s1"}
        self._tap, self._pim = network.tap(), raw_socket(network.host("s1"), V4.eth_type)
        network.cleanup.callback(self._pim.close)
        self._senders = {group: self._send(self._source(group), group, RATE) for group in plan.sources}
        self._flood = self._send(network.host("s1"), LINK_LOCAL, FLOOD_RATE)
        for _, group, receiver in self._receivers:
            receiver.wait_for(self._senders[group])

    def _settings(self):
        features, groups = self._plan.features, list(self._plan.sources)
        optional = {"stream_rates": "239.0.0.0/8=2", "keep_order": groups[1], "state": self._network.folder / "state"}
        return {
            "probe_interval": PROBE_INTERVAL,
            "query_response_interval": RESPONSE_TIME,
            "recovery_timeout": RECOVERY_TIME,
            **{name: name in features for name in ("fast_failover", "unicast", "vlans", "ipv6")},
            **{name: value for name, value in optional.items() if name in features},
        }

    def _source(self, group):
        return self._host(self._plan.sources[group], group)

    def _host(self, node, group):
        on_access_port = node == self._plan.access_at and group.startswith("vlan")
        return self._network.host(node, -1 if on_access_port else 0)

    def _send(self, host, group, rate):
        longest = 10 * len(self._plan.steps) + 300  # seconds
        return host.send(group, rate=rate, size=SIZE, count=rate * longest)

    def _say(self, text, moment=None):
        moment = moment or time.time()
        clock = time.strftime("%T", time.localtime(moment))
        print(f"{clock} {moment - self._began:6.2f}  {text}", flush=True)

    def run(self):
        """Returns the findings."""
        self._began, findings = time.time(), self._findings
        try:
            for number, step in enumerate([*self._plan.steps, *self._plan.mending], 1):
                self._say(f"{number if number <= len(self._plan.steps) else 'end'}: {step}")
                getattr(self, step.kind)(*step.arguments)
                self._send_pim()
                self._pause(step.pause)
            findings += [(time.time(), text) for text in self._check_mended()]
        except (Stopped, ObstaError) as error:
            time.sleep(IN_FLIGHT)
            status, last = self._controller.process.poll(), "\n".join(self.log().splitlines()[-40:])
            findings.append((time.time(), f"{error}\nThe controller's exit status is {status}, after:\n{last}"))
        self._controller.kill()
        ended = time.time()
        for sender in (*self._senders.values(), self._flood, *self._duplicates):
            sender.close()
        time.sleep(IN_FLIGHT / 2)
        self._network.ovs.stop()  # and any storm with it
        findings += self._judge_packets(ended)
        if "Traceback" in self.log():
            findings.append((ended, "the controller's log has a traceback"))
        for moment, text in sorted(self._excused):
            self._say(text, moment)
        for moment, text in sorted(findings):
            self._say(f"FINDING: {text}", moment)
        return [text for _, text in sorted(findings)]

    def log(self):
        return self._controller.log()

    def _send_pim(self):
        """A hello that says goodbye, and so makes no router port. With `unicast`, only PIM is flooded from any port."""
        self._pim.send(frames.pim_hello(self._network.host("s1").address, holdtime=0))

    def _pause(self, seconds):
        deadline = time.monotonic() + seconds
        wait_until(lambda: self._check_calm() or time.monotonic() > deadline, "a pause to end", interval=0.05)

    def _check_calm(self):
        """Stops the walk if frames circle."""
        now, carried = time.monotonic(), sum(count.packets for count in self._network.counters().values())
        then, before = self._carried or (now, carried)
        if now - then > 0.5 or not self._carried:
            self._carried = now, carried
        if carried - before > STORM * max(now - then, 1):
            raise Stopped(f"a storm: the switches sent {carried - before} frames in {now - then:.1f} s")

    # The verdict

    def _staying(self):
        return [(node, group, receiver) for node, group, receiver in self._receivers if receiver.left > time.time()]

    def _lasting(self, lacking):
        """What `lacking` still returns after PATIENCE."""
        deadline = time.monotonic() + PATIENCE
        while (found := lacking()) and time.monotonic() < deadline:
            self._pause(0.1)
        return found

    def _unserved(self):
        """The receivers that the whole links could lead to, and that get no packet within PATIENCE."""
        whole = nx.empty_graph(self._plan.graph)
        whole.add_edges_from((a.node, b.node) for a, b in set(self._network.links) - self._network.down)
        marks = {group: sender.sent + round(SLACK * RATE) for group, sender in self._senders.items()}
        return self._lasting(
            lambda: [
                f"{node} has waited {PATIENCE} s for {group}, with nothing in the controller's way"
                for node, group, receiver in self._staying()
                if nx.has_path(whole, self._plan.sources[group], node)
                and not any(number >= marks[group] for number, _ in receiver.arrivals(self._senders[group])[-1:])
            ]
        )

    def await_repair(self):
        self._findings += [(time.time(), text) for text in self._unserved()]
        for fault in self._faults:
            if not fault.cable:
                fault.mended = min(fault.mended, time.time() + RECOVERY_TIME)

    def _check_mended(self):
        """Yields what is still wrong when every fault has ended."""
        network, staying = self._network, self._staying()

        def unknown():
            seen = self._controller.api.get("topology")
            up = sum(link["up"] for link in seen["links"])
            if seen["ready"] and up == len(network.links):
                return []
            return [f"in the end the controller has {up} of {len(network.links)} links, and ready is {seen['ready']}"]

        yield from self._lasting(unknown)
        yield from self._unserved()
        trees = {
            (self._source(group), group): [self._host(node, group) for node, each, _ in staying if each == group]
            for group in self._senders
        }
        yield from self._lasting(lambda: HostRules(network).faults(trees))
        self._pause(1)
        first = self._flood.sent
        self._pause(0.5 + IN_FLIGHT)
        for node, listener in self._listeners.items():
            if lost := listener.delivery(self._flood, first, first + FLOOD_RATE // 2).lost:
                yield f"{node} lost {len(lost)} link-local packets in the end"

    def _judge_packets(self, ended):
        """Yields each finding's time and text."""
        for duplicate in self._duplicates:  # a stream that has lost its root is anybody's
            if duplicate.times and (forgot := self._root_forgot(duplicate)) < duplicate.times[-1]:
                start, end = max(forgot, duplicate.times[0]), duplicate.times[-1] + HANDOVER_TIME
                self._obstacles.begin("duplicate_source", self._first_group, start, end)
        sources = {**self._plan.sources, LINK_LOCAL: "s1"}
        streams = {
            group: Stream(group, sources[group], sender.times, self._tap.frames(sender), self._network.links)
            for group, sender in {**self._senders, LINK_LOCAL: self._flood}.items()
        }
        for stream in streams.values():
            yield from stream.circling()
        for node, listener in self._listeners.items():
            yield from streams[LINK_LOCAL].duplicates(node, listener.arrivals(self._flood))
        for node, group, receiver in self._receivers:
            stream, arrivals = streams[group], receiver.arrivals(self._senders[group])
            yield from stream.duplicates(node, arrivals)
            owed = bisect.bisect(stream.times, min(receiver.left, ended) - IN_FLIGHT)
            for began, text, fault in stream.outages(node, arrivals, owed, self._faults, self._obstacles):
                if fault:
                    self._excused.append((began, f"excused by {fault.title}: {text}"))
                else:
                    yield began, text
            for duplicate in self._duplicates:
                until = min(ended, self._root_forgot(duplicate))
                if taken := [at for _, at in receiver.arrivals(duplicate) if at < until]:
                    yield taken[0], f"{node} got {len(taken)} packets of {group} from the second port"

    def _root_forgot(self, duplicate):
        """From when nothing may say that a duplicate source came second, because the root had lost its rules."""
        root, began = self._plan.sources[self._first_group], min(duplicate.times, default=math.inf)
        losses = [each for each in self._faults if not each.cable and root in each.switches and each.mended >= began]
        return min((each.start for each in losses), default=math.inf)

    # Hosts

    def join(self, node, group):
        self._receivers.append((node, group, self._host(node, group).join(group)))

    def leave(self, node, group):
        [receiver for *viewer, receiver in self._receivers if viewer == [node, group]][-1].leave()

    def duplicate_source(self):
        self._duplicates.append(self._send(self._impostor, self._first_group, RATE))

    def stop_duplicate(self):
        self._duplicates[-1].stop()

    # The operator

    def _override(self, path, body):
        try:
            self._controller.api.request("PUT", path, body)
        except (InputError, UnavailableError) as error:  # such as for a link that this controller has never seen
            self._say(f"   refused: {error}")

    def weight(self, link, weight):
        self._override("links", {"a": link.a, "b": link.b, "weight": weight})

    def drain_link(self, link, drained=True):
        self._override("links", {"a": link.a, "b": link.b, "drained": drained})

    def drain_switch(self, node, drained=True):
        self._override("switches", {"switch": node, "drained": drained})

    undrain_link = functools.partialmethod(drain_link, drained=False)
    undrain_switch = functools.partialmethod(drain_switch, drained=False)

    # The control plane

    def kill(self):
        self._controller.check_running()
        self._obstacles.begin("takeover", EVERYTHING, time.time())
        self._controller.kill()

    def start(self):
        self._controller.start()
        self._obstacles.end("takeover", EVERYTHING, self._taken_over())

    def reload(self):
        self._obstacles.begin("takeover", EVERYTHING, time.time())
        self._say(f"   {reload(self._controller)}")
        self._obstacles.end("takeover", EVERYTHING, self._taken_over())

    def _taken_over(self):
        """By when a takeover that begins now has heard the hosts, or has given up waiting for what is missing."""
        now = time.time()
        missing = any(each.kind in ("disconnect", "silent_cut") for each in self._obstacles.during(now, now))
        return now + (RECOVERY_TIME if missing else RESPONSE_TIME)

    def disconnect(self, node):
        self._obstacles.begin("disconnect", node, time.time())
        self._network.set_control(node, connected=False)

    def reconnect(self, node):
        self._network.set_control(node, connected=True)
        self._obstacles.end("disconnect", node, time.time() + RESPONSE_TIME)

    def fill_table(self, node, free):
        self._obstacles.begin("fill_table", node, time.time())
        self._network.limit_table(node, free)

    def free_table(self, node):
        self._network.limit_table(node, None)
        self._obstacles.end("fill_table", node, time.time() + FLOW_BACKOFF)  # no switch says that it has room again

    # The data plane

    @contextlib.contextmanager
    def _fault(self, title, switches, cable=None, unnoticed=0):
        bypassed, start = self._bypassed(cable), time.time()
        yield
        self._faults.append(Fault(title, set(switches), cable, start, time.time(), unnoticed, bypassed))
        self._obstacles.begin("unnoticed", EVERYTHING, start, time.time() + unnoticed)
        if cable:
            self._obstacles.begin("silent_cut" if unnoticed else "link_down", cable, start)

    def _bypassed(self, cable):
        """The receivers that fast failover would serve without a cable, if the switches know of every dead one."""
        if not cable or "fast_failover" not in self._plan.features or self._undetected:
            return set()
        dead = {
            each.cable
            for each in self._faults
            if each.cable and not each.member and time.time() < each.mended + RETURN_TIME
        }
        if any(time.time() < each.done + each.unnoticed + SLACK for each in self._faults):
            return set()
        return HostRules(self._network).served_without(dead | {cable})

    def _cable(self, link):
        return self._network.links_between(link.a, link.b)[link.index]

    def link_down(self, link):
        with self._fault(f"link_down {link}", link[:2], self._cable(link)):
            self._network.set_link(link.a, link.b, up=False, index=link.index)

    def silent_cut(self, link):
        unnoticed = 4 * BFD_INTERVAL
        if "bfd" not in self._plan.features:
            unnoticed = 6 * PROBE_INTERVAL
            self._undetected.add(link)
        with self._fault(f"silent_cut {link}", link[:2], self._cable(link), unnoticed):
            self._network.set_link(link.a, link.b, up=False, index=link.index, silent=True)

    def _mirror(self, cable):
        """Lets the tap see the frames that are sent into a cable, even those that it loses.

        This must precede the traffic: an interface drops frames while it gets a queue.
        """
        sink = f"{SINK}{self._network.links.index(cable)}"
        commands = [f"ip link add {sink} up type veth peer name to{sink}", f"ip link set to{sink} up"]
        for end in cable:
            copy = f"u32 match u32 0 0 action mirred egress mirror dev to{sink}"
            commands += [f"tc qdisc add dev {end.interface} clsact", f"tc filter add dev {end.interface} egress {copy}"]
        for command in commands:
            self._network.run(*command.split())

    def mend(self, link):
        self._undetected.discard(link)
        self._network.set_link(link.a, link.b, up=True, index=link.index)
        [fault for fault in self._faults if fault.cable == self._cable(link)][-1].mended = time.time()
        for kind in ("link_down", "silent_cut"):
            self._obstacles.end(kind, self._cable(link), time.time() + RETURN_TIME)

    def fail_member(self, port, how):
        silent = how == "silently"
        host, start, unnoticed = self._network.host(self._plan.bond_at), time.time(), LACP_TIME * silent
        self._network.set_member(host, port, up=False, silent=silent)
        title, cable = f"fail_member {port} {how}", self._network.members[host.name][port]
        self._faults.append(Fault(title, {host.node}, cable, start, time.time(), unnoticed, member=True))
        self._obstacles.begin("member", host.node, start, time.time() + unnoticed)

    def restore_member(self, port):
        self._network.set_member(self._network.host(self._plan.bond_at), port, up=True)
        fault = [each for each in self._faults if each.member][-1]
        fault.mended = time.time()
        if fault.unnoticed and fault.mended > fault.done + fault.unnoticed:
            # LACP can take 30 s to try a member that it has given up, but it announces a new priority at once.
            priority = f"other_config:lacp-port-priority={len(self._faults)}"
            self._network.ovs.vsctl("set", "interface", fault.cable.a.interface, priority)
        wait_lacp(self._network.ovs, 4)  # or the other member could fail before this one is back

    def empty_switch(self, node):
        with self._fault(f"empty_switch {node}", [node], unnoticed=AUDIT_TIME):
            self._network.empty_switch(node)

    def restart_switches(self):
        with self._fault("restart_switches", self._plan.graph):
            self._network.restart_switches()
        if {"bfd", "fast_failover"} <= set(self._plan.features):  # fast-failover groups wait for the new BFD sessions
            for cable in self._network.links:
                self._obstacles.begin("bfd", cable, self._faults[-1].start, time.time() + RETURN_TIME)


def walk(seed, steps=STEPS, without=(), logs=None):
    """Prints the steps and the verdict, and returns the findings. The controller's log goes to the folder `logs`."""
    plan, began = Plan(seed, steps, without), time.monotonic()
    print(f"seed {seed}: links {' '.join(map(str, plan.links))}; features: {', '.join(plan.features) or 'none'}")
    for group, source in plan.sources.items():
        print(f"  {group} from {source} to {' '.join(node for node, each in plan.members if each == group)}")
    print(f"  the duplicate source is on {plan.duplicate_at}", flush=True)
    hosts, wiring = [*plan.graph, plan.duplicate_at], Wiring()
    if plan.bond_at:
        print(f"  the host on {plan.bond_at} is on a bond")
        wiring = wiring._replace(bonds=(plan.bond_at,))
    if plan.access_at:
        print(f"  VLAN 10 has an access port on {plan.access_at}")
        hosts.append(plan.access_at)
        wiring = wiring._replace(access_ports=((f"h{plan.access_at[1:]}_{hosts.count(plan.access_at)}", 10),))
    with EmulatedNetwork(plan.graph, hosts, wiring=wiring) as network:
        walker = Walk(plan, network)
        findings = walker.run()
        if logs:
            logs.mkdir(parents=True, exist_ok=True)
            (logs / f"seed-{seed}.log").write_text(walker.log())
    print(f"seed {seed}: {len(findings) or 'no'} findings, in {time.monotonic() - began:.0f} s\n", flush=True)
    return findings


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seeds_in, default="0-9", help="such as 7, or 0-9, or 1,4-6 (default: 0-9)")
    parser.add_argument("--steps", type=int, default=STEPS, help="for each seed (default: %(default)s)")
    parser.add_argument("--without", nargs="+", default=(), choices=ODDS, metavar="KIND", help="steps to leave out")
    parser.add_argument("--logs", type=Path, metavar="FOLDER", help="where to keep the controller's log of each seed")
    flags = parser.parse_args()
    one = functools.partial(walk, steps=flags.steps, without=flags.without, logs=flags.logs)
    failed = [seed for seed in flags.seeds if isolated(functools.partial(one, seed))]
    print(f"findings in {len(failed)} of {len(flags.seeds)} seeds: {failed}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
