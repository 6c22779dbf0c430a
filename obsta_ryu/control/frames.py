"""The few headers that the controller reads and writes itself, within fixed bounds."""

import base64
import hmac
import struct
from socket import inet_ntoa
from typing import NamedTuple

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.addresses import mac_bytes
from obsta_ryu.forwarding.pipeline import Channel, Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.membership import packets
from obsta_ryu.membership.settings import is_link_local

NEAREST_BRIDGE = 0x0180C2_00000E  # which no bridge passes on
THROUGH_BRIDGES = 0x0FB57C_000001  # a locally administered group address, which they flood

_IPV4 = addresses.IPV4.to_bytes(2, "big")
_FROM_OUR_PROBE = mac_bytes(addresses.OWN) + addresses.LLDP.to_bytes(2, "big")
_ECHO_REPLY = mac_bytes(addresses.ECHO_REPLY)
_KNOCK, _KNOCK_ANSWER = mac_bytes(addresses.KNOCK), mac_bytes(addresses.KNOCK_ANSWER)
_BY_COOKIE = {
    addresses.NEW_HOST_COOKIE: Trap.NEW_HOST,
    addresses.STRAY_COOKIE: Trap.STRAY,
    addresses.COPY_COOKIE: Trap.COPY,
}
_SAMPLED = mac_bytes(addresses.SAMPLED)
_ETHERNET_END, _IPV4_END = 14, 34
_CHASSIS_ID, _PORT_ID, _TTL, _PORT_DESCRIPTION = 1, 2, 3, 4
_LOCALLY_ASSIGNED = b"\x07"
_CLAIM = struct.Struct("!QIQ")
_SIGNATURE_SIZE = 16
_SIGNED_LENGTH = len(base64.b64encode(bytes(_CLAIM.size + _SIGNATURE_SIZE)))


def classify(frame: bytes, cookie: int) -> Trap | None:
    """None for a frame that another app asked for."""
    if cookie in _BY_COOKIE:
        return _BY_COOKIE[cookie] if len(frame) >= _ETHERNET_END else None
    if frame[6:14] == _FROM_OUR_PROBE:
        return Trap.PROBE
    if frame[12:14] == _IPV4 and len(frame) >= _IPV4_END:
        if frame[23] == addresses.IGMP:
            return Trap.IGMP
        if frame[30] >> 4 == 0xE and frame[30:33] != b"\xe0\0\0":
            return Trap.DATA
    return None


def channel_of(frame: bytes) -> Channel:
    return Channel(inet_ntoa(frame[26:30]), inet_ntoa(frame[30:34]))


def is_sample(frame: bytes) -> bool:
    return frame[6:12] == _SAMPLED


def is_cut_short(frame: bytes) -> bool:
    return frame[12:14] == _IPV4 and len(frame) < 14 + int.from_bytes(frame[16:18], "big")


def is_query(frame: bytes) -> bool:
    """Of an IGMP frame."""
    return packets.message_type(frame) == packets.QUERY


def reports_a_host(frame: bytes) -> bool:
    """Whether an IGMP frame is a report for a group that may be routed. A bridge joins link-local ones only."""
    try:
        message = packets.decode(frame)
    except packets.Malformed:
        return False
    return isinstance(message, packets.Report) and not all(is_link_local(r.group) for r in message.records)


def for_hosts(frame: bytes, group: str) -> bytes:
    """A data frame with the addresses that a leaf would give it."""
    return mac_bytes(addresses.group_mac(group)) + mac_bytes(addresses.OWN) + frame[12:]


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


def is_knock(frame: bytes) -> bool:
    """Whether a probe is a knock, or the answer to one."""
    return frame[:6] in (_KNOCK, _KNOCK_ANSWER)


def is_knock_answer(frame: bytes) -> bool:
    return frame[:6] == _KNOCK_ANSWER


class Probe(NamedTuple):
    """Says which port it left by. A hello's nonce is 0, and a challenge's is used once.

    It has 108 bytes, since some switches cut a packet-in at 128 whatever they are told.
    """

    origin: Port
    nonce: int
    through_bridges: bool = False

    def encode(self, secret: bytes) -> bytes:
        claim = _CLAIM.pack(*self.origin, self.nonce)
        signed = claim + hmac.digest(secret, claim, "sha256")[:_SIGNATURE_SIZE]
        return _lldp(THROUGH_BRIDGES if self.through_bridges else NEAREST_BRIDGE, self.origin, base64.b64encode(signed))

    @classmethod
    def decode(cls, frame: bytes, secret: bytes) -> "Probe | None":
        """None unless the frame is one that we made."""
        text = frame[_DESCRIPTION_START : _DESCRIPTION_START + _SIGNED_LENGTH]
        try:
            dpid, number, nonce = _CLAIM.unpack_from(base64.b64decode(text))
        except (ValueError, struct.error):
            return None
        probe = cls(Port(dpid, number), nonce, frame[:6] == mac_bytes(THROUGH_BRIDGES))
        genuine = probe.encode(secret)
        return probe if hmac.compare_digest(frame[: len(genuine)], genuine) else None

    def encode_knock(self, secret: bytes) -> bytes:
        """Under a key of its own, or a host could pass a knock off as a challenge."""
        return _KNOCK + self.encode(secret + _KNOCK)[6:]

    @classmethod
    def decode_knock(cls, frame: bytes, secret: bytes) -> "Probe | None":
        return cls.decode(mac_bytes(NEAREST_BRIDGE) + frame[6:], secret + _KNOCK)
