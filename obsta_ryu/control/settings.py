"""The controller's settings: their names, defaults, meanings and limits."""

import dataclasses
import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from obsta_ryu.base.endpoint import DEFAULT_API, Endpoint
from obsta_ryu.base.groups import parse_join
from obsta_ryu.base.settings import check_limits, setting
from obsta_ryu.control import port_settings
from obsta_ryu.control.profiles import StreamProfiles
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.pipeline import Layout
from obsta_ryu.forwarding.rules import is_port, port_number
from obsta_ryu.membership import IgmpSettings
from obsta_ryu.routing import ALGORITHMS, Parameters

ETCD_PORT = 2379
SECRETS = ("api_token", "cluster_password")
# When the settings are read again, these take effect without a change of any rule ...
CHANGED_IN_PLACE = {
    *("api_token", "audit_interval", "gather", "host_port_capacity", "link_capacity", "recovery_timeout"),
    *("max_trees", "max_trees_per_port", "max_unicast_hosts", "max_unicast_hosts_per_port", "static_joins"),
    *("max_vlans", "max_vlans_per_port"),
}
# ... and these stay as they are. For the others, a new `Controller` takes over from the present one's rules.
CHANGED_BY_RESTART = {
    *("api", "record_trace", "state", "table", "first_group_id", "group_id_count", "first_meter_id", "meter_id_count"),
    *("cluster", "cluster_prefix", "cluster_name", "cluster_lease", "cluster_user", "cluster_password"),
    *("cluster_ca", "cluster_cert", "cluster_key"),
}


class StaticJoin(NamedTuple):
    switch: str
    port: int
    group: str
    source: str | None


@dataclass(frozen=True)
class Settings:
    """All the settings, with times in seconds. The fields of `routing` and `igmp` are settings by their own names."""

    algorithm: str = setting("obsta", f"the routing algorithm: {', '.join(ALGORITHMS)}")
    routing: Parameters = field(default_factory=Parameters)
    slot: float = setting(1.0, "the length of a time slot", 0.001)
    gather: float = setting(0.0, "how long a join or leave waits for others before it ends the slot", 0)
    topology: str = setting("", "a topology file or name, for link weights, capacities, labels and coordinates")
    branch_costs: tuple[str, ...] = setting((), "SWITCH=COST for switches whose branch cost is not 1")
    igmp: IgmpSettings = field(default_factory=IgmpSettings)
    static_joins: tuple[str, ...] = setting((), "[SOURCE/]GROUP@SWITCH:PORT for receivers that do not report")
    source_timeout: int = setting(210, "how long a silent source keeps its tree", 1, 0xFFFF)
    probe_interval: float = setting(1.0, "the time between checks of a link; twice that while it answers", 0.01)
    live_weights: bool = setting(False, "weigh links by their measured delay and loss, not by the topology file")
    listed_links_only: bool = setting(False, "accept only the links that the topology file has")
    barrier_timeout: float = setting(3.0, "how long a switch may take to answer", 0.01)
    audit_interval: float = setting(30.0, "the least time between routine checks of a switch's tables", 0.1)
    drain_time: float = setting(1.0, "the grace period for which replaced rules stay, for packets in flight", 0)
    recovery_timeout: float = setting(20.0, "how long a restart waits for the switches to connect", 0)
    max_trees: int = setting(50_000, "the most (source, group) pairs in the network", 1)
    max_trees_per_port: int = setting(4096, "the most (source, group) pairs sent from one port", 1)
    packet_in_rate: int = setting(1000, "the most packets a second, of one kind, taken from one port", 1)
    table: int = setting(1, "the flow table for tunnels and replicas", 1, 253)
    first_group_id: int = setting(0x0B570000, "the first id that the app may use for a group entry", 0, 0xFFFFFF00)
    group_id_count: int = setting(0x10000, "how many group ids the app owns on each switch", 1)
    api: str = setting(DEFAULT_API, "where the HTTP API listens: HOST:PORT, unix:PATH or off")
    api_token: str = setting("", "the API's bearer token: needed for overrides, and for any address but loopback")
    unicast: bool = setting(False, "forward unicast and broadcast too")
    host_timeout: float = setting(300.0, "how long a host that neither sends nor answers stays known", 4)
    max_unicast_hosts: int = setting(4096, "the most MAC addresses learnt in the network", 1)
    max_unicast_hosts_per_port: int = setting(256, "the most MAC addresses learnt on one port", 1)
    router_ports: tuple[str, ...] = setting((), "SWITCH:PORT for multicast routers, besides those that are learnt")
    learn_routers: bool = setting(True, "take a port for a router's when a query or a PIM hello comes from it")
    port_vlans: tuple[str, ...] = setting((), "SWITCH:PORT=VLANS for host ports that may use only some; * for the rest")
    access_ports: tuple[str, ...] = setting((), "SWITCH:PORT=VLAN for host ports whose untagged frames are in a VLAN")
    edge_ports: tuple[str, ...] = setting((), "SWITCH:PORT for ports that forward as soon as they are up; * for all")
    bonds: tuple[str, ...] = setting((), "SWITCH:PORT+PORT for ports of one switch that act as one host port")
    forward_bpdus: bool = setting(True, "pass spanning tree's BPDUs on, so that a neighbour can block a second uplink")
    max_vlans: int = setting(256, "the most tagged VLANs in use in the network", 0)
    max_vlans_per_port: int = setting(64, "the most tagged VLANs that one port may bring into use", 0)
    link_capacity: float = setting(0.0, "Mbit/s for links that have none in the file; 0 for their ports' speed", 0)
    host_port_capacity: float = setting(0.0, "Mbit/s that a host port can take; 0 for its own speed", 0)
    stream_rates: tuple[str, ...] = setting((), "RANGE=MBPS, reserved for each stream to these groups")
    stream_priorities: tuple[str, ...] = setting((), "RANGE=N; a higher priority preempts a lower. The default is 0")
    max_stretch: float = setting(0.0, "the limit on path stretch: weight over that of the shortest path; 0 for none")
    keep_order: tuple[str, ...] = setting((), "the ranges of groups whose receivers are moved only when they must be")
    first_meter_id: int = setting(0xB57, "the first id that the app may use for a meter", 1, 0xFFFF0000)
    meter_id_count: int = setting(4096, "how many meter ids the app owns on each switch; 0 polices nothing", 0)
    fast_failover: bool = setting(False, "have the switches go round a failed link by themselves")
    record_trace: str = setting("", "a CSV file for the streams' joins and leaves, which the simulator can replay")
    state: str = setting("", "an SQLite file that keeps the operator's static joins, weights and drains")
    cluster: tuple[str, ...] = setting((), "etcd's URLs, to elect a leader among controllers and keep the overrides")
    cluster_prefix: str = setting("/obsta", "what this network's keys in etcd start with")
    cluster_name: str = setting("", "what this controller is called among them; the host's name by default")
    cluster_lease: int = setting(2, "the leader's lease: how long a silent leader keeps its place", 2, 3600)
    cluster_ca: str = setting("", "the certificate of etcd's authority, in place of the system's")
    cluster_cert: str = setting("", "the certificate that this controller shows to etcd")
    cluster_key: str = setting("", "that certificate's private key")
    cluster_user: str = setting("", "a user of etcd")
    cluster_password: str = setting("", "that user's password")

    def __post_init__(self) -> None:
        if self.algorithm not in ALGORITHMS:
            raise InputError(f"algorithm must be one of {', '.join(ALGORITHMS)}, not {self.algorithm!r}")
        check_limits(self)
        if self.first_group_id + self.group_id_count - 1 > 0xFFFFFF00:
            raise InputError("group_id_count runs past OpenFlow's last group id, 0xffffff00")
        if self.first_meter_id + self.meter_id_count - 1 > 0xFFFF0000:
            raise InputError("meter_id_count runs past OpenFlow's last meter id, 0xffff0000")
        if not (self.max_stretch == 0 or self.max_stretch >= 1):
            raise InputError(f"max_stretch must be at least 1, or 0 for no limit, not {self.max_stretch}")
        if self.listed_links_only and not self.topology:
            raise InputError("listed_links_only needs the setting topology")
        if self.api != "off" and not (Endpoint.parse(self.api).local or self.api_token):
            raise InputError(f"api is {self.api}, which is not loopback, so api_token must be set")
        self._check_cluster()
        self.parsed_branch_costs()
        self.parsed_static_joins()
        self._check_ports()
        self.parsed_profiles()

    def _check_ports(self) -> None:
        for name in ("port_vlans", "access_ports"):
            if getattr(self, name) and not self.igmp.vlans:
                raise InputError(f"{name} needs the setting vlans")
        for item, (_, vlan) in zip(self.router_ports, port_settings.parse_router_ports(self.router_ports), strict=True):
            if vlan and not self.igmp.vlans:
                raise InputError(f"router_ports: {item!r} needs the setting vlans")
        port_settings.parse_port_vlans(self.port_vlans)
        port_settings.parse_access_ports(self.access_ports)
        port_settings.parse_edge_ports(self.edge_ports)
        port_settings.parse_bonds(self.bonds)

    def _check_cluster(self) -> None:
        urls = self.parsed_cluster()
        for one, other in (("cluster_cert", "cluster_key"), ("cluster_user", "cluster_password")):
            if bool(getattr(self, one)) != bool(getattr(self, other)):
                raise InputError(f"{one} and {other} must be set together")
        if (self.cluster_ca or self.cluster_cert) and any(scheme == "http" for scheme, _ in urls):
            raise InputError("cluster has an http:// URL, with which cluster_ca and cluster_cert would not be used")
        if not re.fullmatch(r"[!-~]+", self.cluster_prefix):
            raise InputError(f"cluster_prefix must be ASCII without spaces, not {self.cluster_prefix!r}")

    def parsed_cluster(self) -> list[tuple[str, Endpoint]]:
        """Returns the scheme and the endpoint of each of etcd's URLs."""
        urls = []
        for item in self.cluster:
            if "@" in item:
                raise InputError("cluster: a user and a password go in cluster_user and cluster_password")
            found = re.fullmatch(r"(?ai)(https?)://([\w.-]+|\[[\da-f:.]+\])(?::(\d{1,5}))?/?", item)
            if not (found and 0 < (port := int(found[3] or ETCD_PORT)) < 1 << 16):
                raise InputError(f"cluster: {item!r} is not http://HOST:PORT or https://HOST:PORT")
            urls.append((found[1].lower(), Endpoint(found[2].strip("[]"), port)))
        return urls

    @property
    def layout(self) -> Layout:
        return Layout(
            self.table, self.unicast, self.igmp.families, self.igmp.vlans, self.forward_bpdus, bool(self.edge_ports)
        )

    def parsed_profiles(self) -> StreamProfiles:
        return StreamProfiles(self.stream_rates, self.stream_priorities, self.keep_order)

    def by_name(self) -> dict[str, Any]:
        return {name: getattr(getattr(self, part) if part else self, name) for name, *_, part in describe().values()}

    def parsed_branch_costs(self) -> dict[str, float]:
        costs = {}
        for item in self.branch_costs:
            switch, _, text = item.rpartition("=")
            try:
                cost = float(text)
            except ValueError:
                cost = math.nan
            if not (switch and 0 <= cost < math.inf):
                raise InputError(f"branch_costs: {item!r} is not SWITCH=COST with a cost of 0 or more")
            costs[switch.strip()] = cost
        return costs

    def parsed_static_joins(self) -> list[StaticJoin]:
        joins = []
        for item in self.static_joins:
            found = re.fullmatch(r"(?:([\w.:]+)/)?([\w.:]+)@(.+):(\w+)", item)
            if not found or (number := port_number(found[4])) is None:
                raise InputError(f"static_joins: {item!r} is not [SOURCE/]GROUP@SWITCH:PORT")
            try:
                joins.append(StaticJoin(found[3], number, *self.check_join(number, found[2], found[1])))
            except InputError as error:
                raise InputError(f"static_joins: {item!r}: {error}") from None
        return joins

    def check_join(self, port: int, group: str, source: str | None) -> tuple[str, str | None]:
        """Check that a static join can be served. Returns its group and source, each in its one spelling."""
        group, source = parse_join(group, source)
        if why := self.igmp.why_not_routed(group):
            raise InputError(f"{why}, so it may not be routed")
        if not is_port(port):
            raise InputError(f"{port} is not a port number")
        return group, source


class Description(NamedTuple):
    name: str
    default: Any
    help: str
    part: str | None  # the field of `Settings` that holds it, if it is not one itself


_PARTS: dict[str, Any] = {"routing": Parameters, "igmp": IgmpSettings}


def describe() -> dict[str, Description]:
    """Returns every setting's description, by name."""
    found = {}
    for outer in dataclasses.fields(Settings):
        part = outer.name if outer.name in _PARTS else None
        for each in dataclasses.fields(_PARTS[part]) if part else [outer]:
            found[each.name] = Description(each.name, each.default, each.metadata["help"], part)
    return found


def parse_settings(texts: Mapping[str, str]) -> Settings:
    """Read settings from their text, as a config file or the command line gives it."""
    known = describe()
    values: dict[str | None, dict[str, Any]] = {part: {} for part in (None, *_PARTS)}
    for name, text in texts.items():
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            raise InputError(f"there is no setting {name}" + (f": did you mean {near[0]}?" if near else ""))
        values[known[name].part][name] = _convert(known[name], text.strip())
    return Settings(**values[None], **{part: kind(**values[part]) for part, kind in _PARTS.items()})


_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def _convert(description: Description, text: str) -> Any:
    kind = type(description.default)
    try:
        if kind is tuple:
            return tuple(item.strip() for item in re.split(r"[,\n]", text) if item.strip())
        if kind is bool:
            return _BOOLEANS[text.lower()]
        if kind is int:
            return int(text, 16 if text.lower().startswith("0x") else 10)
        return kind(text)
    except (KeyError, ValueError):
        expected = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise InputError(f"{description.name} must be {expected}, not {text!r}") from None
