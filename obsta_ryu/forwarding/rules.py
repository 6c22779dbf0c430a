"""Table entries and the messages that carry them, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from obsta_ryu.forwarding.addresses import COOKIE

IN_PORT = 0xFFFFFFF8
CONTROLLER = 0xFFFFFFFD
LOCAL = 0xFFFFFFFE  # the bridge's own port, which leads to the machine that it runs on
PROTECTED = 0xFFFFFFFF  # in place of a port: a fast-failover group chooses it
MAX_PORT = 0xFFFFFF00
TAGGED, VLAN_ID = 0x1000, 0xFFF  # the parts of `Match.vlan_vid`


def is_port(number: int) -> bool:
    """Whether a port number is one that a host or a link can be on."""
    return 1 <= number <= MAX_PORT or number == LOCAL


def port_name(number: int) -> str:
    return "LOCAL" if number == LOCAL else str(number)


def port_number(name: str) -> int | None:
    """Parse a port's name. None for text that is neither a number nor LOCAL."""
    return LOCAL if name.upper() == "LOCAL" else int(name) if name.isdecimal() and len(name) <= 20 else None


def split_port(text: str) -> tuple[str, int] | None:
    """The switch's name and the port's number in SWITCH:PORT."""
    switch, _, name = text.rpartition(":")
    return (switch, number) if switch and (number := port_number(name)) is not None else None


class Port(NamedTuple):
    switch: int
    number: int


class Match(NamedTuple):
    """The fields that a flow matches. MAC addresses are integers, and IP addresses text. A mask of None is exact."""

    in_port: int | None = None
    eth_dst: int | None = None
    eth_dst_bits: int = 48
    eth_src: int | None = None
    eth_type: int | None = None
    ip_proto: int | None = None
    ip_src: str | None = None
    ip_dst: str | None = None
    ip_dst_mask: str | None = None
    multicast: bool | None = None  # the group bit of the destination's MAC address, in place of `eth_dst`
    vlan_vid: int | None = None  # 0 without a tag, and otherwise `TAGGED` plus the id
    vlan_mask: int | None = None
    icmpv6_type: int | None = None

    @property
    def vlan(self) -> int:
        """The VLAN id that it matches, or 0 if it names none."""
        return (self.vlan_vid or 0) & VLAN_ID


class Output(NamedTuple):
    """Send a copy out of a port, after setting those addresses that are given."""

    port: int
    eth_dst: int | None = None
    eth_src: int | None = None
    failover_group: int | None = None  # with the port `PROTECTED`: a fast-failover group
    untagged: bool = False  # take the frame's tag off. In a flow, such outputs must come last.


class FlowKey(NamedTuple):
    """What identifies a flow. A match read from a switch that `Match` cannot express stays encoded."""

    table: int
    priority: int
    match: Match | bytes


class Flow(NamedTuple):
    """A flow entry. With no outputs, group or next table, it drops what it matches."""

    key: FlowKey
    outputs: tuple[Output, ...] = ()
    group: int | None = None
    goto: int | None = None
    idle_timeout: int = 0
    report_removal: bool = True  # so that we hear of it when somebody else removes the flow
    cookie: int = COOKIE
    meter: int | None = None
    access_vlan: int = 0  # first put the frame, which has no tag or one with id 0, into this VLAN
    resubmit: int | None = None  # look the frame up again, as if it had come by this port

    @property
    def vlan(self) -> int:
        """The VLAN of the frames that it takes, or 0 if it names none."""
        return self.access_vlan or (self.key.match.vlan if isinstance(self.key.match, Match) else 0)

    @property
    def needs(self) -> list["Key"]:
        """The entries that a switch must have before it takes this one."""
        keys: list[Key] = _failover_groups(self.outputs) if self.group is None else [self.group]
        return keys if self.meter is None else [*keys, MeterKey(self.meter)]

    @property
    def drops(self) -> bool:
        return not self.outputs and self.group is None and self.goto is None and self.resubmit is None

    def copies(self, groups: Mapping[int, "Group"]) -> list[Output]:
        """The copies that it sends, directly or through these groups, while every port is live."""
        outputs = self.outputs
        if self.group is not None:
            group = groups.get(self.group)
            outputs = group.outputs[: 1 if group.failover else None] if group else ()
        copies = []
        for output in outputs:
            if output.failover_group is None:
                copies.append(output)
            elif (chained := groups.get(output.failover_group)) and chained.failover and chained.outputs:
                first = chained.outputs[0]
                copies.append(Output(first.port, first.eth_dst or output.eth_dst, output.eth_src))
        return copies


class Group(NamedTuple):
    """A group entry with one bucket for each output. Its type is ALL or, with `failover`, FAST_FAILOVER.

    A fast-failover group uses the first output whose port is live, even if that is the ingress port.
    """

    key: int
    outputs: tuple[Output, ...]
    failover: bool = False

    @property
    def needs(self) -> list["Key"]:
        return _failover_groups(self.outputs)


def _failover_groups(outputs: tuple[Output, ...]) -> list["Key"]:
    return [output.failover_group for output in outputs if output.failover_group is not None]


class MeterKey(NamedTuple):
    id: int


class Meter(NamedTuple):
    """A meter that drops what exceeds its rate. Removing it removes the flows that use it."""

    key: MeterKey
    kbps: int
    burst_kb: int


Key: TypeAlias = FlowKey | int | MeterKey  # an int is a group's id
Entry: TypeAlias = Flow | Group | Meter


class Tables(NamedTuple):
    """What a switch says it holds: our flows, all groups, and the packets that each flow has matched."""

    flows: list[Flow]
    groups: list[Group]
    packets: dict[FlowKey, int]
    whole: bool = True  # false if the switch refused to list some of them
    meters: Sequence[Meter] = ()  # all, if they were asked for


class PortCounters(NamedTuple):
    sent: int
    received: int
    dropped: int  # on the way out
    received_bytes: int
    tunnelled_bytes: int  # of those, the ones that our trees sent


class Usage(NamedTuple):
    """The traffic that has come in by one port."""

    bytes: dict[FlowKey, int]  # by flow, before any meter
    dropped: dict[int, int]  # packets, by meter


class Traffic(NamedTuple):
    """The counters of a switch's ports, and the packets of its flows for the flood and for unicast from links."""

    ports: dict[int, PortCounters]
    packets: dict[FlowKey, int]


@dataclass(slots=True)
class PutFlow:
    """Add a flow, or replace the one with the same key in one step."""

    flow: Flow


@dataclass(slots=True)
class PutGroup:
    group: Group
    replace: bool


@dataclass(slots=True)
class PutMeter:
    meter: Meter
    replace: bool


@dataclass(slots=True)
class Delete:
    key: Key


@dataclass(slots=True)
class PacketOut:
    ports: tuple[int, ...]
    frame: bytes


class Barrier:
    """A barrier request, answered once everything before it is done. Between two, a switch may reorder freely."""


@dataclass(slots=True)
class ReadTables:
    """A request for a switch's entries, answered with `Tables`."""

    meters: bool = False
    rules: bool = True  # the flows and the groups


@dataclass(slots=True)
class ReadUsage:
    """A request for the counters of one ingress port's flows and of the meters, answered with `Usage`."""

    port: int
    meters: bool
    eth_type: int | None = None


class ReadCounters:
    """A request for port statistics, answered with `PortCounters` for each port."""


@dataclass(slots=True)
class ReadTraffic:
    """A request for the counters in which a storm shows, answered with `Traffic`. `table` is the second table."""

    table: int


class Configure:
    """Ask for whole frames in packet-ins. Without it, Open vSwitch sends none on a connection that it accepted."""


class Disconnect:
    """Close the connection, so that the switch opens a new one."""


Read: TypeAlias = ReadTables | ReadCounters | ReadUsage | ReadTraffic
Reply: TypeAlias = Tables | dict[int, PortCounters] | Usage | Traffic
Message: TypeAlias = PutFlow | PutGroup | PutMeter | Delete | PacketOut | Barrier | Read | Configure | Disconnect


class Outgoing(NamedTuple):
    """A message, its number on its switch's connection, and why it is sent."""

    sequence: int
    message: Message
    cause: str
