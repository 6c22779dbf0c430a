"""Follow a stream through the switches' rules, to tell whom it may be reaching.

The graph that routing sees has only proven links. Packets also take bypasses, and links that we cannot vouch for.
"""

from typing import NamedTuple

from obsta_ryu.control.topology import Topology
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.pipeline import lane_key, replica_key
from obsta_ryu.forwarding.replicas import ROOT, InstalledTree
from obsta_ryu.forwarding.rules import IN_PORT, Flow, Group, Output, Port
from obsta_ryu.forwarding.snapshot import id_in, outputs_of


class Reach(NamedTuple):
    ports: set[Port]  # any other receiver of the tree is surely cut off
    unseen_paths: bool  # the packets may cross switches whose rules we do not know
    unseen_replicas: bool  # and may be copied there, to receivers that we do not know


class _Copy(NamedTuple):
    """A tunnel's frame, as a switch's rules send it."""

    switch: int
    entrance: int | None
    output: Output


def may_carry(port: Port, topology: Topology, fabric: Fabric) -> bool:
    """Whether a tunnel that leaves by this port may arrive."""
    ends = port, topology.peers.get(port, port)
    return port in topology.link_at or all(
        end in topology.unverified or not fabric.is_ready(end.switch) for end in ends
    )


def find_reach(tree: InstalledTree, topology: Topology, fabric: Fabric) -> Reach:
    return _Search(tree, topology, fabric).run()


class _Search:
    def __init__(self, tree: InstalledTree, topology: Topology, fabric: Fabric) -> None:
        self._tree = tree
        self._topology = topology
        self._fabric = fabric
        self._switch_of = {replica.id: dpid for dpid, replica in tree.replicas.items()}
        self._switch_of |= {retired.replica.id: retired.switch.dpid for retired in tree.superseded}
        self._switch_of |= tree.inherited.replicas if tree.inherited else {}
        self._ahead: list[_Copy] = []
        self._seen: set[_Copy] = set()
        self._ports: set[Port] = set()
        self._unseen_paths = self._unseen_replicas = False

    def run(self) -> Reach:
        tree = self._tree
        if root := tree.replicas.get(tree.route.ingress.switch):
            entries = self._fabric.switches[tree.route.ingress.switch].wanted
            outputs = outputs_of(flow, entries) if isinstance(flow := entries.get(root.key), Flow) else ()
            self._ahead += [_Copy(*tree.route.ingress, output) for output in outputs]
            self._follow_older(*tree.route.ingress, ROOT)
        while self._ahead:
            if (copy := self._ahead.pop()) not in self._seen:
                self._seen.add(copy)
                self._send(copy)
        if self._unseen_replicas:
            self._ports.update(tree.inherited.receivers if tree.inherited else ())
            self._ports.update(*[doubt.ports for doubt in tree.in_doubt.values()])
        return Reach(self._ports, self._unseen_paths, self._unseen_replicas)

    def _send(self, copy: _Copy) -> None:
        dpid, entrance, output = copy
        if output.eth_src == addresses.OWN:
            self._ports.add(Port(dpid, output.port))
        elif output.failover_group is not None:
            self._send_protected(copy, output.failover_group)
        elif (number := entrance if output.port == IN_PORT else output.port) is None:
            self._skip_to_replica(output)
        elif may_carry(port := Port(dpid, number), self._topology, self._fabric):
            if peer := self._topology.peers.get(port):
                self._arrive(peer.switch, peer.number, output)
            else:
                self._skip_to_replica(output)

    def _send_protected(self, copy: _Copy, group_id: int) -> None:
        switch, output = self._fabric.switches[copy.switch], copy.output
        if not isinstance(group := switch.wanted.get(group_id), Group):
            return
        if not switch.holds(group_id):  # it may have any earlier bypass
            self._skip_to_replica(output)
        for bucket in group.outputs:
            sent = Output(bucket.port, bucket.eth_dst or output.eth_dst, output.eth_src)
            self._ahead.append(copy._replace(output=sent))

    def _skip_to_replica(self, output: Output) -> None:
        """Go on at the far end of a tunnel that we cannot follow, and so assume that it gets through."""
        self._unseen_paths = True
        if (dpid := self._switch_of.get(id_in(output.eth_src))) in self._fabric.switches:
            self._arrive(dpid, None, output)
        else:
            self._unseen_replicas = True

    def _follow_older(self, dpid: int, entrance: int | None, replica_id: int) -> None:
        """Follow a replica's older versions too, if its switch was lost before it confirmed an edit."""
        if dpid in self._tree.in_doubt and not self._fabric.is_ready(dpid):
            for switch, replica, _ in self._tree.superseded:
                if (switch.dpid, replica.id) == (dpid, replica_id):
                    self._ahead += [_Copy(dpid, entrance, output) for output in replica.outputs]

    def _arrive(self, dpid: int, entrance: int | None, output: Output) -> None:
        table, entries = self._fabric.table, self._fabric.switches[dpid].wanted
        self._follow_older(dpid, entrance, id_in(output.eth_src))
        if isinstance(flow := entries.get(replica_key(table, self._tree.channel, id_in(output.eth_src))), Flow):
            self._ahead += [_Copy(dpid, entrance, onward) for onward in outputs_of(flow, entries)]
        elif isinstance(flow := entries.get(lane_key(table, id_in(output.eth_dst))), Flow):
            for onward in outputs_of(flow, entries):
                sent = output._replace(port=onward.port, failover_group=onward.failover_group)
                self._ahead.append(_Copy(dpid, entrance, sent))
