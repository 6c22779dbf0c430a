"""The messages by which a multicast router makes itself known (RFC 4541, section 2.1.1)."""

import math
import struct
from typing import NamedTuple

from obsta_ryu.membership import packets
from obsta_ryu.membership.packets import NO_ADDRESS, STAND_IN_ADDRESS, Malformed, Query
from obsta_ryu.membership.settings import IgmpSettings

PIM = 103
_PIM_HELLO, _HOLDTIME_OPTION, _DEFAULT_HOLDTIME, _FOREVER = 0x20, 1, 105, 0xFFFF  # RFC 7761, sections 4.9.2 and 4.11
_MISSED_ADVERTISEMENTS = 3.1  # three, each with its jitter (RFC 4286, section 3.1.5)


class Sign(NamedTuple):
    kind: str  # query, pim or advertisement
    sender: str
    lasts: float  # seconds for which the router is to be believed in. 0 is a farewell.
    query: Query | None = None


def read_sign(frame: bytes, settings: IgmpSettings) -> Sign | None:
    """None for any other frame, and for a malformed one."""
    try:
        sign = _read(frame, settings)
    except Malformed:
        return None
    return None if sign is None or sign.sender in (STAND_IN_ADDRESS, NO_ADDRESS, settings.querier_address) else sign


def _read(frame: bytes, settings: IgmpSettings) -> Sign | None:
    kind = packets.message_type(frame)
    if kind == packets.QUERY and isinstance(query := packets.decode(frame), Query):
        interval = query.interval or settings.query_interval
        lasts = (query.robustness or settings.robustness) * interval + settings.query_response_interval
        return Sign("query", query.sender, lasts, query)
    if kind == packets.ADVERTISEMENT:
        sender, message = packets.unwrap(frame)
        return Sign("advertisement", sender, _MISSED_ADVERTISEMENTS * message[1]) if len(message) >= 8 else None
    if kind == _PIM_HELLO:
        sender, message = packets.unwrap(frame, PIM)
        return Sign("pim", sender, _holdtime(message))
    return None


def _holdtime(hello: bytes) -> float:
    at = 4
    while at + 6 <= len(hello):
        option, length, value = struct.unpack_from("!HHH", hello, at)
        if (option, length) == (_HOLDTIME_OPTION, 2):
            return math.inf if value == _FOREVER else float(value)
        at += 4 + length
    return _DEFAULT_HOLDTIME
