"""The messages by which a multicast router makes itself known (RFC 4541, section 2.1.1)."""

import math
import struct
from typing import NamedTuple

from obsta_ryu.membership import datagrams, packets
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.packets import Query
from obsta_ryu.membership.settings import IgmpSettings

PIM = 103
_PIM_HELLO, _HOLDTIME_OPTION, _DEFAULT_HOLDTIME, _FOREVER = 0x20, 1, 105, 0xFFFF  # RFC 7761, sections 4.9.2 and 4.11
_MISSED_ADVERTISEMENTS = 3.1  # three, each with its jitter (RFC 4286, section 3.1.5)


class RouterMessage(NamedTuple):
    kind: str  # query, pim or advertisement
    sender: str
    lasts: float  # seconds for which the router is to be believed in. 0 is a farewell.
    query: Query | None = None


def read_router_message(frame: bytes, vlan: int, is_pim: bool, settings: IgmpSettings) -> RouterMessage | None:
    """From PIM, or else from IGMP or MLD. None for any other message, and for a malformed one."""
    try:
        sign = _in_pim(frame) if is_pim else _in_signal(frame, vlan, settings)
    except Malformed:
        return None
    return sign if sign and settings.is_other_router(sign.sender) else None


def _in_signal(frame: bytes, vlan: int, settings: IgmpSettings) -> RouterMessage | None:
    if isinstance(query := packets.decode(frame, vlan), Query):
        interval = query.interval or settings.query_interval
        lasts = (query.robustness or settings.robustness) * interval + settings.query_response_interval
        return RouterMessage("query", query.sender, lasts, query)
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
