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
        self._peers = {(near.node, near.port): far.node for link in network.links for near, far in (link, link[::-1])}
        for node, flows in network.each_switch(network.flows).items():
            for flow in flows:
                if flow.priority in OF_STREAMS and flow.match.get("dl_dst") not in ECHOES:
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
        used, found = set(), []
        for key, ingress, group in self._roots:
            hosts = wanted.pop((ingress, group), None)
            if hosts is not None:
                reached = set(self._follow(key, None, None, used, found))
                if reached != (members := {(host.node, host.port) for host in hosts}):
                    found.append(f"the rules of {group} lead to {sorted(reached)}, and not to {sorted(members)}")
            elif self.entries[key] == "drop":
                used.add(key)
        found += [f"{group} has no root flow on {node}" for (node, _), group in wanted]
        return found + [f"stale on {' '.join(key)}: {self.entries[key]}" for key in sorted(self.entries.keys() - used)]

    def _follow(self, key, lane, replica, used, found, before=()):
        """Yields the host ports that an entry leads to, by the bypasses too."""
        node, kind, _ = key
        if key not in self.entries or (key, lane, replica) in before:
            found.append(f"{'a loop through' if key in self.entries else 'missing on'} {' '.join(map(str, key))}")
            return
        used.add(key)
        before = (*before, (key, lane, replica))
        for actions in self.entries[key] if kind == "group" else [self.entries[key]]:
            macs = {"eth_dst": lane, "eth_src": replica}
            for verb, value, field in re.findall(r"(set_field|output|group|meter):([\w:]+)(?:->(\w+))?", actions):
                if verb == "set_field":
                    macs[field] = value
                    continue
                if verb != "output":
                    onward = node, verb, value
                elif (far := self._peers.get((node, int(value)))) is None:
                    yield node, int(value)
                    continue
                elif (onward := (far, "replica", macs["eth_src"])) not in self.entries:
                    onward = far, "lane", macs["eth_dst"]
                yield from self._follow(onward, macs["eth_dst"], macs["eth_src"], used, found, before)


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
