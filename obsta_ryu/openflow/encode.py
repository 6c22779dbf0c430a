"""The core's messages as OpenFlow 1.3 bytes.

Ryu's message classes would spend more time on this than the controller spends on everything else. The tests
hold these bytes equal to theirs.
"""

from struct import Struct, pack

from obsta_ryu.base.families import V4, V6
from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK, GROUP_BIT, mac_bytes
from obsta_ryu.forwarding.pipeline import TUNNELLED
from obsta_ryu.forwarding.rules import (
    CONTROLLER,
    TAGGED,
    Barrier,
    Configure,
    Delete,
    Flow,
    FlowKey,
    Group,
    Match,
    Message,
    MeterKey,
    Output,
    PacketOut,
    PutFlow,
    PutGroup,
    PutMeter,
    ReadCounters,
    ReadTables,
    ReadTraffic,
    ReadUsage,
)
from obsta_ryu.openflow import wire
from obsta_ryu.openflow.wire import ANY

XIDS_PER_MESSAGE = 4  # a read is several requests, each with its own xid

_FC_ADD, _FC_DELETE_STRICT = 0, 4
_GC_ADD, _GC_MODIFY, _GC_DELETE = 0, 1, 2
_MC_ADD, _MC_MODIFY, _MC_DELETE = 0, 1, 2
_C_FRAG_NORMAL, _TT_ALL, _CML_NO_BUFFER = 0, 0xFF, 0xFFFF

_FLOW = Struct("!QQBBHHHIIIH2x")
_OUTPUT = Struct("!HHIH6x")
_SET_ADDRESS = Struct("!HH4sQ")  # the address is followed by two bytes of padding


def _header(field: int, length: int, masked: bool = False) -> bytes:
    return pack("!HBB", wire.XMC_OPENFLOW_BASIC, field << 1 | masked, length << masked)


_IN_PORT, _ETH_TYPE, _IP_PROTO = _header(wire.IN_PORT, 4), _header(wire.ETH_TYPE, 2), _header(wire.IP_PROTO, 1)
_ETH_DST, _ETH_SRC, _ETH_DST_MASKED = _header(wire.ETH_DST, 6), _header(wire.ETH_SRC, 6), _header(wire.ETH_DST, 6, True)
_VLAN, _VLAN_MASKED = _header(wire.VLAN_VID, 2), _header(wire.VLAN_VID, 2, True)
_ICMPV6_TYPE = _header(wire.ICMPV6_TYPE, 1)
_IP = {  # by Ethernet type: how to pack an address, and the headers of the source, the destination and that with a mask
    ip.eth_type: (ip.packed, _header(src, ip.size), _header(dst, ip.size), _header(dst, ip.size, True))
    for ip, src, dst in ((V4, wire.IPV4_SRC, wire.IPV4_DST), (V6, wire.IPV6_SRC, wire.IPV6_DST))
}


def _prefix(bits: int, width: int) -> bytes:
    return ((1 << width) - (1 << width - bits)).to_bytes(width // 8, "big")


def encode_match(match: Match | bytes) -> bytes:
    if isinstance(match, bytes):
        return match
    in_port, eth_dst, bits, eth_src, eth_type, proto, ip_src, ip_dst, ip_mask, multicast, vid, vid_mask, icmp = match
    fields = b""
    if in_port is not None:
        fields += _IN_PORT + in_port.to_bytes(4, "big")
    if eth_dst is not None and bits == 48:
        fields += _ETH_DST + mac_bytes(eth_dst)
    elif eth_dst is not None:
        fields += _ETH_DST_MASKED + mac_bytes(eth_dst) + _prefix(bits, 48)
    elif multicast is not None:
        fields += _ETH_DST_MASKED + mac_bytes(GROUP_BIT * multicast) + mac_bytes(GROUP_BIT)
    if eth_src is not None:
        fields += _ETH_SRC + mac_bytes(eth_src)
    if eth_type is not None:
        fields += _ETH_TYPE + eth_type.to_bytes(2, "big")
    if vid is not None and vid_mask is None:
        fields += _VLAN + vid.to_bytes(2, "big")
    elif vid is not None:
        fields += _VLAN_MASKED + pack("!HH", vid, vid_mask)
    if proto is not None:
        fields += _IP_PROTO + bytes([proto])
    if eth_type in _IP:
        packed, source, destination, masked = _IP[eth_type]
        if ip_src is not None:
            fields += source + packed(ip_src)
        if ip_dst is not None:
            fields += destination + packed(ip_dst) if ip_mask is None else masked + packed(ip_dst) + packed(ip_mask)
    if icmp is not None:
        fields += _ICMPV6_TYPE + bytes([icmp])
    length = 4 + len(fields)
    return pack("!HH", 1, length) + fields + bytes(-length % 8)


def _to_group(group: int) -> bytes:
    return pack("!HHI", wire.AT_GROUP, 8, group)


def _actions(output: Output) -> bytes:
    port, eth_dst, eth_src, group, _ = output
    actions = _OUTPUT.pack(wire.AT_OUTPUT, 16, port, _CML_NO_BUFFER) if group is None else _to_group(group)
    if eth_src is not None:
        actions = _SET_ADDRESS.pack(wire.AT_SET_FIELD, 16, _ETH_SRC, eth_src << 16) + actions
    if eth_dst is not None:
        actions = _SET_ADDRESS.pack(wire.AT_SET_FIELD, 16, _ETH_DST, eth_dst << 16) + actions
    return actions


def _instructions(flow: Flow) -> bytes:
    actions, tagged = b"", True
    if flow.access_vlan:
        has_tag = isinstance(flow.key.match, Match) and flow.key.match.vlan_vid
        actions = (b"" if has_tag else wire.PUSH_VLAN) + wire.SET_VLAN + pack("!H6x", TAGGED | flow.access_vlan)
    for output in flow.outputs:
        if output.untagged and tagged:
            actions, tagged = actions + wire.POP_VLAN, False
        actions += _actions(output)
    if flow.resubmit is not None:
        actions += wire.RESUBMIT + pack("!H4x", flow.resubmit)
    if flow.group is not None:
        actions += _to_group(flow.group)
    apply = pack("!HH4x", wire.IT_APPLY_ACTIONS, 8 + len(actions)) + actions if actions else b""
    if flow.meter is not None:
        apply = pack("!HHI", wire.IT_METER, 8, flow.meter) + apply
    return apply if flow.goto is None else apply + pack("!HHB3x", wire.IT_GOTO_TABLE, 8, flow.goto)


def _flow_mod(command: int, key: FlowKey, idle_timeout: int = 0, flags: int = 0, cookie: int = COOKIE) -> bytes:
    fixed = _FLOW.pack(cookie, COOKIE_MASK, key.table, command, idle_timeout, 0, key.priority, ANY, ANY, ANY, flags)
    return fixed + encode_match(key.match)


def _group_mod(command: int, group: Group) -> bytes:
    body = pack("!HBxI", command, wire.GT_FF if group.failover else wire.GT_ALL, group.key)
    for output in group.outputs:
        watched, actions = (output.port, wire.FORGET_IN_PORT) if group.failover else (ANY, b"")
        actions += wire.POP_VLAN * output.untagged + _actions(output)
        body += wire.BUCKET.pack(16 + len(actions), 0, watched, ANY) + actions
    return body


def _our_flows(table: int, match: Match) -> tuple[int, bytes]:
    request = pack("!HH4xB3xII4xQQ", wire.MP_FLOW, 0, table, ANY, ANY, COOKIE, COOKIE_MASK)
    return wire.MULTIPART_REQUEST, request + encode_match(match)


def _about_all(subject: int) -> tuple[int, bytes]:
    """A request about all meters, or all ports."""
    return wire.MULTIPART_REQUEST, pack("!HH4xI4x", subject, 0, ANY)


def _bodies(message: Message) -> list[tuple[int, bytes]]:
    match message:
        case Barrier():
            return [(wire.BARRIER_REQUEST, b"")]
        case PutFlow(flow):
            flags = wire.FF_SEND_FLOW_REM if flow.report_removal else 0
            fixed = _flow_mod(_FC_ADD, flow.key, flow.idle_timeout, flags, flow.cookie)
            return [(wire.FLOW_MOD, fixed + _instructions(flow))]
        case PutGroup(group, replace):
            return [(wire.GROUP_MOD, _group_mod(_GC_MODIFY if replace else _GC_ADD, group))]
        case Delete(int(group_id)):
            return [(wire.GROUP_MOD, pack("!HBxI", _GC_DELETE, wire.GT_ALL, group_id))]
        case Delete(FlowKey() as key):
            return [(wire.FLOW_MOD, _flow_mod(_FC_DELETE_STRICT, key))]
        case PutMeter(meter, replace):
            body = pack("!HHI", _MC_MODIFY if replace else _MC_ADD, wire.METER_FLAGS, meter.key.id)
            return [(wire.METER_MOD, body + pack("!HHII4x", wire.MBT_DROP, 16, meter.kbps, meter.burst_kb))]
        case Delete(MeterKey(meter_id)):
            return [(wire.METER_MOD, pack("!HHI", _MC_DELETE, 0, meter_id))]
        case PacketOut(ports, frame):
            actions = b"".join([_OUTPUT.pack(wire.AT_OUTPUT, 16, port, _CML_NO_BUFFER) for port in ports])
            return [(wire.PACKET_OUT, pack("!IIH6x", ANY, CONTROLLER, len(actions)) + actions + frame)]
        case ReadTables(meters, rules):
            groups = wire.MULTIPART_REQUEST, pack("!HH4x", wire.MP_GROUP_DESC, 0)
            return [_our_flows(_TT_ALL, Match()), groups] * rules + [_about_all(wire.MP_METER_CONFIG)] * meters
        case ReadUsage(port, meters, eth_type):
            return [_our_flows(0, Match(in_port=port, eth_type=eth_type)), *[_about_all(wire.MP_METER)] * meters]
        case ReadCounters():
            return [_our_flows(0, TUNNELLED), _about_all(wire.MP_PORT_STATS)]
        case ReadTraffic(table):
            flows = [_our_flows(0, Match(multicast=False)), _our_flows(table, Match(multicast=True))]
            return [*flows, _about_all(wire.MP_PORT_STATS)]
        case Configure():
            return [(wire.SET_CONFIG, pack("!HH", _C_FRAG_NORMAL, _CML_NO_BUFFER))]
    raise TypeError(f"{message} is not sent over the wire")


def encode_role_request(role: int, generation: int, xid: int) -> bytes:
    body = pack("!I4xQ", role, generation % (1 << 64))
    return wire.HEADER.pack(wire.VERSION, wire.ROLE_REQUEST, 8 + len(body), xid) + body


def count_requests(message: Message) -> int:
    return len(_bodies(message))


def encode(message: Message, xid: int) -> bytes:
    """The bytes of a message's requests, numbered from `xid`. Raises `struct.error` for one over OpenFlow's 64 KiB."""
    encoded = b""
    for kind, body in _bodies(message):
        encoded += wire.HEADER.pack(wire.VERSION, kind, 8 + len(body), xid) + body
        xid += 1
    return encoded
