"""The rules of the election, as pure functions of state and time. `campaign.py` runs them against etcd.

The controller whose lease holds the leader's key leads. An etcd that is out of space lets nobody put that key. The
first in line of the controllers that it lists then leads. If it lists none, each controller claims the switches once,
and they obey the highest generation id.
"""

import contextlib
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from obsta_ryu.control.cluster_status import ClusterStatus, Peer, Term
from obsta_ryu.store.etcd import Stored
from obsta_ryu.store.shared_overrides import LEADER_KEY, Records

GENERATION_KEY = "cluster/generation"
PEERS = "cluster/controllers/"
IN_LINE = "in_line"  # marks the record of a controller that would lead without the key. Earlier releases would not

RENEWALS = 5  # per lease time
POLL_TIME = 0.2  # seconds between a standby's reads of the leader's key
QUICK_POLL_TIME = 0.05  # the same just after an outage of etcd, in which the leader may have died too
SPACE_TIME = 1.0  # seconds between checks that etcd has space
HEAD_START = 1.0  # seconds for a controller that has more switches, or that has led through an outage of etcd
TERM_PAUSE = 1.0  # seconds between two terms, in case something else keeps claiming the switches
YIELD_TIME = 10.0  # seconds before a leader gives way to a better one. Open vSwitch reconnects within that time


class State(NamedTuple):
    """One controller's part in the election. A time of -inf means never, and one of inf means not now."""

    me: Peer
    ttl: int  # of a lease, in seconds
    status: ClusterStatus
    lease: int = 0  # 0 for none
    term_revision: int = 0  # the revision that made the record by which we lead
    has_claimed: bool = False  # we have led without a record since etcd last had space
    renewed_at: float = -math.inf
    elected_at: float = -math.inf
    failed_at: float = -math.inf  # the last turn in which etcd had a problem
    had_space_at: float = -math.inf
    withdrew_at: float = -math.inf  # when trouble made us give up the lease
    vacant_since: float = math.inf  # the leader's key is absent
    outdone_since: float = math.inf  # we lead, but another has more than twice our switches
    unclaimed_since: float = math.inf  # etcd is full and lists nobody, and we could lead

    def with_status(self, **changes: Any) -> "State":
        return self._replace(status=self.status._replace(**changes))


class View(NamedTuple):
    """What the election's keys in etcd say."""

    leader: Stored | None  # the leader's key, or the record that stands for it while etcd is full
    peers: Mapping[int, Peer]  # by lease
    line: tuple[int, ...] = ()  # the leases of those that would lead without the key, the first in line first
    generation: int = 0  # the latest that a leader has recorded
    read_at: float = -math.inf


class Fitness(NamedTuple):
    """How fit this controller is to lead."""

    switches: int
    spent: int = 0  # the highest generation id that it may no longer use
    trouble: str | None = None
    up_to_date: bool = True  # it has etcd's latest overrides


class Register(NamedTuple):
    """Put our record among the controllers', and read again."""

    me: Peer


class TakeKey(NamedTuple):
    """Put the leader's key if it is still absent, and read again."""

    name: str


class BeginTerm(NamedTuple):
    """Record the generation id if our lease still holds the key. Only if that succeeds does `then` become the state."""

    generation: int
    then: State


class Revoke(NamedTuple):
    lease: int
    trouble: str | None = None  # the cause, if it is this controller's own fault


Decision: TypeAlias = tuple[Register | TakeKey | BeginTerm | Revoke | None, State]


# The lease, and the pace of the turns


def renewal_is_due(state: State, now: float) -> bool:
    return bool(state.lease) and now >= state.renewed_at + state.ttl / RENEWALS


def renewal_is_late(state: State, now: float) -> bool:
    return bool(state.lease) and now > state.renewed_at + 2 * state.ttl / RENEWALS


def wants_lease(state: State, trouble: str | None, now: float) -> bool:
    """Whether to ask for a lease. A controller in trouble does not, and one that has withdrawn lets others go first."""
    return not (state.lease or trouble or now < state.withdrew_at + 2 * HEAD_START)


def give_up(state: State, trouble: str | None = None) -> Decision:
    """End our term and our lease."""
    return Revoke(state.lease, trouble) if state.lease else None, state._replace(lease=0).with_status(term=None)


def space_check_is_due(state: State, now: float) -> bool:
    return now >= state.had_space_at + SPACE_TIME


def space_found(state: State, now: float) -> State:
    return state._replace(had_space_at=now, unclaimed_since=math.inf, has_claimed=False)


def turn_ended(state: State, now: float, problem: str | None = None, full: View | None = None) -> State:
    """Note any problem that etcd had in this turn. `full` is what it showed, if it was only out of space.

    The term stays as it is, so a leader goes on while etcd cannot be used.
    """
    eligible = full is not None and (state.lease in full.line or not state.has_claimed)
    state = state.with_status(problem=problem, read_only=full is not None, eligible=eligible)
    return state._replace(failed_at=now) if problem else state


def pause(state: State, now: float) -> float:
    """The seconds until the next turn."""
    if state.status.problem:
        return POLL_TIME
    if state.status.term:
        return min(state.ttl / RENEWALS, 1)
    return QUICK_POLL_TIME if now < state.failed_at + min(3 * state.ttl, 10) else POLL_TIME


# Who leads


def observe(state: State, view: View) -> State:
    """Take note of the other controllers, and end our term if one of them leads. This precedes each decision."""
    replaced = view.leader is not None and not _leads(state, view)
    return state.with_status(peers=tuple(sorted(view.peers.values())), term=None if replaced else state.status.term)


def overrides_unreadable(state: State, view: View) -> Decision:
    """Give up a key that has not yet brought us a term, since another controller may be able to read the overrides."""
    return give_up(state) if _leads(state, view) and not state.status.term else (None, state)


def decide(state: State, view: View, fitness: Fitness, now: float) -> Decision:
    """The next step while etcd has space."""
    if not state.lease:
        return None, state
    leads = _leads(state, view)
    revoke, state = _give_way(state, leads, view.peers, fitness, now)
    if revoke:
        return revoke, state
    me = state.me._replace(switches=fitness.switches)
    if view.peers.get(state.lease) != me._replace(leads=leads):
        return Register(me), state
    if view.leader is None:
        state = state._replace(vacant_since=max(min(state.vacant_since, view.read_at), state.failed_at))
        return TakeKey(me.name) if _may_take_key(state, view, fitness) else None, state
    state = state._replace(vacant_since=math.inf)
    return _hold(state, view, fitness.spent, now) if leads and fitness.up_to_date else (None, state)


def decide_while_full(state: State, view: View, fitness: Fitness, now: float, jitter: int) -> Decision:
    """The next step while etcd is out of space. No record can change then, so all agree on who is first in line.

    `jitter` is a random number, which keeps two controllers that etcd does not list from choosing the same id.
    """
    if view.leader is None:
        return None, _claim(state, view, fitness, now, jitter)
    state = state._replace(unclaimed_since=math.inf)
    if not _leads(state, view):
        return None, state
    revoke, state = _give_way(state, True, {lease: view.peers[lease] for lease in view.line}, fitness, now)
    if revoke or not fitness.up_to_date:
        return revoke, state
    begin, state = _hold(state, view, fitness.spent, now)
    return None, begin.then if begin else state  # etcd could not record the id


def _leads(state: State, view: View) -> bool:
    return view.leader is not None and view.leader.lease == state.lease != 0


def _give_way(state: State, leads: bool, peers: Mapping[int, Peer], fitness: Fitness, now: float) -> Decision:
    """Give up the lease if one of these peers would do better. The last controller keeps it, even in trouble."""
    others = [peer.switches for lease, peer in peers.items() if lease != state.lease]
    outdone = leads and max(others, default=0) > 2 * fitness.switches
    state = state._replace(outdone_since=min(state.outdone_since, now) if outdone else math.inf)
    if others and fitness.trouble:
        return give_up(state._replace(withdrew_at=now), fitness.trouble)
    return give_up(state) if now >= state.outdone_since + YIELD_TIME else (None, state)


def _may_take_key(state: State, view: View, fitness: Fitness) -> bool:
    """Whether it is our turn. Those with the most switches go first, and after an outage only if they were leading."""
    steady = state.status.term is not None or view.read_at >= state.failed_at + HEAD_START
    best = fitness.switches == max(peer.switches for peer in view.peers.values())
    return (steady and best) or view.read_at >= state.vacant_since + HEAD_START


def _hold(state: State, view: View, spent: int, now: float) -> tuple[BeginTerm | None, State]:
    """Extend our term, or begin one. Its id is the revision of our key, unless a switch or etcd knows a higher one."""
    assert view.leader
    term, revision, assured_until = state.status.term, view.leader.created, state.renewed_at + state.ttl
    if term and state.term_revision == revision and term.generation > spent:
        return None, state.with_status(term=term._replace(assured_until=assured_until))
    if now < state.elected_at + TERM_PAUSE:
        return None, state
    previous = max(view.generation, term.generation if term else 0)
    term = Term(max(revision, 1 + max(previous, spent)), previous or None, assured_until)
    elected = state._replace(term_revision=revision, elected_at=now).with_status(term=term)
    return BeginTerm(term.generation, elected), state


def _claim(state: State, view: View, fitness: Fitness, now: float, jitter: int) -> State:
    """Lead as a last resort, but only once: nothing would tell us whether one who outbids us is still there."""
    able = fitness.up_to_date and fitness.switches and not fitness.trouble
    state = state._replace(unclaimed_since=min(state.unclaimed_since, now) if able else math.inf)
    if term := state.status.term:
        return state._replace(has_claimed=True).with_status(term=term if term.generation > fitness.spent else None)
    if state.has_claimed or now < state.unclaimed_since + HEAD_START:  # in which the switches tell us what is spent
        return state
    return state.with_status(term=Term(max(view.generation, fitness.spent) + 1 + jitter, None, -math.inf))


# Reading etcd's keys


def parse_view(records: Records, read_at: float, full: bool = False) -> View:
    """What these records say. `full` means that etcd is out of space."""
    peers = _parse_peers(records)
    marked = [each for each in records.values() if each.lease in peers and f'"{IN_LINE}": true' in each.value]
    line = {each.lease: each for each in sorted(marked, key=lambda each: (-peers[each.lease].switches, each.created))}
    leader = records.get(LEADER_KEY) or (next(iter(line.values()), None) if full else None)
    if leader and leader.lease in peers:
        peers[leader.lease] = peers[leader.lease]._replace(leads=True)
    last = records.get(GENERATION_KEY)
    return View(leader, peers, tuple(line), int(last.value) if last and last.value.isdecimal() else 0, read_at)


def _parse_peers(records: Records) -> dict[int, Peer]:
    """The controllers, by their leases. Fields that a later release adds are ignored."""
    peers = {}
    for key, (value, *_, lease) in records.items():
        with contextlib.suppress(ValueError, LookupError, TypeError):
            if key.startswith(PEERS):
                said = json.loads(value)
                peers[lease] = Peer(str(said["name"]), str(said["api"]), int(said["switches"]), said["version"])
    return peers
