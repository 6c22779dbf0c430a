"""The events by which switches reach the core."""

from dataclasses import dataclass, field
from typing import TypeAlias

from obsta_ryu.forwarding.rules import FlowKey, Port, Reply


@dataclass(slots=True)
class Connected:
    dpid: int
    ports: frozenset[int]  # those that are up
    name: str | None = None  # if Mininet has given it one
    speeds: dict[int, float] = field(default_factory=dict)  # by port, as in `PortChanged`
    live: frozenset[int] = frozenset()  # likewise


@dataclass(slots=True)
class Duplicate:
    """A second connection has a connected switch's id. It takes over if the first proves dead."""

    dpid: int
    explanation: str


@dataclass(slots=True)
class Disconnected:
    dpid: int


@dataclass(slots=True)
class PortChanged:
    port: Port
    up: bool
    speed: float = 0.0  # in Mbit/s; 0 if it is not known
    live: bool = False  # the switch says that it works, which takes in BFD and CFM


@dataclass(slots=True)
class PacketIn:
    port: Port
    frame: bytes
    cookie: int = 0  # of the flow that sent it


@dataclass(slots=True)
class BarrierAnswered:
    dpid: int
    sequence: int


@dataclass(slots=True)
class Refused:
    dpid: int
    sequence: int
    reason: str
    request: str = "a message"


@dataclass(slots=True)
class FlowRemoved:
    dpid: int
    key: FlowKey
    idle: bool


@dataclass(slots=True)
class Replied:
    """The answer to the request for tables or counters that had this number."""

    dpid: int
    sequence: int
    reply: Reply


Event: TypeAlias = (
    Connected | Duplicate | Disconnected | PortChanged | PacketIn | BarrierAnswered | Refused | FlowRemoved | Replied
)
