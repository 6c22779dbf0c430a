"""Router discovery: the messages that show a multicast router on a port (RFC 4541, section 2.1.1)."""

import math
import struct
from typing import NamedTuple

from obsta_ryu.base.protocols import PIM
from obsta_ryu.membership import datagrams, packets
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.packets import Query
from obsta_ryu.membership.settings import IgmpSettings

_PIM_HELLO, _HOLDTIME_OPTION, _DEFAULT_HOLDTIME, _FOREVER = 0x20, 1, 105, 0xFFFF  # RFC 7761, sections 4.9.2 and 4.11
_MISSED_ADVERTISEMENTS = 3.1  # three, each with its jitter (RFC 4286, section 3.1.5)


class RouterMessage(NamedTuple):
    """A query, a PIM Hello or a Multicast Router Advertisement (RFC 4286) from another router."""

    kind: str  # query, pim or advertisement
    sender: str
    hold_time: float  # the hold time in seconds. 0 says that the router is going down.
    query: Query | None = None


def read_router_message(frame: bytes, vlan: int, is_pim: bool, settings: IgmpSettings) -> RouterMessage | None:
    """Decode a PIM, IGMP or MLD frame. None if it is malformed, or does not show another router."""
    try:
        message = _in_pim(frame) if is_pim else _in_igmp(frame, vlan, settings)
    except Malformed:
        return None
    return message if message and settings.is_other_router(message.sender) else None


def _in_igmp(frame: bytes, vlan: int, settings: IgmpSettings) -> RouterMessage | None:
    if isinstance(query := packets.decode(frame, vlan), Query):
        interval = query.interval or settings.query_interval
        hold_time = (query.robustness or settings.robustness) * interval + settings.query_response_interval
        return RouterMessage("query", query.sender, hold_time, query)
    if query is not None:
        return None
    dialect = packets.dialect_of(frame)
    sender, message = datagrams.unwrap(frame, dialect.protocol)
    advertises = message[0] == dialect.advertisement
    return RouterMessage("advertisement", sender, _MISSED_ADVERTISEMENTS * message[1]) if advertises else None


def _in_pim(frame: bytes) -> RouterMessage | None:
    sender, message = datagrams.unwrap(frame, PIM)
    return RouterMessage("pim", sender, _holdtime(message)) if message[0] == _PIM_HELLO else None


def _holdtime(hello: bytes) -> float:
    at = 4
    while at + 6 <= len(hello):
        option, length, value = struct.unpack_from("!HHH", hello, at)
        if (option, length) == (_HOLDTIME_OPTION, 2):
            return math.inf if value == _FOREVER else float(value)
        at += 4 + length
    return _DEFAULT_HOLDTIME
