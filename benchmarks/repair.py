"""Cut the busiest link under the stand-in switches, and read from their tables when each tree is whole again."""

import gc
import struct
import time
from collections import Counter
from functools import cache

import networkx as nx

from benchmarks.load_generator import FLOW_MOD, RECEIVER_PORT, SOURCE_PORT, flow_key, source_address
from obsta_ryu.forwarding.addresses import ID_MASK
from obsta_ryu.forwarding.pipeline import Channel, Layout, lane_key, replica_key, root_flow
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.openflow.encode import encode_match
from tests.model.switch import ETH_DST, ETH_SRC, GROUP, IN_PORT, SET_FIELD, read_actions, read_buckets, read_tlvs

RESOLUTION = 0.005  # seconds
QUIET = 1.5  # seconds without a change of a table, after which the controller is taken to have finished
CALM = 2.0  # seconds before the cut, in which this process does nothing but answer
APPLY_ACTIONS, GROUP_DELETE = 4, 2


@cache
def _encoded(key):
    match = encode_match(key.match)
    return struct.pack("!BH", key.table, key.priority) + match[: int.from_bytes(match[2:4], "big")]


@cache
def _flow_actions(body):
    length = int.from_bytes(body[42:44], "big")
    return read_actions(dict(read_tlvs(body[40 + length + -length % 8 :])).get(APPLY_ACTIONS, b"")[4:])


_buckets = cache(read_buckets)


class TableCopy:
    """The switches' tables as they were, to be brought up to date message by message."""

    def __init__(self, generator):
        self.generator = generator
        self.flows = {dpid: dict(switch.flows) for dpid, switch in generator.switches.items()}
        self.groups = {dpid: dict(switch.buckets) for dpid, switch in generator.switches.items()}

    def write(self, dpid, kind, body):
        if kind == FLOW_MOD:
            table, key, removed = self.flows[dpid], flow_key(body), body[17] != 0
        else:
            table, key, removed = self.groups[dpid], int.from_bytes(body[4:8], "big"), body[1] == GROUP_DELETE
        table[key] = None if removed else body

    def _outputs(self, dpid, actions, fields):
        for kind, field, value in actions:
            if kind == SET_FIELD:
                fields = fields | {field: int.from_bytes(value, "big") & ID_MASK}
            elif kind != GROUP:
                yield value, fields
            elif group := self.groups[dpid].get(value):
                for bucket in _buckets(group[8:]):
                    yield from self._outputs(dpid, bucket.actions, fields)

    def walk(self, group):
        """The switches whose receiver gets a packet of a group, once for each copy, and the ports that it leaves by."""
        source = self.generator.sources[group]
        channel, reached, crossed = Channel(source_address(source), group), [], []
        roots = [root_flow(Layout(vlans=v), channel, Port(source.dpid, SOURCE_PORT)).key for v in (True, False)]
        copies = [(source, SOURCE_PORT, roots, {})]
        for switch, in_port, keys, fields in copies:
            flow = next(filter(None, map(self.flows[switch.dpid].get, map(_encoded, keys))), None)
            for number, sent in self._outputs(switch.dpid, _flow_actions(flow) if flow else (), fields):
                port = None if number == in_port else in_port if number == IN_PORT else number
                if port == RECEIVER_PORT:
                    reached.append(switch.dpid)
                elif port in switch.peers:
                    crossed.append((switch, port))
                    replica = replica_key(1, channel, sent[ETH_SRC])
                    untagged = replica._replace(match=replica.match._replace(vlan_vid=0))  # as earlier commits have it
                    onward = [replica, untagged, lane_key(1, sent[ETH_DST])]
                    copies.append((*switch.peers[port], onward, sent))
        return sorted(reached), crossed

    def is_whole(self, group):
        return self.walk(group)[0] == sorted(switch.dpid for switch in self.generator.receivers[group])


def cut_busiest_link(generator, graph):
    """Cut the busiest redundant link. Returns the seconds until each broken tree was whole, and to the last edit."""
    tables, bridges = TableCopy(generator), set(map(frozenset, nx.bridges(graph)))
    uses, ends = Counter(), {}
    for group in generator.sources:
        generator.poll(0)  # or the controller would miss its echoes, and be busy checking the links
        for switch, port in tables.walk(group)[1]:
            if (link := frozenset((switch.dpid, switch.peers[port][0].dpid))) not in bridges:
                uses[link] += 1
                ends[link] = switch, port
    gc.collect()
    generator.run_for(CALM)
    tables = TableCopy(generator)
    generator.cut(*ends[max(uses, key=uses.get)])
    written = generator.written = []
    started = time.monotonic()
    generator.run_until(lambda: written and time.monotonic() > written[-1][0] + QUIET, "the repair did not end")
    generator.written = None
    broken, times = {group for group in generator.sources if not tables.is_whole(group)}, []
    for (moment, *change), (following, *_) in zip(written, [*written[1:], (time.monotonic(),)], strict=True):
        tables.write(*change)
        if broken and following // RESOLUTION > moment // RESOLUTION:
            mended = set(filter(tables.is_whole, broken))
            broken -= mended
            times += [moment - started] * len(mended)
    assert not broken
    assert all(map(tables.is_whole, generator.sources))
    additions = [moment for moment, _, kind, body in written if kind == FLOW_MOD and body[17] == 0]
    return times, additions[-1] - started
