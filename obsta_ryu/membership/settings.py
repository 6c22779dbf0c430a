"""The timers of IGMP and MLD (RFC 3376, section 8), and which groups and how many are served."""

from dataclasses import dataclass
from functools import cached_property

from obsta_ryu.base.families import FAMILIES, V4, V6, Family, family_of, parse_address
from obsta_ryu.base.groups import GroupRange, Subnet, has_wide_scope, parts_of
from obsta_ryu.base.settings import check_limits, setting
from obsta_ryu.errors import InputError
from obsta_ryu.membership.datagrams import is_link_address
from obsta_ryu.membership.dialects import DIALECTS, MLD

V1_RESPONSE_TIME = 10.0  # seconds; an IGMPv1 host ignores the time in a query
LATE_ANSWER = 2.0  # seconds by which a host may miss that time


@dataclass(frozen=True)
class IgmpSettings:
    """The settings of IGMP and MLD alike. Times are in seconds."""

    ipv6: bool = setting(True, "route IPv6 groups and speak MLD; false leaves them to other apps")
    vlans: bool = setting(True, "make each VLAN a segment; false leaves tagged frames to other apps")
    querier_address: str = setting("0.0.0.0", "the source of our queries; with 0.0.0.0, any real querier wins")
    mld_querier_address: str = setting(MLD.fallback_querier, "the same for MLD; the default loses to any real querier")
    robustness: int = setting(2, "one more than the number of lost reports or queries that is tolerated", 1, 7)
    query_interval: float = setting(125.0, "the time between general queries", 1, 31744)
    query_response_interval: float = setting(10.0, "how long hosts may take to answer a general query", 0.1, 3174.4)
    last_member_interval: float = setting(1.0, "the time between the queries that follow a leave", 0.1, 25.5)
    allowed_groups: tuple[str, ...] = setting((V4.multicast, V6.multicast), "the ranges of groups that are routed")
    denied_groups: tuple[str, ...] = setting((), "the ranges of groups that are not routed, even if allowed")
    ssm_range: tuple[str, ...] = setting(("232.0.0.0/8", "ff3x::/32"), "ranges in which a join must name its sources")
    max_groups_per_port: int = setting(4096, "the most groups joined on one port", 1, 10**7)
    max_sources_per_group: int = setting(256, "the most senders to a group, and in one port's filter for it", 1, 10**7)
    max_hosts_per_port: int = setting(256, "the most hosts tracked for a group on one port", 0, 10**7)

    def __post_init__(self) -> None:
        check_limits(self)
        if self.query_response_interval >= self.query_interval:
            raise InputError("query_response_interval must be less than query_interval")
        ours = parse_address(self.querier_address)
        if ours is None or family_of(ours) is not V4 or V4.is_group(V4.packed(ours)):
            raise InputError(f"querier_address must be an IPv4 address and no group, not {self.querier_address!r}")
        ours = parse_address(self.mld_querier_address)
        if ours is None or not is_link_address(family_of(ours).packed(ours)):
            raise InputError(f"mld_querier_address must be within fe80::/10, not {self.mld_querier_address!r}")
        _ = self._ranges

    @cached_property
    def _ranges(self) -> dict[str, list[GroupRange]]:
        names = "allowed_groups", "denied_groups", "ssm_range"
        return {name: [GroupRange.parse(name, text) for text in getattr(self, name)] for name in names}

    @cached_property
    def own_addresses(self) -> dict[Family, str]:
        return {V4: self.querier_address, V6: V6.text(V6.packed(self.mld_querier_address))}

    def is_other_router(self, sender: str) -> bool:
        """Whether a query's sender is another router. One without an address is a snooping switch."""
        family = family_of(sender)
        return sender not in (family.unspecified, DIALECTS[family].fallback_querier, self.own_addresses[family])

    @property
    def families(self) -> tuple[Family, ...]:
        return FAMILIES if self.ipv6 else (V4,)

    def subnets(self, vlan: int) -> list[Subnet]:
        """Returns a VLAN's subnets, one for each family that we serve."""
        return [Subnet(vlan, family) for family in self.families]

    @property
    def membership_interval(self) -> float:
        return self.robustness * self.query_interval + self.query_response_interval

    @property
    def longest_answer_time(self) -> float:
        """The time after a query by which every member has answered, even if it is a little late."""
        return max(self.query_response_interval, V1_RESPONSE_TIME) + LATE_ANSWER

    def _within(self, name: str, group: str) -> bool:
        return any(each.holds(group) for each in self._ranges[name])

    def why_left(self, subnet: Subnet) -> str | None:
        """Returns why a subnet's traffic is left to other apps, or None if it is ours."""
        if subnet.family is V6 and not self.ipv6:
            return "the setting ipv6 is off"
        return "the setting vlans is off" if subnet.vlan and not self.vlans else None

    def why_not_routed(self, group: str) -> str | None:
        if left := self.why_left(parts_of(group).subnet):
            return f"{group} is left to other apps: {left}"
        if not has_wide_scope(group):
            return f"{group} has no wider scope than the link"
        if not self._within("allowed_groups", group) or self._within("denied_groups", group):
            return f"{group} is outside allowed_groups, or within denied_groups"
        return None

    def routable(self, group: str) -> bool:
        return self.why_not_routed(group) is None

    def source_specific(self, group: str) -> bool:
        return self._within("ssm_range", group)
