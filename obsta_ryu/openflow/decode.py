"""The framework's ports, flows and groups as the core's plain data."""

import re
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address
from typing import Any

from obsta_ryu.forwarding.addresses import GROUP_BIT, IPV4
from obsta_ryu.forwarding.rules import (
    LOCAL,
    Flow,
    FlowKey,
    Group,
    Match,
    Meter,
    MeterKey,
    Output,
    PortCounters,
    Tables,
    Usage,
    is_port,
)
from obsta_ryu.openflow.encode import METER_FLAGS
from obsta_ryu.openflow.framework import ofproto

_FOREIGN_ACTION = Output(port=0)  # no such port, so that the entry equals none of ours
_REQUESTS = {
    ofproto.OFPT_SET_CONFIG: "to send whole frames",
    ofproto.OFPT_PACKET_OUT: "a packet-out",
    ofproto.OFPT_FLOW_MOD: "a change of a flow",
    ofproto.OFPT_GROUP_MOD: "a change of a group",
    ofproto.OFPT_METER_MOD: "a change of a meter",
    ofproto.OFPT_MULTIPART_REQUEST: "a request for its tables or counters",
    ofproto.OFPT_BARRIER_REQUEST: "a barrier",
}


def port_is_up(port: Any) -> bool:
    down = port.config & ofproto.OFPPC_PORT_DOWN or port.state & ofproto.OFPPS_LINK_DOWN
    return is_port(port.port_no) and not down


def port_speed(port: Any) -> float:
    """In Mbit/s, or 0 if it is not known. That of a bridge's own port is made up."""
    return 0.0 if port.port_no == LOCAL else float(port.curr_speed / 1000)


def mininet_name(ports: dict[int, Any]) -> str | None:
    """A bridge's own port has its name, and Mininet calls the others NAME-eth1 and so on."""
    names = {number: port.name.decode("ascii", "replace") for number, port in ports.items()}
    name: str = names.get(ofproto.OFPP_LOCAL, "")
    named_after_it = any(each.startswith(f"{name}-eth") for each in names.values())
    return name if named_after_it and re.fullmatch(r"[\w.-]+", name, re.ASCII) else None


def error(message: Any) -> tuple[str, str]:
    """The reason, and what was refused. An error starts its data with the request."""
    if message.type == ofproto.OFPET_EXPERIMENTER:
        reason = f"error {message.exp_type} of experimenter {message.experimenter:#010x}"
    else:
        reason = ofproto.ofp_error_code_to_str(message.type, message.code)
    return reason, _REQUESTS.get(message.data[1] if len(message.data) > 1 else None, "a message")


def is_about_meters(error: Any) -> bool:
    """Whether an error answers a request for the meters, which a switch need not have."""
    asked = error.data[1:2] == bytes([ofproto.OFPT_MULTIPART_REQUEST])
    return bool(asked and int.from_bytes(error.data[8:10], "big") in (ofproto.OFPMP_METER, ofproto.OFPMP_METER_CONFIG))


def _mac(text: str) -> int:
    return int(text.replace(":", ""), 16)


def _prefix_length(mask: int, width: int) -> int:
    bits = mask.bit_count()
    if mask != (1 << width) - (1 << width - bits):
        raise ValueError("not a prefix")
    return bits


def _plain_match(fields: dict[str, Any]) -> Match:
    if fields.pop("vlan_vid", None) != (0 if fields.get("eth_type") == IPV4 else None):
        raise ValueError("not our use of VLANs")
    if isinstance(fields.get("eth_dst"), tuple):
        fields["eth_dst"], mask = fields["eth_dst"]
        if _mac(mask) == GROUP_BIT:
            fields["to_many"] = bool(_mac(fields.pop("eth_dst")) & GROUP_BIT)
        else:
            fields["eth_dst_bits"] = _prefix_length(_mac(mask), 48)
    if isinstance(fields.get("ipv4_dst"), tuple):
        fields["ipv4_dst"], mask = fields["ipv4_dst"]
        fields["ipv4_dst_bits"] = _prefix_length(int(IPv4Address(mask)), 32)
    if not fields.keys() <= set(Match._fields) or any(isinstance(value, tuple) for value in fields.values()):
        raise ValueError("a field or mask that we never use")
    for name in fields.keys() & {"eth_dst", "eth_src"}:
        fields[name] = _mac(fields[name])
    return Match(**fields)


def flow_key(flow: Any) -> FlowKey:
    try:
        return FlowKey(flow.table_id, flow.priority, _plain_match(dict(flow.match.items())))
    except ValueError:
        encoded = bytearray()
        flow.match.serialize(encoded, 0)
        return FlowKey(flow.table_id, flow.priority, bytes(encoded))


def _outputs(actions: Iterable[Any]) -> list[Output]:
    outputs, addresses = [], {}
    for action in actions:
        if action.type == ofproto.OFPAT_SET_FIELD and action.key in ("eth_dst", "eth_src"):
            addresses[action.key] = _mac(action.value)
        elif action.type == ofproto.OFPAT_OUTPUT:
            outputs.append(Output(action.port, **addresses))
        elif action.type != ofproto.OFPAT_GROUP:
            outputs.append(_FOREIGN_ACTION)
    return outputs


def _flow(stats: Any) -> Flow:
    actions, goto, meter, foreign = [], None, None, []
    for instruction in stats.instructions:
        if instruction.type == ofproto.OFPIT_APPLY_ACTIONS:
            actions = instruction.actions
        elif instruction.type == ofproto.OFPIT_GOTO_TABLE:
            goto = instruction.table_id
        elif instruction.type == ofproto.OFPIT_METER:
            meter = instruction.meter_id
        else:
            foreign = [_FOREIGN_ACTION]
    group = next((action.group_id for action in actions if action.type == ofproto.OFPAT_GROUP), None)
    reported = bool(stats.flags & ofproto.OFPFF_SEND_FLOW_REM)
    outputs = (*_outputs(actions), *foreign)
    return Flow(flow_key(stats), outputs, group, goto, stats.idle_timeout, reported, stats.cookie, meter)


def _group(stats: Any) -> Group:
    outputs = [output for bucket in stats.buckets for output in _outputs(bucket.actions)]
    return Group(stats.group_id, tuple(outputs) if stats.type == ofproto.OFPGT_ALL else (_FOREIGN_ACTION,))


def _meter(config: Any) -> Meter:
    """One of another kind gets a rate of 0, so that it equals none of ours."""
    if config.flags != METER_FLAGS or [band.type for band in config.bands] != [ofproto.OFPMBT_DROP]:
        return Meter(MeterKey(config.meter_id), 0, 0)
    return Meter(MeterKey(config.meter_id), config.bands[0].rate, config.bands[0].burst_size)


def tables(flow_stats: list[Any], group_stats: list[Any], whole: bool = True, meters: Sequence[Any] = ()) -> Tables:
    flows = list(map(_flow, flow_stats))
    packets = {flow.key: stats.packet_count for flow, stats in zip(flows, flow_stats, strict=True)}
    return Tables(flows, list(map(_group, group_stats)), packets, whole, tuple(map(_meter, meters)))


def usage(flow_stats: list[Any], meter_stats: list[Any]) -> Usage:
    dropped = {meter.meter_id: sum(band.packet_band_count for band in meter.band_stats) for meter in meter_stats}
    return Usage({flow_key(stats): stats.byte_count for stats in flow_stats}, dropped)


def port_counters(admit_stats: list[Any], port_stats: list[Any]) -> dict[int, PortCounters]:
    tunnelled = {stats.match.get("in_port"): stats.byte_count for stats in admit_stats}
    return {
        port.port_no: PortCounters(
            port.tx_packets, port.rx_packets, port.tx_dropped, port.rx_bytes, tunnelled.get(port.port_no, 0)
        )
        for port in port_stats
    }
