"""IGMP's timers (RFC 3376, section 8), and which groups and how many are served."""

from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network
from socket import inet_aton
from typing import Any

from obsta_ryu.errors import InputError

V1_RESPONSE_TIME = 10.0  # seconds; an IGMPv1 host ignores the time in a query
LATE_ANSWER = 2.0  # seconds by which a host may miss that time

_MULTICAST = IPv4Network("224.0.0.0/4")
_LIMITS = {
    "robustness": (1, 7),
    "query_interval": (1, 31744),
    "query_response_interval": (0.1, 3174.4),
    "last_member_interval": (0.1, 25.5),
    "max_groups_per_port": (1, 10**7),
    "max_sources_per_group": (1, 10**7),
    "max_hosts_per_port": (0, 10**7),
}


def _setting(default: Any, help: str) -> Any:
    return field(default=default, metadata={"help": help})


def parse_range(setting: str, text: str) -> IPv4Network:
    """A prefix of groups, or one group."""
    try:
        network = IPv4Network(text)
    except ValueError as error:
        raise InputError(f"{setting}: {error}") from None
    if not network.subnet_of(_MULTICAST):
        raise InputError(f"{setting}: {text} is not within {_MULTICAST}")
    return network


@dataclass(frozen=True)
class IgmpSettings:
    querier_address: str = _setting("0.0.0.0", "the source of our queries; with 0.0.0.0, any real querier wins")
    robustness: int = _setting(2, "one more than the number of lost IGMP packets that is tolerated")
    query_interval: float = _setting(125.0, "the time between general queries")
    query_response_interval: float = _setting(10.0, "how long hosts may take to answer a general query")
    last_member_interval: float = _setting(1.0, "the time between the queries that follow a leave")
    allowed_groups: tuple[str, ...] = _setting(("224.0.0.0/4",), "the ranges of groups that are routed")
    denied_groups: tuple[str, ...] = _setting((), "the ranges of groups that are not routed, even if allowed")
    ssm_range: tuple[str, ...] = _setting(("232.0.0.0/8",), "ranges in which a join must name its sources")
    max_groups_per_port: int = _setting(4096, "the most groups joined on one port")
    max_sources_per_group: int = _setting(256, "the most senders to a group, and in one port's filter for it")
    max_hosts_per_port: int = _setting(256, "the most hosts tracked for a group on one port")

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            if not least <= getattr(self, name) <= most:
                raise InputError(f"{name} must be from {least} to {most}, not {getattr(self, name)}")
        if self.query_response_interval >= self.query_interval:
            raise InputError("query_response_interval must be less than query_interval")
        try:
            if IPv4Address(self.querier_address).is_multicast:
                raise ValueError("it is a multicast address")
        except ValueError as error:
            raise InputError(f"querier_address: {error}") from None
        _ = self._ranges

    @cached_property
    def _ranges(self) -> dict[str, list[range]]:
        ranges: dict[str, list[range]] = {"allowed_groups": [], "denied_groups": [], "ssm_range": []}
        for name, found in ranges.items():
            for text in getattr(self, name):
                network = parse_range(name, text)
                found.append(range(int(network[0]), int(network[-1]) + 1))
        return ranges

    @property
    def longest_answer_time(self) -> float:
        """How long after a query every member has answered, even if it is a little late."""
        return max(self.query_response_interval, V1_RESPONSE_TIME) + LATE_ANSWER

    def _within(self, name: str, group: str) -> bool:
        number = int.from_bytes(inet_aton(group), "big")
        return any(number in each for each in self._ranges[name])

    def routable(self, group: str) -> bool:
        return (
            not is_link_local(group)
            and self._within("allowed_groups", group)
            and not self._within("denied_groups", group)
        )

    def source_specific(self, group: str) -> bool:
        return self._within("ssm_range", group)


def is_link_local(group: str) -> bool:
    return group.startswith("224.0.0.")
