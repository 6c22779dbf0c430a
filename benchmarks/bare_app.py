"""The baseline: a Ryu app that computes nothing, and only exchanges as many messages for a change as ours does.

MESSAGES_PER_CHANGE gives their mean numbers by OpenFlow type, as JSON. Like ours, it sends ready-made bytes, writes to
each switch once for a batch, and waits for one round of barriers before it edits the root's flow.
"""

import json
import os
import random
import struct
from collections import Counter, defaultdict
from functools import cache
from socket import inet_ntoa

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.ofproto import ofproto_v1_3 as ofproto

from obsta_ryu.forwarding.pipeline import Channel, Layout, lane_key, root_flow
from obsta_ryu.forwarding.rules import Delete, Flow, Output, PacketOut, Port, PutFlow
from obsta_ryu.openflow.encode import encode

ADD, REMOVE = encode(PutFlow(Flow(lane_key(1, 16), (Output(3),))), 0), encode(Delete(lane_key(1, 16)), 0)
QUERY = encode(PacketOut((1,), bytes(50)), 0)


@cache
def commit(group):
    return encode(PutFlow(root_flow(Layout(), Channel("10.0.0.1", inet_ntoa(group)), Port(1, 1))), 0)


class BareApp(RyuApp):
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.means = Counter({int(kind): n for kind, n in json.loads(os.environ["MESSAGES_PER_CHANGE"]).items()})
        self.owed = Counter()
        self.switches = []
        self.unsent = defaultdict(bytes)
        self.xid = 0
        self.building = {}  # by xid: the group, and the number of barriers that it waits for

    def take(self, kind, least=0):
        count = max(int(self.owed[kind]), least)
        self.owed[kind] -= count
        return count

    def barrier(self, xid):
        return struct.pack("!BBHI", ofproto.OFP_VERSION, ofproto.OFPT_BARRIER_REQUEST, 8, xid)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event):
        self.switches.append(event.datapath)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def reported(self, event):
        self.owed.update(self.means)
        self.xid += 1
        builders = random.sample(self.switches, min(self.take(ofproto.OFPT_BARRIER_REQUEST, 2) - 1, len(self.switches)))
        removals = self.take(ofproto.OFPT_FLOW_REMOVED)
        others = self.take(ofproto.OFPT_FLOW_MOD) + self.take(ofproto.OFPT_GROUP_MOD) - 2 * removals - 1
        for message in [ADD + REMOVE] * removals + [ADD] * others + [QUERY] * self.take(ofproto.OFPT_PACKET_OUT):
            self.unsent[random.choice(builders)] += message
        for switch in builders:
            self.unsent[switch] += self.barrier(self.xid)
        self.building[self.xid] = [bytes(event.msg.data[-4:]), len(builders)]
        self.flush()

    @set_ev_cls([ofp_event.EventOFPBarrierReply, ofp_event.EventOFPFlowRemoved], MAIN_DISPATCHER)
    def answered(self, event):
        if change := self.building.get(event.msg.xid):
            change[1] -= 1
            if not change[1]:
                del self.building[event.msg.xid]
                self.unsent[event.msg.datapath] += commit(change[0]) + self.barrier(0)
        self.flush()

    def flush(self):
        while self.unsent and self.events.empty():
            switch, data = self.unsent.popitem()
            switch.send(data)
