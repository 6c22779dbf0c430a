"""The protocol numbers and message types that both the switches' flows and the packet decoder need."""

IGMP_PROTOCOL, ICMPV6_PROTOCOL, PIM = 2, 58, 103

# Types of ICMPv6 message (RFC 2710, RFC 3810, RFC 4286)
MLD_QUERY, MLD_V1_REPORT, MLD_DONE, MLD_V2_REPORT, MULTICAST_ROUTER_ADVERTISEMENT = 130, 131, 132, 143, 151
# The controller handles these. The rest of ICMPv6 is data.
MLD_TYPES = frozenset([MLD_QUERY, MLD_V1_REPORT, MLD_DONE, MLD_V2_REPORT, MULTICAST_ROUTER_ADVERTISEMENT])
