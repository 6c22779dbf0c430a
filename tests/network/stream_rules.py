"""The rules that Open vSwitch holds for streams, read without the controller's help."""

import contextlib
import re
from collections import Counter

from obsta_ryu.errors import ObstaError
from obsta_ryu.forwarding.addresses import ECHO, ECHO_REPLY, mac_text
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.machine.processes import wait_until
from tests.network.support import group_of

OF_STREAMS = (Priority.ROOT, Priority.REPLICA, Priority.LANE)
ECHOES = (mac_text(ECHO), mac_text(ECHO_REPLY))


class StreamRules:
    """`entries` has each root flow, replica, lane rule, group entry and meter, by its switch, its kind and its name."""

    def __init__(self, network):
        self.entries, self._roots = {}, []
        self.peers = {(a.node, a.port): (b.node, b.port) for link in network.links for a, b in (link, link[::-1])}
        self.admitting = set()  # the ports that let tunnels in
        for node, flows in network.each_switch(network.flows).items():
            for flow in flows:
                if flow.priority == Priority.ADMIT_TUNNEL:
                    self.admitting.add((node, int(flow.match["in_port"])))
                elif flow.priority in OF_STREAMS and flow.match.get("dl_dst") not in ECHOES:
                    name = flow.match.get("dl_src") or flow.match.get("dl_dst") or str(flow.match)
                    self.entries[key := (node, Priority(flow.priority).name.lower(), name)] = flow.actions
                    if flow.priority == Priority.ROOT:
                        self._roots.append((key, (node, int(flow.match["in_port"])), group_of(flow)))
        for node, groups in network.each_switch(network.groups).items():
            self.entries |= {(node, "group", str(group.id)): group.buckets for group in groups}
        for node, meters in network.each_switch(network.meters).items():
            self.entries |= {(node, "meter", str(number)): bands for number, bands in meters.items()}

    def faults(self, trees):
        """How the rules differ from what these trees need. `trees` has the receiving hosts by (source, group).

        A further root flow that only drops is no fault: a duplicate source's stays until it times out.
        """
        wanted = {((source.node, source.port), group): hosts for (source, group), hosts in trees.items()}
        trace, found = Trace(self), []
        for key, ingress, group in self._roots:
            if (hosts := wanted.pop((ingress, group), None)) is not None:
                reached = set(trace.follow(key))
                if reached != (members := {(host.node, host.port) for host in hosts}):
                    found.append(f"the rules of {group} lead to {sorted(reached)}, and not to {sorted(members)}")
            elif self.entries[key] == "drop":
                trace.used.add(key)
        found += [f"{group} has no root flow on {node}" for (node, _), group in wanted]
        stale = sorted(self.entries.keys() - trace.used)
        return found + trace.faults + [f"stale on {' '.join(key)}: {self.entries[key]}" for key in stale]

    def served_without(self, cables):
        """The (switch, group) of each receiver that the rules serve once the switches know these cables to be dead."""
        trace = Trace(self, {(end.node, end.port) for cable in cables for end in cable})
        return {(node, group) for key, _, group in self._roots for node, _ in trace.follow(key)}


class Trace:
    """Follows packets through the rules. Without `dead` ports, they take every bucket of a fast-failover group."""

    def __init__(self, rules, dead=()):
        self._rules, self._dead = rules, dead
        self.used, self.faults = set(), []

    def follow(self, key, lane=None, replica=None, before=()):
        """Yields the host ports that an entry leads to."""
        node, entries = key[0], self._rules.entries
        if key not in entries or (key, lane, replica) in before:
            self.faults.append(f"{'a loop through' if key in entries else 'missing on'} {' '.join(map(str, key))}")
            return
        self.used.add(key)
        before = (*before, (key, lane, replica))
        for actions in self._action_lists(key):
            macs = {"eth_dst": lane, "eth_src": replica}
            for verb, value, field in re.findall(r"(set_field|output|group|meter):([\w:]+)(?:->(\w+))?", actions):
                if verb == "set_field":
                    macs[field] = value
                elif verb != "output":
                    yield from self.follow((node, verb, value), macs["eth_dst"], macs["eth_src"], before)
                elif (far := self._rules.peers.get((node, int(value)))) is None:
                    yield node, int(value)
                elif far in self._rules.admitting and far not in self._dead:
                    onward = far[0], "replica", macs["eth_src"]
                    onward = onward if onward in entries else (far[0], "lane", macs["eth_dst"])
                    yield from self.follow(onward, macs["eth_dst"], macs["eth_src"], before)

    def _action_lists(self, key):
        (node, kind, _), entry = key, self._rules.entries[key]
        if kind != "group":
            return [entry]
        watched = [(int(port), bucket) for bucket in entry for port in re.findall(r"watch_port:(\d+)", bucket)]
        if not (watched and self._dead):
            return entry
        return [bucket for port, bucket in watched if (node, port) not in self._dead][:1]


def lasting_faults(network, trees, timeout=20):
    """What `StreamRules.faults` still finds after this long."""
    with contextlib.suppress(ObstaError):
        wait_until(lambda: not StreamRules(network).faults(trees), "the rules", timeout, 0.2)
        return []
    return StreamRules(network).faults(trees)


def wait_only_trees(network, trees):
    """Until the switches hold what these trees need, and no other rule of a stream."""
    faults = lasting_faults(network, trees)
    assert not faults, faults


@contextlib.contextmanager
def counting_changes(network):
    """Counts, by kind, the messages that add, replace or remove a rule of a stream, from the switches' own log."""
    network.ovs.appctl("vlog/disable-rate-limit", "vconn")
    network.ovs.appctl("vlog/set", "vconn:console:dbg")
    start, changes = len(network.ovs.log()), Counter()
    yield changes
    network.ovs.appctl("vlog/set", "vconn:console:info")
    received = re.findall(r"\|tcp:.*: received: OFPT_(\w+)(.*)", network.ovs.log()[start:])
    assert any(kind == "BARRIER_REQUEST" for kind, _ in received), "the log does not show the controller's messages"
    for kind, text in received:
        if kind in ("GROUP_MOD", "METER_MOD"):
            changes[kind.removesuffix("_MOD").lower()] += 1
        elif kind == "FLOW_MOD" and not any(echo in text.partition("actions=")[0] for echo in ECHOES):
            changes.update(each.name.lower() for each in OF_STREAMS if f"priority={each:d}" in text)
