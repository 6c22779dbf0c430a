"""The rules for OpenFlow's roles, as pure functions of state and time. `standby.py` runs them on the connections.

With roles, a switch refuses every controller but the one that has claimed it with the highest generation id.
"""

import logging
from enum import Enum, IntEnum, auto
from typing import NamedTuple, TypeAlias

from obsta_ryu.control.cluster_status import ClusterStatus

TICK_TIME = 0.5  # seconds. Timeouts count ticks, so that a pause of this process is not blamed on a switch
ANSWER_TICKS = 6  # a connection that leaves a request unanswered for longer is closed
POLL_TICKS = 10  # between a standby's requests to a switch, by which it notices dead connections
DOUBT_TIME = 10.0  # seconds, within which Open vSwitch would have connected to a newer leader too


class Role(IntEnum):
    """OpenFlow's OFPCR_ROLE_*. A request for NOCHANGE only asks for the present role and generation id."""

    NOCHANGE = 0
    EQUAL = 1
    MASTER = 2
    SLAVE = 3


class State(NamedTuple):
    """Whether this controller leads."""

    status: ClusterStatus  # the election's, but without a term that a switch has overruled
    spent: int = 0  # the highest generation id that we may no longer use


class Exchange(NamedTuple):
    """The latest role request on one connection."""

    opened_at: float  # the connection
    role: Role = Role.NOCHANGE
    xid: int | None = None  # None once it is answered
    ticks: int = 0  # since it was sent


class Kind(Enum):
    REPLY = auto()
    STALE = auto()  # the error for a request whose generation id is too low
    IS_SLAVE = auto()  # the error for a change that a slave has sent
    OTHER_ERROR = auto()
    DEMOTED = auto()  # Open vSwitch's notice to a master that it is one no longer


class Message(NamedTuple):
    """What a switch has said about our role."""

    kind: Kind
    xid: int = 0
    role: int = Role.NOCHANGE
    generation: int = 0  # 0 if the switch knows none


class Request(NamedTuple):
    """Send a role request."""

    role: Role
    generation: int = 0


class Serve(NamedTuple):
    """Hand the connection to the core."""

    fenced: bool  # the switch will refuse us once we are replaced


class StepDown(NamedTuple):
    """Take all connections from the core, and replace the core."""

    cause: str | None = None  # None if the switch that has just spoken has another master


class Log(NamedTuple):
    text: str
    level: int = logging.INFO


class Close(NamedTuple):
    """Close the connection."""


Action: TypeAlias = Request | Serve | StepDown | Log | Close


def on_election(state: State, status: ClusterStatus) -> tuple[list[Action], State]:
    """Lead or stand by, as the election says. A `Request` is for every connection."""
    if status.term and status.term.generation <= state.spent:  # a switch knows of a later term
        status = status._replace(term=None, peers=tuple(peer._replace(leads=False) for peer in status.peers))
    actions: list[Action] = []
    held, term = state.status.term, status.term
    if held and not (term and held.generation in (term.generation, term.previous or held.generation)):
        actions.append(StepDown("another has led meanwhile" if term else "it has lost or given up its place in etcd"))
        held, state = None, _stepped_down(state)
    if term and not held:
        actions.append(Log(f"this controller now leads, with the generation id {term.generation}"))
    if term and not (held and held.generation == term.generation):
        actions.append(Request(Role.MASTER, term.generation))
    return actions + _news(state.status, status), state._replace(status=status)


def _news(before: ClusterStatus, after: ClusterStatus) -> list[Action]:
    """What to log about etcd and about the leader."""
    news: list[Action] = []
    if after.problem and (after.problem, after.effect) != (before.problem, before.effect):
        news.append(Log(f"{after.problem}. Until this controller can use it again, {after.effect}", logging.WARNING))
    elif before.problem and not after.problem:
        news.append(Log("etcd can be used again"))
    if after.leader and not after.term and after.explain() != before.explain():
        news.append(Log(after.explain()))
    return news


def _stepped_down(state: State) -> State:
    spent = max(state.spent, state.status.term.generation) if state.status.term else state.spent
    return State(state.status._replace(term=None, peers=()), spent)


def on_tick(state: State, exchange: Exchange, served: bool) -> tuple[Action | None, Exchange]:
    """Poll a connection that the core does not use, or close it if it does not answer."""
    exchange = exchange._replace(ticks=exchange.ticks + 1)
    if served:
        return None, exchange
    if exchange.xid is not None:
        return Close() if exchange.ticks > ANSWER_TICKS else None, exchange
    return Request(Role.NOCHANGE) if state.status.term or exchange.ticks >= POLL_TICKS else None, exchange


def on_message(
    state: State, exchange: Exchange, message: Message, now: float, *, served: bool, any_served: bool
) -> tuple[Action | None, State, Exchange]:
    """Act on what a switch says. `served` tells whether the core uses this connection, and `any_served` any at all."""
    action: Action | None
    term = state.status.term
    if message.kind is Kind.DEMOTED or message.xid != exchange.xid:  # no answer to our latest request
        action = StepDown() if served and message.kind in (Kind.DEMOTED, Kind.IS_SLAVE) else None
    elif message.kind is Kind.STALE:
        action = StepDown() if exchange.role is Role.MASTER else Request(Role.NOCHANGE)
    elif message.kind is Kind.REPLY:
        if term is None or message.generation != term.generation:
            state = state._replace(spent=max(state.spent, message.generation))
        action, exchange = _on_reply(state, exchange, message, now, served, any_served), exchange._replace(xid=None)
    else:  # the switch has no roles
        action, exchange = Serve(fenced=False) if term and not served else None, exchange._replace(xid=None)
    return action, _stepped_down(state) if isinstance(action, StepDown) else state, exchange


def _on_reply(
    state: State, exchange: Exchange, reply: Message, now: float, served: bool, any_served: bool
) -> Action | None:
    if term := state.status.term:
        if reply.generation > term.generation:
            return StepDown()
        if exchange.role is Role.MASTER:
            return None if served else Serve(fenced=reply.role == Role.MASTER)
        # A switch that has restarted accepts any leader, even a replaced one. So we claim it only if the lease or
        # another switch confirms our term, or if a successor has had time to come first.
        confirmed = reply.generation == term.generation or now < term.assured_until or any_served
        if confirmed or now >= exchange.opened_at + DOUBT_TIME:
            return Request(Role.MASTER, term.generation)
    if reply.role != Role.SLAVE and exchange.role is Role.NOCHANGE:
        return Request(Role.SLAVE, reply.generation)  # a lower id would be refused, and a higher one depose the leader
    return None
