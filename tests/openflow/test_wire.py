"""Our bytes against those of the framework's message classes, and back through its parser."""

import struct

import pytest
from os_ken.ofproto import ofproto_parser, ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from obsta_ryu.forwarding import pipeline, segment
from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK
from obsta_ryu.forwarding.pipeline import Channel, Trap
from obsta_ryu.forwarding.rules import (
    LOCAL,
    Barrier,
    Configure,
    Delete,
    Flow,
    Group,
    Meter,
    MeterKey,
    Output,
    PacketOut,
    PutFlow,
    PutGroup,
    PutMeter,
    ReadTables,
    ReadUsage,
)
from obsta_ryu.openflow import decode
from obsta_ryu.openflow.encode import encode

DATAPATH = ofproto_protocol.ProtocolDesc(of.OFP_VERSION)
CHANNEL = Channel("10.0.0.1", "239.1.2.3")
COPY = Output(7, 0x0EB57A000010, 0x0EB57B000005)
COPY_ACTIONS = [
    parser.OFPActionSetField(eth_dst="0e:b5:7a:00:00:10"),
    parser.OFPActionSetField(eth_src="0e:b5:7b:00:00:05"),
    parser.OFPActionOutput(7, of.OFPCML_NO_BUFFER),
]
METER, BAND = Meter(MeterKey(3), 4400, 2200), parser.OFPMeterBandDrop(4400, 2200)
METER_FLAGS = of.OFPMF_KBPS | of.OFPMF_BURST | of.OFPMF_STATS
OF_CHANNEL = {"eth_type": 0x800, "vlan_vid": 0, "ipv4_src": "10.0.0.1", "ipv4_dst": "239.1.2.3"}


def theirs(*messages):
    for xid, message in enumerate(messages, 9):
        message.set_xid(xid)
        message.serialize()
    return b"".join(bytes(message.buf) for message in messages)


def flow_mod(key, match, instructions=(), **more):
    flags = 0 if "command" in more else of.OFPFF_SEND_FLOW_REM
    return parser.OFPFlowMod(
        DATAPATH,
        COOKIE,
        COOKIE_MASK,
        key.table,
        priority=key.priority,
        flags=flags,
        out_port=of.OFPP_ANY,
        out_group=of.OFPG_ANY,
        match=parser.OFPMatch(**match),
        instructions=list(instructions),
        **more,
    )


def applying(actions):
    return [parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions)]


ROOT = Flow(pipeline.root_key(CHANNEL, 3), group=44, idle_timeout=210)
LEAF = Flow(pipeline.replica_key(1, CHANNEL, 5), (COPY, COPY))
ADMIT, BLOCK = pipeline.admit_flow(1, 4), pipeline.block_flows(1, Trap.DATA, 2)[-1]
CASES = [
    (
        PutFlow(ROOT),
        flow_mod(
            ROOT.key,
            {"in_port": 3, **OF_CHANNEL},
            applying([parser.OFPActionGroup(44)]),
            idle_timeout=210,
        ),
    ),
    (PutFlow(LEAF), flow_mod(LEAF.key, {"eth_src": "0e:b5:7b:00:00:05", **OF_CHANNEL}, applying(COPY_ACTIONS * 2))),
    (
        PutFlow(ADMIT),
        flow_mod(
            ADMIT.key,
            {"in_port": 4, "eth_dst": ("0e:b5:7a:00:00:00", "ff:ff:ff:00:00:00")},
            [parser.OFPInstructionGotoTable(1)],
        ),
    ),
    (
        Delete(BLOCK.key),
        flow_mod(
            BLOCK.key,
            {"in_port": 2, "eth_type": 0x800, "vlan_vid": 0, "ipv4_dst": ("232.0.0.0", "248.0.0.0")},
            command=of.OFPFC_DELETE_STRICT,
        ),
    ),
    (
        PutGroup(Group(44, (COPY,)), replace=True),
        parser.OFPGroupMod(DATAPATH, of.OFPGC_MODIFY, of.OFPGT_ALL, 44, [parser.OFPBucket(actions=COPY_ACTIONS)]),
    ),
    (Delete(44), parser.OFPGroupMod(DATAPATH, of.OFPGC_DELETE, of.OFPGT_ALL, 44)),
    (PutMeter(METER, replace=False), parser.OFPMeterMod(DATAPATH, of.OFPMC_ADD, METER_FLAGS, 3, [BAND])),
    (PutMeter(METER, replace=True), parser.OFPMeterMod(DATAPATH, of.OFPMC_MODIFY, METER_FLAGS, 3, [BAND])),
    (Delete(MeterKey(3)), parser.OFPMeterMod(DATAPATH, of.OFPMC_DELETE, 0, 3, [])),
    (Configure(), parser.OFPSetConfig(DATAPATH, of.OFPC_FRAG_NORMAL, of.OFPCML_NO_BUFFER)),
    (Barrier(), parser.OFPBarrierRequest(DATAPATH)),
    (
        PacketOut((7,), b"frame"),
        parser.OFPPacketOut(DATAPATH, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, COPY_ACTIONS[2:], b"frame"),
    ),
]


@pytest.mark.parametrize(("message", "expected"), CASES)
def test_same_bytes_as_the_framework(message, expected):
    assert encode(message, 9) == theirs(expected)


def test_reading_asks_for_our_flows_only():
    flows = parser.OFPFlowStatsRequest(DATAPATH, cookie=COOKIE, cookie_mask=COOKIE_MASK)
    assert encode(ReadTables(), 9) == theirs(flows, parser.OFPGroupDescStatsRequest(DATAPATH))
    assert encode(ReadTables(meters=True), 7).endswith(theirs(parser.OFPMeterConfigStatsRequest(DATAPATH)))
    match = parser.OFPMatch(in_port=2, eth_type=0x800, vlan_vid=0)
    roots = parser.OFPFlowStatsRequest(DATAPATH, table_id=0, cookie=COOKIE, cookie_mask=COOKIE_MASK, match=match)
    assert encode(ReadUsage(2, meters=True), 9) == theirs(roots, parser.OFPMeterStatsRequest(DATAPATH))


SEGMENT = [
    *segment.unicast_flows(1),
    *(segment.gate_flow(1, unicast, LOCAL, gate) for unicast in (False, True) for gate in segment.Gate),
    *(segment.flood_flow(1, unicast, [1, LOCAL]) for unicast in (False, True)),
    *segment.host_flows(1, 2, 0x020000_000001, "10.0.0.1", copy_all=True, copy_arp=True),
    *pipeline.block_flows(1, Trap.STRAY, 2),
    segment.link_flow(1, 3),
    segment.pim_flow(1, 2, heard=True),
    pipeline.router_flow(2, 3),
    ADMIT._replace(cookie=0x0B57A00000000001),
]


def read_back(wire):
    stats = ofproto_parser.msg(DATAPATH, *ofproto_parser.header(wire), wire)
    stats.packet_count = 0
    return decode.tables([stats], []).flows[0]


@pytest.mark.parametrize("flow", [*pipeline.fixed_flows(1), ROOT, LEAF, ADMIT, BLOCK, *SEGMENT])
def test_every_kind_of_flow_reads_back_equal(flow):
    assert read_back(encode(PutFlow(flow), 9)) == flow


@pytest.mark.parametrize(
    "match", [{"metadata": 5}, {"eth_type": 0x800}, {"eth_dst": ("02:00:00:00:00:01", "0f:00:00:00:00:0f")}]
)
def test_a_stale_flow_of_another_shape_can_still_be_deleted(match):
    stale = read_back(theirs(flow_mod(LEAF.key, match)))
    assert encode(Delete(stale.key), 9) == theirs(flow_mod(LEAF.key, match, command=of.OFPFC_DELETE_STRICT))


def test_an_overlong_message_is_an_error():
    with pytest.raises(struct.error):
        encode(PutGroup(Group(1, (COPY,) * 1100), replace=False), 9)
