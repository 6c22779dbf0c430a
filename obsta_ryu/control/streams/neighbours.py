"""Tell on which port an IPv6 address is, for a path walk.

MLD comes from a host's link-local address. But for each of its addresses the host also joins a solicited-node group,
which ends in the same 24 bits (RFC 4291, section 2.7.1).
"""

from obsta_ryu.base.families import V6, family_in
from obsta_ryu.base.groups import parts_of
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port
from obsta_ryu.membership import packets
from obsta_ryu.membership.datagrams import Malformed
from obsta_ryu.membership.packets import RecordType

REMEMBERED = 1024  # for each port

_SOLICITED = V6.packed("ff02::1:ff00:0")[:13]


class Neighbours(Feature):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._heard_at: dict[Port, dict[tuple[int, bytes], float]] = {}  # by VLAN and ending, the oldest first

    def ports_with(self, address: str, vlan: int | None) -> list[Port]:
        """Those where some address ends as this one does, in one VLAN or in any."""
        ending, since = V6.packed(address)[13:], self._fabric.now - self._settings.igmp.membership_interval
        return [
            port
            for port, heard in sorted(self._heard_at.items())
            if any(end == ending and vlan in (None, where) and time > since for (where, end), time in heard.items())
        ]

    def packet_in(self, arrival: Arrival) -> None:
        if arrival.trap is not Trap.IGMP or arrival.link or family_in(arrival.frame) is not V6:
            return
        try:
            report = packets.decode(arrival.frame, arrival.vlan)
        except Malformed:
            return
        for kind, group, _ in report.records if isinstance(report, packets.Report) else ():
            if (packed := parts_of(group).packed).startswith(_SOLICITED):
                heard, key = self._heard_at.setdefault(arrival.port, {}), (arrival.vlan, packed[13:])
                heard.pop(key, None)
                if kind in (RecordType.IS_EX, RecordType.TO_EX):
                    heard[key] = self._fabric.now
                if len(heard) > REMEMBERED:
                    del heard[next(iter(heard))]

    def port_changed(self, change: PortChange) -> None:
        self._heard_at.pop(change.port, None)
