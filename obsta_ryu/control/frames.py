"""The few headers that the controller reads and writes itself, within fixed bounds. Tags are taken off first."""

import base64
import hmac
import struct
from typing import NamedTuple

from obsta_ryu.base.families import V4, family_in
from obsta_ryu.base.groups import group_mac, parts_of
from obsta_ryu.base.protocols import MLD_TYPES
from obsta_ryu.base.vlans import name_in
from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import mac_bytes
from obsta_ryu.forwarding.pipeline import Channel, Layout, Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.membership import datagrams, packets
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.dialects import IGMP, MLD

NEAREST_BRIDGE = 0x0180C2_00000E  # which no bridge passes on
THROUGH_BRIDGES = 0x0FB57C_000001  # a locally administered group address, which they flood

_SITE_ROUTERS = "ff05::2"  # which Linux joins on every interface if it forwards IPv6
_FROM_OUR_PROBE = mac_bytes(addresses.OWN) + addresses.LLDP.to_bytes(2, "big")
_ECHO_REPLY = mac_bytes(addresses.ECHO_REPLY)
_LOOP_PROBE, _LOOP_PROBE_ANSWER = mac_bytes(addresses.LOOP_PROBE), mac_bytes(addresses.LOOP_PROBE_ANSWER)
_BY_COOKIE = {
    addresses.NEW_HOST_COOKIE: Trap.NEW_HOST,
    addresses.UNKNOWN_UNICAST_COOKIE: Trap.UNKNOWN_UNICAST,
    addresses.COPY_COOKIE: Trap.COPY,
    addresses.WRONG_TAG_COOKIE: Trap.WRONG_TAG,
    addresses.BPDU_COOKIE: Trap.BPDU,
    addresses.FLOOD_SAMPLE_COOKIE: Trap.FLOOD_SAMPLE,
}
_SAMPLED = mac_bytes(addresses.SAMPLED)
_ETHERNET_END = 14
_CHASSIS_ID, _PORT_ID, _TTL, _PORT_DESCRIPTION = 1, 2, 3, 4
_NOTIFICATION, _TOPOLOGY_CHANGE, _FORWARDING = 0x80, 0x01, 0x20  # a type of BPDU, and two flags
_LOCALLY_ASSIGNED = b"\x07"
_PAYLOAD = struct.Struct("!QIQ")
_SIGNATURE_SIZE = 16
_SIGNED_LENGTH = len(base64.b64encode(bytes(_PAYLOAD.size + _SIGNATURE_SIZE)))


def classify(layout: Layout, frame: bytes, tag: bytes, cookie: int) -> Trap | None:
    """Returns why a frame was sent to the controller, or None if another app asked for it."""
    cookie = addresses.in_this_version(cookie)
    if frame[6:14] == _FROM_OUR_PROBE and cookie not in _BY_COOKIE:
        return Trap.PROBE
    if tag and not layout.vlans:
        return None
    if cookie in _BY_COOKIE:
        return _BY_COOKIE[cookie] if len(frame) >= _ETHERNET_END else None
    if (family := family_in(frame)) is None or family not in layout.families:
        return None
    routed = family.is_routed(frame[family.source_at + family.size : family.header_end])
    if family is V4:
        signals = frame[23] == IGMP.protocol
    elif (kind := packets.message_type(frame)) is None:  # only our trap for MLD can have sent it, or that for data
        signals = cookie == addresses.COOKIE and not routed
    else:
        signals = kind[0] == MLD.protocol and kind[1] in MLD_TYPES
    return Trap.IGMP if signals else Trap.DATA if routed else None


def channel_of(frame: bytes, vlan: int) -> Channel:
    """Returns the source and group of a data frame."""
    family = packets.dialect_of(frame).family
    middle = family.source_at + family.size
    source, group = family.text(frame[family.source_at : middle]), family.text(frame[middle : family.header_end])
    return Channel(source, name_in(vlan, group))


def is_sample(frame: bytes) -> bool:
    return frame[6:12] == _SAMPLED


def is_cut_short(frame: bytes) -> bool:
    return (family := family_in(frame)) is not None and len(frame) < datagrams.stated_length(frame, family)


def is_query(frame: bytes) -> bool:
    return packets.message_type(frame) in ((IGMP.protocol, IGMP.query), (MLD.protocol, MLD.query))


def reports_a_host(frame: bytes, vlan: int) -> bool:
    """Whether this is a report for a group that may be routed. A bridge joins link-local ones only."""
    try:
        message = packets.decode(frame, vlan)
    except Malformed:
        return False
    for record in message.records if isinstance(message, packets.Report) else ():
        (_, family), address, packed = parts_of(record.group)
        if family.is_routed(packed) and address != _SITE_ROUTERS:
            return True
    return False


def bpdu_news(frame: bytes) -> int:
    """Returns the bits by which a BPDU tells of a topology change, or that its port forwards (IEEE 802.1D, 9.3)."""
    kind, flags = frame[20:22].ljust(2, b"\0")
    return _TOPOLOGY_CHANGE if kind == _NOTIFICATION else flags & (_TOPOLOGY_CHANGE | _FORWARDING)


def for_hosts(frame: bytes, group: str) -> bytes:
    """Returns a data frame with the MAC addresses that a leaf would give it."""
    return mac_bytes(group_mac(group)) + mac_bytes(addresses.OWN) + frame[12:]


def _lldp(destination: int, port: Port, description: bytes) -> bytes:
    fields = (
        (_CHASSIS_ID, _LOCALLY_ASSIGNED + b"obsta:%016x" % port.switch),
        (_PORT_ID, _LOCALLY_ASSIGNED + b"%010d" % port.number),
        (_TTL, b"\0\x78"),
        (_PORT_DESCRIPTION, description),
        (0, b""),
    )
    body = b"".join(struct.pack("!H", kind << 9 | len(value)) + value for kind, value in fields)
    return mac_bytes(destination) + _FROM_OUR_PROBE + body


_DESCRIPTION_START = len(_lldp(0, Port(0, 0), b"")) - 2
ECHO = _lldp(addresses.ECHO, Port(0, 0), b"echo")


def is_echo_reply(frame: bytes) -> bool:
    return frame[:6] == _ECHO_REPLY


def is_loop_probe(frame: bytes) -> bool:
    """Whether a probe is a loop-detection probe, or the answer to one."""
    return frame[:6] in (_LOOP_PROBE, _LOOP_PROBE_ANSWER)


def is_loop_probe_answer(frame: bytes) -> bool:
    return frame[:6] == _LOOP_PROBE_ANSWER


class Probe(NamedTuple):
    """A signed LLDP frame that says which port it left by. A hello's nonce is 0, and a challenge's is used once.

    It has 108 bytes, since some switches cut a packet-in at 128 whatever they are told.
    """

    origin: Port
    nonce: int
    through_bridges: bool = False

    def encode(self, secret: bytes) -> bytes:
        payload = _PAYLOAD.pack(*self.origin, self.nonce)
        signed = payload + hmac.digest(secret, payload, "sha256")[:_SIGNATURE_SIZE]
        return _lldp(THROUGH_BRIDGES if self.through_bridges else NEAREST_BRIDGE, self.origin, base64.b64encode(signed))

    @classmethod
    def decode(cls, frame: bytes, secret: bytes) -> "Probe | None":
        """Returns the probe in a frame, or None unless we signed it."""
        text = frame[_DESCRIPTION_START : _DESCRIPTION_START + _SIGNED_LENGTH]
        try:
            dpid, number, nonce = _PAYLOAD.unpack_from(base64.b64decode(text))
        except (ValueError, struct.error):
            return None
        probe = cls(Port(dpid, number), nonce, frame[:6] == mac_bytes(THROUGH_BRIDGES))
        genuine = probe.encode(secret)
        return probe if hmac.compare_digest(frame[: len(genuine)], genuine) else None

    def encode_loop_probe(self, secret: bytes) -> bytes:
        """Returns it as a loop-detection probe, under a key of its own so that it cannot pass for a challenge."""
        return _LOOP_PROBE + self.encode(secret + _LOOP_PROBE)[6:]

    @classmethod
    def decode_loop_probe(cls, frame: bytes, secret: bytes) -> "Probe | None":
        return cls.decode(mac_bytes(NEAREST_BRIDGE) + frame[6:], secret + _LOOP_PROBE)
