"""The router's side of IGMP and MLD. Knows bytes and a clock only. Sections are those of RFC 3376."""

from obsta_ryu.membership.protocol import Member, Membership
from obsta_ryu.membership.settings import IgmpSettings

__all__ = ["IgmpSettings", "Member", "Membership"]
