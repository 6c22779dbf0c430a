"""The framework's ports, errors and role messages as plain data."""

import re
from typing import Any

from obsta_ryu.forwarding.rules import LOCAL, is_port
from obsta_ryu.openflow.framework import ofproto
from obsta_ryu.openflow.roles import Kind, Message

_REQUESTS = {
    ofproto.OFPT_SET_CONFIG: "to send whole frames",
    ofproto.OFPT_PACKET_OUT: "a packet-out",
    ofproto.OFPT_FLOW_MOD: "a change of a flow",
    ofproto.OFPT_GROUP_MOD: "a change of a group",
    ofproto.OFPT_METER_MOD: "a change of a meter",
    ofproto.OFPT_MULTIPART_REQUEST: "a request for its tables or counters",
    ofproto.OFPT_BARRIER_REQUEST: "a barrier",
}
_ROLE_ERRORS = {
    (ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE): Kind.STALE,
    (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE): Kind.IS_SLAVE,
}
_ONF_ROLE_STATUS = 0x4F4E4600, 1911  # the experimenter and the type
_NO_GENERATION = (1 << 64) - 1


def port_is_up(port: Any) -> bool:
    down = port.config & ofproto.OFPPC_PORT_DOWN or port.state & ofproto.OFPPS_LINK_DOWN
    return is_port(port.port_no) and not down


def port_is_live(port: Any) -> bool:
    return bool(port.state & ofproto.OFPPS_LIVE)


def port_speed(port: Any) -> float:
    """The speed in Mbit/s, or 0 if it is not known. A bridge's own port reports a fictitious one, which is ignored."""
    return 0.0 if port.port_no == LOCAL else float(port.curr_speed / 1000)


def mininet_name(ports: dict[int, Any]) -> str | None:
    """The switch's name if Mininet has made it: its own port is then called NAME, and others NAME-eth1 and so on."""
    names = {number: port.name.decode("ascii", "replace") for number, port in ports.items()}
    name: str = names.get(ofproto.OFPP_LOCAL, "")
    named_after_it = any(each.startswith(f"{name}-eth") for each in names.values())
    return name if named_after_it and re.fullmatch(r"[\w.-]+", name, re.ASCII) else None


def error(message: Any) -> tuple[str, str]:
    """An error's reason, and what was refused. The error's data starts with the refused request."""
    if message.type == ofproto.OFPET_EXPERIMENTER:
        reason = f"error {message.exp_type} of experimenter {message.experimenter:#010x}"
    else:
        reason = ofproto.ofp_error_code_to_str(message.type, message.code)
    return reason, _REQUESTS.get(message.data[1] if len(message.data) > 1 else None, "a message")


def role_message(message: Any) -> Message | None:
    """What a parsed message says about our role, if it can say anything."""
    if message.msg_type == ofproto.OFPT_ROLE_REPLY:
        generation = 0 if message.generation_id == _NO_GENERATION else message.generation_id
        return Message(Kind.REPLY, message.xid, message.role, generation)
    if message.msg_type == ofproto.OFPT_ERROR:
        return Message(_ROLE_ERRORS.get((message.type, getattr(message, "code", None)), Kind.OTHER_ERROR), message.xid)
    if message.msg_type == ofproto.OFPT_EXPERIMENTER and (message.experimenter, message.exp_type) == _ONF_ROLE_STATUS:
        return Message(Kind.DEMOTED)
    return None


def is_about_meters(error: Any) -> bool:
    """Whether an error answers a request for the meters, which a switch need not have."""
    asked = error.data[1:2] == bytes([ofproto.OFPT_MULTIPART_REQUEST])
    return bool(asked and int.from_bytes(error.data[8:10], "big") in (ofproto.OFPMP_METER, ofproto.OFPMP_METER_CONFIG))
