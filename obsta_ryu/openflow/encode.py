"""The core's messages as OpenFlow 1.3 bytes.

Ryu's message classes would spend more time on this than the controller spends on everything else. The tests
hold these bytes equal to theirs.
"""

from socket import inet_aton
from struct import Struct, pack

from obsta_ryu.forwarding.addresses import COOKIE, COOKIE_MASK, GROUP_BIT, IPV4, mac_bytes
from obsta_ryu.forwarding.pipeline import TUNNELLED
from obsta_ryu.forwarding.rules import (
    CONTROLLER,
    Barrier,
    Configure,
    Delete,
    Flow,
    FlowKey,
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
    ReadUsage,
)

XIDS_PER_MESSAGE = 4  # a read is several requests, each with its own xid

# Section and constant names are those of the OpenFlow Switch Specification 1.3, appendix A.
_VERSION = 4
_SET_CONFIG, _PACKET_OUT, _FLOW_MOD, _GROUP_MOD, _MULTIPART_REQUEST, _BARRIER_REQUEST = 9, 13, 14, 15, 18, 20
_FC_ADD, _FC_DELETE_STRICT = 0, 4
_C_FRAG_NORMAL = 0
_GC_ADD, _GC_MODIFY, _GC_DELETE = 0, 1, 2
_METER_MOD, _MC_ADD, _MC_MODIFY, _MC_DELETE, _MBT_DROP = 29, 0, 1, 2, 1
METER_FLAGS = 1 | 4 | 8  # KBPS, BURST and STATS
_MP_FLOW, _MP_PORT_STATS, _MP_GROUP_DESC, _MP_METER, _MP_METER_CONFIG = 1, 4, 7, 9, 10
_IT_GOTO_TABLE, _IT_APPLY_ACTIONS, _IT_METER = 1, 4, 6
_AT_OUTPUT, _AT_GROUP, _AT_SET_FIELD = 0, 22, 25
_IN_PORT, _ETH_DST, _ETH_SRC, _ETH_TYPE, _VLAN_VID, _IP_PROTO, _IPV4_SRC, _IPV4_DST = (0, 3, 4, 5, 6, 10, 11, 12)
_GT_ALL, _FF_SEND_FLOW_REM, _TT_ALL, _CML_NO_BUFFER, _ANY = 0, 1, 0xFF, 0xFFFF, 0xFFFFFFFF

_HEADER = Struct("!BBHI")
_FLOW = Struct("!QQBBHHHIIIH2x")
_OUTPUT = Struct("!HHIH6x")
_BUCKET = Struct("!HHII4x")


def _field(field: int, value: bytes) -> bytes:
    return pack("!HBB", 0x8000, field << 1, len(value)) + value


def _masked(field: int, value: bytes, mask: int) -> bytes:
    return pack("!HBB", 0x8000, field << 1 | 1, 2 * len(value)) + value + mask.to_bytes(len(value), "big")


def _prefix(field: int, value: bytes, bits: int) -> bytes:
    width = 8 * len(value)
    return _field(field, value) if bits == width else _masked(field, value, (1 << width) - (1 << width - bits))


def encode_match(match: Match | bytes) -> bytes:
    if isinstance(match, bytes):
        return match
    fields = b""
    if match.in_port is not None:
        fields += _field(_IN_PORT, pack("!I", match.in_port))
    if match.eth_dst is not None:
        fields += _prefix(_ETH_DST, mac_bytes(match.eth_dst), match.eth_dst_bits)
    elif match.to_many is not None:
        fields += _masked(_ETH_DST, mac_bytes(GROUP_BIT * match.to_many), GROUP_BIT)
    if match.eth_src is not None:
        fields += _field(_ETH_SRC, mac_bytes(match.eth_src))
    if match.eth_type is not None:
        fields += _field(_ETH_TYPE, pack("!H", match.eth_type))
    if match.eth_type == IPV4:
        fields += _field(_VLAN_VID, b"\0\0")
    if match.ip_proto is not None:
        fields += _field(_IP_PROTO, pack("!B", match.ip_proto))
    if match.ipv4_src is not None:
        fields += _field(_IPV4_SRC, inet_aton(match.ipv4_src))
    if match.ipv4_dst is not None:
        fields += _prefix(_IPV4_DST, inet_aton(match.ipv4_dst), match.ipv4_dst_bits)
    length = 4 + len(fields)
    return pack("!HH", 1, length) + fields + bytes(-length % 8)


def _set_address(field: int, address: int | None) -> bytes:
    return b"" if address is None else pack("!HH10s2x", _AT_SET_FIELD, 16, _field(field, mac_bytes(address)))


def _actions(output: Output) -> bytes:
    send = _OUTPUT.pack(_AT_OUTPUT, 16, output.port, _CML_NO_BUFFER)
    return _set_address(_ETH_DST, output.eth_dst) + _set_address(_ETH_SRC, output.eth_src) + send


def _instructions(flow: Flow) -> bytes:
    actions = b"".join(map(_actions, flow.outputs))
    if flow.group is not None:
        actions += pack("!HHI", _AT_GROUP, 8, flow.group)
    apply = pack("!HH4x", _IT_APPLY_ACTIONS, 8 + len(actions)) + actions if actions else b""
    if flow.meter is not None:
        apply = pack("!HHI", _IT_METER, 8, flow.meter) + apply
    return apply if flow.goto is None else apply + pack("!HHB3x", _IT_GOTO_TABLE, 8, flow.goto)


def _flow_mod(command: int, key: FlowKey, idle_timeout: int = 0, flags: int = 0, cookie: int = COOKIE) -> bytes:
    fixed = _FLOW.pack(cookie, COOKIE_MASK, key.table, command, idle_timeout, 0, key.priority, _ANY, _ANY, _ANY, flags)
    return fixed + encode_match(key.match)


def _our_flows(table: int, match: Match) -> tuple[int, bytes]:
    request = pack("!HH4xB3xII4xQQ", _MP_FLOW, 0, table, _ANY, _ANY, COOKIE, COOKIE_MASK)
    return _MULTIPART_REQUEST, request + encode_match(match)


def _all_meters(subject: int) -> tuple[int, bytes]:
    return _MULTIPART_REQUEST, pack("!HH4xI4x", subject, 0, _ANY)


def _bodies(message: Message) -> list[tuple[int, bytes]]:
    match message:
        case PutFlow(flow):
            flags = _FF_SEND_FLOW_REM if flow.report_removal else 0
            fixed = _flow_mod(_FC_ADD, flow.key, flow.idle_timeout, flags, flow.cookie)
            return [(_FLOW_MOD, fixed + _instructions(flow))]
        case Barrier():
            return [(_BARRIER_REQUEST, b"")]
        case PutGroup(group, replace):
            body = pack("!HBxI", _GC_MODIFY if replace else _GC_ADD, _GT_ALL, group.key)
            for actions in map(_actions, group.outputs):
                body += _BUCKET.pack(16 + len(actions), 0, _ANY, _ANY) + actions
            return [(_GROUP_MOD, body)]
        case Delete(int(group_id)):
            return [(_GROUP_MOD, pack("!HBxI", _GC_DELETE, _GT_ALL, group_id))]
        case Delete(FlowKey() as key):
            return [(_FLOW_MOD, _flow_mod(_FC_DELETE_STRICT, key))]
        case PutMeter(meter, replace):
            body = pack("!HHI", _MC_MODIFY if replace else _MC_ADD, METER_FLAGS, meter.key.id)
            return [(_METER_MOD, body + pack("!HHII4x", _MBT_DROP, 16, meter.kbps, meter.burst_kb))]
        case Delete(MeterKey(meter_id)):
            return [(_METER_MOD, pack("!HHI", _MC_DELETE, 0, meter_id))]
        case PacketOut(ports, frame):
            actions = b"".join([_OUTPUT.pack(_AT_OUTPUT, 16, port, _CML_NO_BUFFER) for port in ports])
            return [(_PACKET_OUT, pack("!IIH6x", _ANY, CONTROLLER, len(actions)) + actions + frame)]
        case ReadTables(meters):
            groups = _MULTIPART_REQUEST, pack("!HH4x", _MP_GROUP_DESC, 0)
            return [_our_flows(_TT_ALL, Match()), groups, *[_all_meters(_MP_METER_CONFIG)] * meters]
        case ReadUsage(port, meters):
            return [_our_flows(0, Match(in_port=port, eth_type=IPV4)), *[_all_meters(_MP_METER)] * meters]
        case ReadCounters():
            return [_our_flows(0, TUNNELLED), (_MULTIPART_REQUEST, pack("!HH4xI4x", _MP_PORT_STATS, 0, _ANY))]
        case Configure():
            return [(_SET_CONFIG, pack("!HH", _C_FRAG_NORMAL, _CML_NO_BUFFER))]
    raise TypeError(f"{message} is not sent over the wire")


def count_requests(message: Message) -> int:
    return len(_bodies(message))


def encode(message: Message, xid: int) -> bytes:
    """Each further request gets the next xid. Raises `struct.error` if the message passes OpenFlow's 64 KiB."""
    parts = enumerate(_bodies(message), xid)
    return b"".join([_HEADER.pack(_VERSION, kind, 8 + len(body), each) + body for each, (kind, body) in parts])
