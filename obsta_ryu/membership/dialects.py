"""All that differs between IGMP (RFC 3376, RFC 2236) and MLD (RFC 3810, RFC 2710).

Versions have IGMP's numbers throughout: MLDv1 is version 2, and MLDv2 is version 3.
"""

from typing import NamedTuple

from obsta_ryu.base import protocols
from obsta_ryu.base.families import V4, V6, Family


class Dialect(NamedTuple):
    name: str
    family: Family
    protocol: int
    oldest: int  # version
    # Types of message
    query: int
    reports: dict[int, int]  # by version
    leave: int
    advertisement: int  # of a multicast router (RFC 4286)
    # Destinations
    all_hosts: str
    all_routers: str
    all_newest_routers: str  # those of IGMPv3 or MLDv2
    # The source of queries when we have no address: no host has it, and it loses every querier election. Snooping
    # switches pass reports only toward a querier that has an address, and IPv6 hosts answer only such a one.
    fallback_querier: str
    # Offsets and units in a query or an older report
    group_at: int
    response_code: slice
    codes_per_second: int
    # As many as fit in 1,500 bytes
    sources_per_query: int
    sources_per_record: int

    def own_version(self, version: int) -> int:
        """Convert a version to the number that this protocol's RFCs give it."""
        return version - self.oldest + 1


IGMP = Dialect(
    "IGMP",
    V4,
    protocol=protocols.IGMP_PROTOCOL,
    oldest=1,
    query=0x11,
    reports={1: 0x12, 2: 0x16, 3: 0x22},
    leave=0x17,
    advertisement=0x30,
    all_hosts="224.0.0.1",
    all_routers="224.0.0.2",
    all_newest_routers="224.0.0.22",
    fallback_querier="255.255.255.254",
    group_at=4,
    response_code=slice(1, 2),
    codes_per_second=10,
    sources_per_query=366,
    sources_per_record=365,
)
MLD = Dialect(
    "MLD",
    V6,
    protocol=protocols.ICMPV6_PROTOCOL,
    oldest=2,
    query=protocols.MLD_QUERY,
    reports={2: protocols.MLD_V1_REPORT, 3: protocols.MLD_V2_REPORT},
    leave=protocols.MLD_DONE,
    advertisement=protocols.MULTICAST_ROUTER_ADVERTISEMENT,
    all_hosts="ff02::1",
    all_routers="ff02::2",
    all_newest_routers="ff02::16",
    fallback_querier="fe80::ffff:ffff:ffff:ffff",
    group_at=8,
    response_code=slice(4, 6),
    codes_per_second=1000,
    sources_per_query=89,
    sources_per_record=89,
)
DIALECTS = {V4: IGMP, V6: MLD}
