"""A model of an OpenFlow 1.3 switch's tables. It takes the messages as they are on the wire."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

IN_PORT, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFFD
OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_FIELD, RESUBMIT = 0, 17, 18, 22, 25, 0xFFFF
IN_PORT_FIELD, ETH_DST, ETH_SRC, VLAN_VID = 0, 3, 4, 6
TAGGED = 0x1000
TAG_TYPES = b"\x81\0", b"\x88\xa8"
FAST_FAILOVER = 3


class Refusal(Exception):
    pass


def read_tlvs(data):
    while data:
        kind, length = struct.unpack_from("!HH", data)
        yield kind, data[4:length]
        data = data[length:]


def read_actions(data):
    actions = []
    for kind, body in read_tlvs(data):
        if kind == SET_FIELD:
            if body[:3] == b"\x80\0\0":  # OpenFlow's own field for the ingress port
                raise Refusal("BAD_SET_ARGUMENT")
            actions.append((SET_FIELD, body[2] >> 1, body[4 : 4 + body[3]]))
        elif kind == RESUBMIT:
            assert body[:6] == bytes.fromhex("00002320 0001")
            actions.append((kind, None, int.from_bytes(body[6:8], "big")))
        else:
            assert kind in (OUTPUT, GROUP, PUSH_VLAN, POP_VLAN)
            actions.append((kind, None, int.from_bytes(body[:4], "big")))
    return actions


def _action_set(actions):
    """At most one action of each type and field, the last one winning, and the output last (section 5.10)."""
    unique = {(kind, field): (kind, field, value) for kind, field, value in actions}
    return sorted(unique.values(), key=lambda action: action[0] in (OUTPUT, GROUP))


class Bucket(NamedTuple):
    watched: int  # a port
    actions: list


def read_buckets(data):
    buckets = []
    while data:
        length, watched = struct.unpack_from("!H2xI", data)
        buckets.append(Bucket(watched, _action_set(read_actions(data[16:length]))))
        data = data[length:]
    return buckets


def _match(data):
    """Returns (field, value, mask) triples, and what follows the match."""
    length = struct.unpack_from("!H", data, 2)[0]
    fields, rest = [], data[4:length]
    while rest:
        masked, body, field = rest[2] & 1, rest[4 : 4 + rest[3]], rest[2] >> 1
        size = len(body) // 2 if masked else len(body)
        mask = int.from_bytes(body[size:], "big") if masked else (1 << 8 * size) - 1
        fields.append((field, int.from_bytes(body[:size], "big"), mask))
        rest = rest[4 + rest[3] :]
    return frozenset(fields), data[length + -length % 8 :]


def _check_tags(match, actions):
    """Refuse actions on a tag that the frame may not have."""
    tagged = any(field == VLAN_VID and value & TAGGED for field, value, _ in match)
    for kind, field, _ in actions:
        if (kind == POP_VLAN or (kind, field) == (SET_FIELD, VLAN_VID)) and not tagged:
            raise Refusal("MATCH_INCONSISTENT")
        tagged = kind == PUSH_VLAN or (tagged and kind != POP_VLAN)


def flow_stats(body):
    """A flow-mod's flow as a switch lists it, with counters of 0."""
    head = body[16:17], body[22:24], body[18:22], body[36:38], body[:8]
    return struct.pack("!Hc9x2s4s2s4x8s16x", 8 + len(body), *head) + body[40:]


def _header_fields(in_port, frame):
    """Return the fields that a flow can match. Like Open vSwitch by default, it looks past one tag."""

    def number(start, end):
        return int.from_bytes(frame[start:end], "big")

    fields = {0: in_port, ETH_DST: number(0, 6), ETH_SRC: number(6, 12), 6: 0}
    if frame[12:14] in TAG_TYPES:
        fields[6], frame = 0x1000 | number(14, 16) & 0xFFF, frame[4:]
    fields[5] = number(12, 14)
    if fields[5] == 0x0800:
        fields |= {10: number(23, 24), 11: number(26, 30), 12: number(30, 34)}
    elif fields[5] == 0x86DD:
        protocol, at = frame[20], 54
        while protocol in (0, 43, 60) and at + 8 <= len(frame):
            protocol, at = frame[at], at + 8 + 8 * frame[at + 1]
        fields |= {10: protocol, 26: number(22, 38), 27: number(38, 54), 29: number(at, at + 1)}
    return fields


class ToController(bytes):
    """A frame, with the cookie of the flow that sent it."""

    cookie = 0


@dataclass
class FlowEntry:
    actions: list
    goto: int | None
    idle_timeout: int
    used: float  # as far as the counters say
    note: object  # whatever the caller wants to read back
    cookie: int
    meter: int | None = None
    hit: float = 0.0
    bytes: float = 0
    packets: int = 0


class ModelSwitch:
    def __init__(self):
        self.flows = {}  # (table, priority, match) -> FlowEntry
        self.groups = {}  # id -> (buckets, note)
        self.failover = set()  # the ids of the groups of that type
        self.is_live = lambda port: True
        self.meters = {}  # id -> note. They drop nothing.
        self.counter_interval = 0  # seconds between refreshes of the counters, on which idle timeouts rest
        self._refreshed = 0.0
        self.removed = []  # the notes of deleted flows, which the switch has yet to report
        self.break_tie = None  # chooses among the flows that a change of the rules' form leaves at one priority
        self.flow_limit = self.group_limit = self.meter_limit = float("inf")
        self.table_limits = {}  # flows, by table

    def execute(self, message, now=0.0, note=None):
        """Returns the (port, frame) pairs that a packet-out sends."""
        kind, body = message[1], message[8:]
        if kind == 13:
            length = struct.unpack_from("!H", body, 8)[0]
            return self._apply(read_actions(body[16 : 16 + length]), CONTROLLER, body[16 + length :])[0]
        {14: self._flow_mod, 15: self._group_mod, 29: self._meter_mod}[kind](body, now, note)
        return []

    def _flow_mod(self, body, now, note):
        table, command, idle_timeout, _, priority = struct.unpack_from("!BBHHH", body, 16)
        match, instructions = _match(body[40:])
        key = (table, priority, match)
        if command == 4:
            self.delete_flows(lambda each, _: each == key)
            return
        assert command == 0
        found = dict(read_tlvs(instructions))
        actions = read_actions(found[4][4:]) if 4 in found else []
        _check_tags(match, actions)
        if any(kind == GROUP and value not in self.groups for kind, _, value in actions):
            raise Refusal("BAD_OUT_GROUP")
        meter = int.from_bytes(found[6], "big") if 6 in found else None
        if meter is not None and meter not in self.meters:
            raise Refusal("INVALID_METER")
        if key not in self.flows and (len(self.flows) >= self.flow_limit or self._is_full(table)):
            raise Refusal("TABLE_FULL")
        goto, cookie = found[1][0] if 1 in found else None, int.from_bytes(body[:8], "big")
        counted = self.flows[key].bytes if key in self.flows else 0
        self.flows[key] = FlowEntry(actions, goto, idle_timeout, now, note, cookie, meter, bytes=counted)

    def count_flows(self, table):
        return sum(key[0] == table for key in self.flows)

    def _is_full(self, table):
        return table in self.table_limits and self.count_flows(table) >= self.table_limits[table]

    def _meter_mod(self, body, now, note):
        command, _, meter = struct.unpack_from("!HHI", body)
        if command == 2:  # also takes the flows that use it
            self.meters.pop(meter, None)
            self.delete_flows(lambda _, flow: flow.meter == meter)
        elif (meter in self.meters) != (command == 1):
            raise Refusal("METER_EXISTS" if command == 0 else "UNKNOWN_METER")
        elif command == 0 and len(self.meters) >= self.meter_limit:
            raise Refusal("OUT_OF_METERS")
        else:
            self.meters[meter] = note

    def delete_flows(self, chosen):
        self.removed += [self.flows.pop(key).note for key, flow in list(self.flows.items()) if chosen(key, flow)]

    def _group_mod(self, body, now, note):
        command, kind, group = struct.unpack_from("!HBxI", body)
        if command == 2:  # also takes the flows that refer to it (section 6.5)
            if group in self.failover and any(
                (GROUP, None, group) in bucket.actions for buckets, _ in self.groups.values() for bucket in buckets
            ):
                raise Refusal("CHAINED_GROUP")
            self.groups.pop(group, None)
            self.delete_flows(lambda _, flow: (GROUP, None, group) in flow.actions)
            return
        if (group in self.groups) != (command == 1):
            raise Refusal("GROUP_EXISTS" if command == 0 else "UNKNOWN_GROUP")
        if command == 0 and len(self.groups) >= self.group_limit:
            raise Refusal("OUT_OF_GROUPS")
        self.groups[group] = (read_buckets(body[8:]), note)  # like Open vSwitch, it does not check what they refer to
        (self.failover.add if kind == FAST_FAILOVER else self.failover.discard)(group)

    def forward(self, in_port, frame, now=0.0):
        """The (port, frame) pairs that leave when a frame arrives."""
        sent, table, resubmitted = [], 0, None
        while table is not None:
            fields = _header_fields(resubmitted or in_port, frame)
            if not (keys := self._best_matches(table, fields)):
                break
            (key,) = [self.break_tie(keys)] if self.break_tie else keys  # a tie is undefined in OpenFlow
            flow = self.flows[key]
            flow.hit = now
            flow.packets += 1
            copies, frame = self._apply(flow.actions, in_port, frame, flow.cookie)
            sent += copies
            resubmitted = next((value for kind, _, value in flow.actions if kind == RESUBMIT), None)
            table = table if resubmitted else flow.goto
        return sent

    def _best_matches(self, table, fields):
        keys, best = [], -1
        for key in self.flows:
            if key[0] == table and key[1] >= best:
                for field, value, mask in key[2]:
                    if field not in fields or fields[field] & mask != value:
                        break
                else:
                    keys, best = [*keys, key] if key[1] == best else [key], key[1]
        return keys

    def _apply(self, actions, in_port, frame, cookie=0):
        sent = []
        for kind, field, value in actions:
            if (kind, field) == (SET_FIELD, IN_PORT_FIELD):
                in_port = int.from_bytes(value, "big")
            elif (kind, field) == (SET_FIELD, VLAN_VID):
                frame = frame[:14] + bytes([frame[14] & 0xF0 | value[0] & 0xF, value[1]]) + frame[16:]
            elif kind == PUSH_VLAN:
                frame = frame[:12] + TAG_TYPES[0] + bytes(2) + frame[12:]
            elif kind == POP_VLAN:
                assert frame[12:14] in TAG_TYPES
                frame = frame[:12] + frame[16:]
            elif kind == RESUBMIT:
                pass
            elif kind == SET_FIELD:
                start = {ETH_DST: 0, ETH_SRC: 6}[field]
                frame = frame[:start] + value + frame[start + 6 :]
            elif kind == GROUP:
                buckets = self.groups.get(value, [[]])[0]
                if value in self.failover:
                    buckets = [bucket for bucket in buckets if self.is_live(bucket.watched)][:1]
                for bucket in buckets:
                    sent += self._apply(bucket.actions, in_port, frame)[0]
            elif value == CONTROLLER:
                sent.append((value, ToController(frame)))
                sent[-1][1].cookie = cookie
            elif value != in_port:  # the ingress port can be named only as IN_PORT
                sent.append((in_port if value == IN_PORT else value, frame))
        return sent, frame

    def expire(self, now):
        """Removes the flows that have been idle too long, and returns their notes."""
        refreshed = now - now % self.counter_interval if self.counter_interval else now
        if refreshed > self._refreshed:
            for flow in self.flows.values():
                flow.used = max(flow.used, flow.hit)
        self._refreshed = refreshed
        idle = [key for key, flow in self.flows.items() if 0 < flow.idle_timeout <= now - flow.used]
        return [self.flows.pop(key).note for key in idle]
