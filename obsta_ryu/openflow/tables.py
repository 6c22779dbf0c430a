"""A switch's flows, groups, meters and counters, from the bytes of its replies.

A malformed reply raises `ValueError` or `struct.error`.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from struct import Struct, unpack_from
from typing import Any

from obsta_ryu.base.families import V4, V6
from obsta_ryu.forwarding.addresses import GROUP_BIT
from obsta_ryu.forwarding.rules import (
    CONTROLLER,
    PROTECTED,
    VLAN_ID,
    Flow,
    FlowKey,
    Group,
    Match,
    Meter,
    MeterKey,
    Output,
    PortCounters,
    Tables,
    Traffic,
    Usage,
)
from obsta_ryu.openflow import wire

_FOREIGN_ACTION = Output(port=0)  # no such port, so that the entry equals none of ours
_FLOW = Struct("!2xB9xHH2xH4xQQQ")  # table, priority, idle timeout, flags, cookie, packets and bytes
_PORT = Struct("!I4xQQQ16xQ56x")  # number, packets in, packets out, bytes in, and packets dropped on the way out
_FIELD = Struct("!HBB")  # class, twice the field's number plus one if it has a mask, and length
_ADDRESSES = {
    _FIELD.pack(wire.XMC_OPENFLOW_BASIC, field << 1, 6): name
    for field, name in ((wire.ETH_DST, "eth_dst"), (wire.ETH_SRC, "eth_src"))
}


_number = partial(int.from_bytes, byteorder="big")
# By a field's header: its name in `Match`, that of its mask if it has one, its length without that, and its reader
_FIELDS: dict[bytes, tuple[str, str | None, int, Callable[[bytes], Any]]] = {
    _FIELD.pack(wire.XMC_OPENFLOW_BASIC, field << 1 | bool(mask), size << bool(mask)): (name, mask, size, read)
    for field, name, masks, size, read in (
        (wire.IN_PORT, "in_port", [], 4, _number),
        (wire.ETH_DST, "eth_dst", ["eth_dst_bits"], 6, _number),
        (wire.ETH_SRC, "eth_src", [], 6, _number),
        (wire.ETH_TYPE, "eth_type", [], 2, _number),
        (wire.VLAN_VID, "vlan_vid", ["vlan_mask"], 2, _number),
        (wire.IP_PROTO, "ip_proto", [], 1, _number),
        (wire.IPV4_SRC, "ip_src", [], V4.size, V4.text),
        (wire.IPV4_DST, "ip_dst", ["ip_dst_mask"], V4.size, V4.text),
        (wire.IPV6_SRC, "ip_src", [], V6.size, V6.text),
        (wire.IPV6_DST, "ip_dst", ["ip_dst_mask"], V6.size, V6.text),
        (wire.ICMPV6_TYPE, "icmpv6_type", [], 1, _number),
    )
    for mask in (None, *masks)
}


def _records(data: bytes, length_at: int) -> Iterator[bytes]:
    """The parts of a list in which each states its own length."""
    start = 0
    while start < len(data):
        (length,) = unpack_from("!H", data, start + length_at)
        if not 8 <= length <= len(data) - start:
            raise ValueError("a wrong length")
        yield data[start : start + length]
        start += length


def _prefix_length(mask: bytes) -> int:
    bits, width = _number(mask).bit_count(), 8 * len(mask)
    if _number(mask) != (1 << width) - (1 << width - bits):
        raise LookupError("not a prefix")
    return bits


def _plain_match(data: bytes) -> Match:
    """Decode a match's fields. Raises `LookupError` for a field or mask that we never use."""
    fields: dict[str, Any] = {}
    start = 0
    while start < len(data):
        name, mask_name, size, read = _FIELDS[data[start : start + 4]]
        value_at, start = start + 4, start + 4 + data[start + 3]
        if start > len(data):
            raise LookupError("a field is cut off")
        fields[name] = read(data[value_at : value_at + size])
        if mask_name:
            mask = data[value_at + size : start]
            if name == "eth_dst" and _number(mask) == GROUP_BIT:
                fields["multicast"] = bool(fields.pop(name) & GROUP_BIT)
            else:
                fields[mask_name] = _prefix_length(mask) if name == "eth_dst" else read(mask)
    return Match(**fields)


def read_match(data: bytes, start: int) -> tuple[Match | bytes, int]:
    """A match, which stays encoded if `Match` cannot express it, and where it ends."""
    (length,) = unpack_from("!H", data, start + 2)
    end = start + length + -length % 8
    try:
        return _plain_match(data[start + 4 : start + length]), end
    except LookupError:
        return data[start:end], end


@dataclasses.dataclass(slots=True)
class _Actions:
    outputs: list[Output] = dataclasses.field(default_factory=list)
    group: int | None = None
    pushes_vlan: bool = False
    access_vlan: int = 0
    resubmit: int | None = None


def _actions(data: bytes) -> _Actions:
    """Decode a list of actions. A group right after a change of an address is a fast-failover group."""
    found, addresses, untagged, previous = _Actions(), {}, False, None
    for action in _records(data, 2):
        kind, value = unpack_from("!H2xI", action)
        name = _ADDRESSES.get(action[4:8]) if kind == wire.AT_SET_FIELD else None
        if name:
            addresses[name] = _number(action[8:14])
        elif kind == wire.AT_OUTPUT:  # the tag makes no difference to the controller's last copy
            found.outputs.append(Output(value, untagged=untagged and value != CONTROLLER, **addresses))
        elif kind == wire.AT_GROUP and previous:
            found.outputs.append(Output(PROTECTED, failover_group=value, untagged=untagged, **addresses))
        elif kind == wire.AT_GROUP and found.group is None:
            found.group = value
        elif action == wire.POP_VLAN and not untagged:
            untagged = True
        elif action == wire.PUSH_VLAN and not (found.outputs or found.pushes_vlan):
            found.pushes_vlan = True
        elif action.startswith(wire.SET_VLAN) and not found.outputs:
            found.access_vlan = _number(action[8:10]) & VLAN_ID
        elif action.startswith(wire.RESUBMIT):
            found.resubmit = _number(action[10:12])
        else:
            found.outputs.append(_FOREIGN_ACTION)
        previous = name
    return found


def _flows(data: bytes) -> Iterator[tuple[Flow, int, int]]:
    """The flows of a reply, each with the packets and the bytes that it has matched."""
    for record in _records(data, 0):
        table, priority, idle_timeout, flags, cookie, packets, octets = _FLOW.unpack_from(record)
        yield _flow(table, priority, idle_timeout, flags, cookie, record[_FLOW.size :]), packets, octets


@lru_cache(maxsize=1024)  # most flows outside the trees are the same on every switch
def _flow(table: int, priority: int, idle_timeout: int, flags: int, cookie: int, rest: bytes) -> Flow:
    match, end = read_match(rest, 0)
    actions, goto, meter, foreign = b"", None, None, []
    for instruction in _records(rest[end:], 2):
        kind, value = unpack_from("!H2xI", instruction)
        if kind == wire.IT_APPLY_ACTIONS:
            actions = instruction[8:]
        elif kind == wire.IT_GOTO_TABLE:
            goto = instruction[4]
        elif kind == wire.IT_METER:
            meter = value
        else:
            foreign = [_FOREIGN_ACTION]
    found = _actions(actions)
    if found.pushes_vlan != bool(found.access_vlan and isinstance(match, Match) and not match.vlan_vid):
        foreign = [_FOREIGN_ACTION]
    key, reported = FlowKey(table, priority, match), bool(flags & wire.FF_SEND_FLOW_REM)
    outputs = (*found.outputs, *foreign)
    return Flow(
        key, outputs, found.group, goto, idle_timeout, reported, cookie, meter, found.access_vlan, found.resubmit
    )


def _group(record: bytes) -> Group:
    kind, key = unpack_from("!2xBxI", record)
    failover, outputs = kind == wire.GT_FF, []
    for bucket in _records(record[8:], 0):
        watched, actions = wire.BUCKET.unpack_from(bucket)[2], bucket[wire.BUCKET.size :]
        found = _actions(actions.removeprefix(wire.FORGET_IN_PORT) if failover else actions)
        usual = kind == wire.GT_ALL and found == _Actions(found.outputs)
        if failover:
            usual = actions.startswith(wire.FORGET_IN_PORT) and [output.port for output in found.outputs] == [watched]
        outputs += found.outputs if usual else [_FOREIGN_ACTION]
    return Group(key, tuple(outputs), failover)


def _meter(record: bytes) -> Meter:
    """Decode a meter. One of a kind that we do not use gets a rate of 0, so that it equals none of ours."""
    flags, number = unpack_from("!2xHI", record)
    bands = [unpack_from("!H2xII", band) for band in _records(record[8:], 2)]
    if flags != wire.METER_FLAGS or [kind for kind, *_ in bands] != [wire.MBT_DROP]:
        return Meter(MeterKey(number), 0, 0)
    return Meter(MeterKey(number), *bands[0][1:])


def tables(flows: bytes, groups: bytes, meters: bytes, whole: bool) -> Tables:
    counted = list(_flows(flows))
    return Tables(
        [flow for flow, *_ in counted],
        list(map(_group, _records(groups, 0))),
        {flow.key: packets for flow, packets, _ in counted},
        whole,
        tuple(map(_meter, _records(meters, 0))),
    )


def usage(flows: bytes, meters: bytes) -> Usage:
    dropped = {
        _number(record[:4]): sum(packets for (packets,) in Struct("!Q8x").iter_unpack(record[40:]))
        for record in _records(meters, 4)
    }
    return Usage({flow.key: octets for flow, _, octets in _flows(flows)}, dropped)


def port_counters(admit_flows: bytes, ports: bytes) -> dict[int, PortCounters]:
    tunnelled = {getattr(flow.key.match, "in_port", None): octets for flow, _, octets in _flows(admit_flows)}
    return {
        number: PortCounters(sent, received, dropped, received_bytes, tunnelled.get(number, 0))
        for number, received, sent, received_bytes, dropped in _PORT.iter_unpack(ports)
    }


def traffic(flows: bytes, ports: bytes) -> Traffic:
    return Traffic(port_counters(b"", ports), {flow.key: packets for flow, packets, _ in _flows(flows)})
