"""IGMP and MLD, as a router toward hosts and as a proxy toward routers.

It works on bytes and a clock alone. A section without an RFC's number is one of RFC 3376.
"""

from obsta_ryu.membership.protocol import Member, Membership
from obsta_ryu.membership.settings import IgmpSettings

__all__ = ["IgmpSettings", "Member", "Membership"]
