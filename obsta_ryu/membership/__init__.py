"""The router's side of IGMP (RFC 3376, RFC 2236, RFC 4604). Knows bytes and a clock only."""

from obsta_ryu.membership.protocol import Member, Membership
from obsta_ryu.membership.settings import IgmpSettings

__all__ = ["IgmpSettings", "Member", "Membership"]
