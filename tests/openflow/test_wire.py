"""Our bytes against those of the framework's message classes, and back through our decoder."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.groups import Subnet
from obsta_ryu.forwarding import pipeline, segment, tags
from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK
from obsta_ryu.forwarding.pipeline import Channel, Layout, Trap
from obsta_ryu.forwarding.rules import (
    LOCAL,
    PROTECTED,
    Barrier,
    Configure,
    Delete,
    Flow,
    Group,
    Meter,
    MeterKey,
    Output,
    PacketOut,
    Port,
    PutFlow,
    PutGroup,
    PutMeter,
    ReadTables,
    ReadUsage,
)
from obsta_ryu.openflow import tables
from obsta_ryu.openflow.encode import encode
from tests.model.switch import flow_stats

DATAPATH = ofproto_protocol.ProtocolDesc(of.OFP_VERSION)
CHANNEL = Channel("10.0.0.1", "239.1.2.3")
PLAIN = Layout(families=(V4,), vlans=False)
OWN_PORT, HOST_PORT = Port(1, LOCAL), Port(1, 2)
EDGE = Layout(access={OWN_PORT: 10, HOST_PORT: 7}, bonds={HOST_PORT: (2, 5)})
LAYOUTS = [each._replace(unicast=unicast) for each in (Layout(), PLAIN, EDGE) for unicast in (False, True)]
COPY = Output(7, 0x0EB57A000010, 0x0EB57B000005)
COPY_ACTIONS = [
    parser.OFPActionSetField(eth_dst="0e:b5:7a:00:00:10"),
    parser.OFPActionSetField(eth_src="0e:b5:7b:00:00:05"),
    parser.OFPActionOutput(7, of.OFPCML_NO_BUFFER),
]
METER, BAND = Meter(MeterKey(3), 4400, 2200), parser.OFPMeterBandDrop(4400, 2200)
METER_FLAGS = of.OFPMF_KBPS | of.OFPMF_BURST | of.OFPMF_STATS
OF_CHANNEL = {"eth_type": 0x800, "ipv4_src": "10.0.0.1", "ipv4_dst": "239.1.2.3"}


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


ROOT = pipeline.root_flow(Layout(), CHANNEL, Port(1, 3))._replace(group=44, idle_timeout=210)
LEAF = Flow(pipeline.replica_key(1, CHANNEL, 5), (COPY, COPY))
ADMIT, BLOCK = pipeline.admit_flow(1, 4), pipeline.block_flows(PLAIN, Trap.DATA, 2)[-1]
FAILOVER_GROUP = Group(45, (Output(3), Output(4, 0x0EB57A000011)), failover=True)
BY_FAILOVER_GROUP = COPY._replace(port=PROTECTED, failover_group=45)
ANY_PORT = parser.OFPActionSetField(in_port_nxm=0)
ROOT6 = pipeline.root_flow(Layout(), Channel("fd00::1", "vlan10:ff15::1"), Port(1, 3))
MLD, *_, WIDE = pipeline.block_flows(Layout(), Trap.IGMP, 2)[1:] + pipeline.block_flows(Layout(), Trap.DATA, 2)
UNTAGGED = COPY._replace(untagged=True)
ACCESS_ROOT = pipeline.root_flow(EDGE, CHANNEL._replace(group="vlan7:239.1.2.3"), HOST_PORT)
PRIORITY_ROOT = pipeline.root_flow(EDGE, CHANNEL._replace(group="vlan7:239.1.2.3"), HOST_PORT, priority_tagged=True)
SET_VLAN, POP_VLAN = parser.OFPActionSetField(vlan_vid=0x1007), parser.OFPActionPopVlan()
(MEMBER,) = segment.bond_flows(EDGE._replace(unicast=True), HOST_PORT)
CASES = [
    (
        PutFlow(ACCESS_ROOT._replace(outputs=(COPY, UNTAGGED, UNTAGGED))),
        flow_mod(
            ACCESS_ROOT.key,
            {"in_port": 2, "vlan_vid": 0, **OF_CHANNEL},
            applying([parser.OFPActionPushVlan(), SET_VLAN, *COPY_ACTIONS, POP_VLAN, *COPY_ACTIONS * 2]),
        ),
    ),
    (
        PutFlow(PRIORITY_ROOT),
        flow_mod(PRIORITY_ROOT.key, {"in_port": 2, "vlan_vid": 0x1000, **OF_CHANNEL}, applying([SET_VLAN])),
    ),
    (
        PutGroup(Group(44, (UNTAGGED,)), replace=False),
        parser.OFPGroupMod(
            DATAPATH, of.OFPGC_ADD, of.OFPGT_ALL, 44, [parser.OFPBucket(actions=[POP_VLAN, *COPY_ACTIONS])]
        ),
    ),
    (PutFlow(MEMBER), flow_mod(MEMBER.key, {"in_port": 5}, applying([parser.NXActionResubmit(2)]))),
    (
        PutFlow(ROOT6),
        flow_mod(
            ROOT6.key,
            {"in_port": 3, "eth_type": 0x86DD, "vlan_vid": 0x100A, "ipv6_src": "fd00::1", "ipv6_dst": "ff15::1"},
        ),
    ),
    (PutFlow(MLD), flow_mod(MLD.key, {"in_port": 2, "eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 130})),
    (PutFlow(WIDE), flow_mod(WIDE.key, {"in_port": 2, "eth_type": 0x86DD, "ipv6_dst": ("ff08::", "ff08::")})),
    (
        PutGroup(FAILOVER_GROUP, replace=False),
        parser.OFPGroupMod(
            DATAPATH,
            of.OFPGC_ADD,
            of.OFPGT_FF,
            45,
            [
                parser.OFPBucket(watch_port=port, actions=[ANY_PORT, *more, parser.OFPActionOutput(port, 0xFFFF)])
                for port, more in ((3, []), (4, [parser.OFPActionSetField(eth_dst="0e:b5:7a:00:00:11")]))
            ],
        ),
    ),
    (
        PutFlow(LEAF._replace(outputs=(BY_FAILOVER_GROUP,))),
        flow_mod(
            LEAF.key,
            {"eth_src": "0e:b5:7b:00:00:05", **OF_CHANNEL},
            applying([*COPY_ACTIONS[:2], parser.OFPActionGroup(45)]),
        ),
    ),
    (
        PutFlow(ROOT),
        flow_mod(
            ROOT.key,
            {"in_port": 3, "vlan_vid": (0, 0xFFF), **OF_CHANNEL},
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
    match = parser.OFPMatch(in_port=2, eth_type=0x800)
    roots = parser.OFPFlowStatsRequest(DATAPATH, table_id=0, cookie=COOKIE, cookie_mask=COOKIE_MASK, match=match)
    assert encode(ReadUsage(2, True, 0x800), 9) == theirs(roots, parser.OFPMeterStatsRequest(DATAPATH))


def flows_of(layout):
    vlans, host = frozenset([7, 10, *range(20, 30)]), segment.VlanMac(7, 0x020000_000001)
    return [
        *pipeline.fixed_flows(layout),
        *segment.unicast_flows(layout),
        *(
            flow
            for state in segment.PortState
            for flow in segment.port_state_flows(layout, OWN_PORT, vlans, state, True)
        ),
        *segment.port_state_flows(layout, OWN_PORT, None, segment.PortState.FORWARDING, False),
        *segment.untagged_only_flows(layout, OWN_PORT),
        *segment.flood_flows(layout, 1, {1: None, LOCAL: vlans}, sampled=False),
        *segment.flood_flows(layout, 1, {1: None, LOCAL: vlans}, sampled=True),
        *segment.bond_flows(layout, HOST_PORT),
        *segment.host_flows(layout, HOST_PORT, host, "10.0.0.1", copy_all=True, copy_arp=True),
        segment.path_flow(layout, host, HOST_PORT),
        *pipeline.block_flows(layout, Trap.UNKNOWN_UNICAST, 2),
        *tags.block_flows(layout, HOST_PORT, vlans),
        segment.link_flow(layout, 3),
        *segment.pim_flows(layout, HOST_PORT, vlans, heard=True),
        pipeline.router_flow(layout, 2, Subnet(0, V6), 3),
    ]


OTHERS = [
    ACCESS_ROOT._replace(outputs=(pipeline.SAMPLE, BY_FAILOVER_GROUP, UNTAGGED)),
    PRIORITY_ROOT._replace(group=44),
    ADMIT._replace(cookie=0x0B57A00000000001),
    LEAF._replace(outputs=(BY_FAILOVER_GROUP, COPY, BY_FAILOVER_GROUP)),
    ROOT._replace(outputs=(pipeline.SAMPLE,), meter=3),
]


def read_back(wire):
    """As a switch lists the flow that this message adds."""
    (flow,) = tables.tables(flow_stats(wire[8:]), b"", b"", whole=True).flows
    return flow


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_kind_of_flow_reads_back_equal(layout):
    for flow in (*flows_of(layout), ROOT, ROOT6, LEAF, ADMIT, BLOCK, *OTHERS):
        assert read_back(encode(PutFlow(flow), 9)) == flow


@pytest.mark.parametrize(
    "match",
    [{"metadata": 5}, {"eth_type": 0x800, "ip_dscp": 1}, {"eth_dst": ("02:00:00:00:00:01", "0f:00:00:00:00:0f")}],
)
def test_a_stale_flow_of_another_shape_can_still_be_deleted(match):
    stale = read_back(theirs(flow_mod(LEAF.key, match)))
    assert encode(Delete(stale.key), 9) == theirs(flow_mod(LEAF.key, match, command=of.OFPFC_DELETE_STRICT))


def test_an_overlong_message_is_an_error():
    with pytest.raises(struct.error):
        encode(PutGroup(Group(1, (COPY,) * 1100), replace=False), 9)


def group_read_back(wire):
    (group,) = tables.tables(b"", struct.pack("!H", len(wire) - 8) + wire[10:], b"", whole=True).groups
    return group


@pytest.mark.parametrize("group", [FAILOVER_GROUP, Group(44, (COPY, BY_FAILOVER_GROUP, UNTAGGED)), Group(44, ())])
def test_every_kind_of_group_reads_back_equal(group):
    assert group_read_back(encode(PutGroup(group, replace=False), 9)) == group


@pytest.mark.parametrize(
    ("kind", "bucket"),
    [
        (of.OFPGT_FF, parser.OFPBucket(watch_port=4, actions=[ANY_PORT, parser.OFPActionOutput(3)])),
        (of.OFPGT_FF, parser.OFPBucket(watch_port=3, actions=[parser.OFPActionOutput(3)])),
        (of.OFPGT_SELECT, parser.OFPBucket(actions=[parser.OFPActionOutput(3)])),
        (of.OFPGT_ALL, parser.OFPBucket(actions=[parser.OFPActionOutput(3), parser.OFPActionGroup(9)])),
        (of.OFPGT_ALL, parser.OFPBucket(actions=[parser.OFPActionDecNwTtl(), parser.OFPActionOutput(3)])),
    ],
)
def test_a_group_that_somebody_has_altered_equals_none_of_ours(kind, bucket):
    group = group_read_back(theirs(parser.OFPGroupMod(DATAPATH, of.OFPGC_ADD, kind, 45, [bucket])))
    assert group.outputs != (Output(3),)


def test_meters_and_counters_are_read_by_the_frameworks_layouts():
    config = struct.pack("!H", 24) + encode(PutMeter(METER, replace=False), 9)[10:]
    assert tables.tables(b"", b"", config, whole=True).meters == (METER,)
    counted = struct.pack(of.OFP_METER_STATS_PACK_STR, 3, 56, 1, 900, 9000, 5, 0)
    assert tables.usage(b"", counted + struct.pack(of.OFP_METER_BAND_STATS_PACK_STR, 17, 170)).dropped == {3: 17}
    port = parser.OFPPortStats(4, *range(11, 25))
    expected = port.tx_packets, port.rx_packets, port.tx_dropped, port.rx_bytes, 0
    assert tables.port_counters(b"", struct.pack(of.OFP_PORT_STATS_PACK_STR, *port)) == {4: expected}


@given(st.data())
def test_a_damaged_listing_is_read_or_refused_as_malformed(data):
    listing = bytearray(flow_stats(encode(PutFlow(data.draw(st.sampled_from(flows_of(EDGE) + OTHERS))), 9)[8:]))
    for _ in range(data.draw(st.integers(1, 4))):
        listing[data.draw(st.integers(0, len(listing) - 1))] = data.draw(st.integers(0, 255))
    try:
        read = tables.tables(bytes(listing), b"", b"", whole=True)
    except (ValueError, struct.error):
        return
    for flow in read.flows:
        assert encode(Delete(flow.key), 9)
