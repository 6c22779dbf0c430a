"""A controller's campaign for leader: the requests to etcd, the clock and the threads around `election.py`."""

import contextlib
import logging
import math
import secrets
import socket
import threading
import time
from collections.abc import Callable

from obsta_ryu import __version__
from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.control.cluster_status import Candidacy, ClusterStatus, Peer, Trouble
from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store import election
from obsta_ryu.store.etcd import Etcd, NoSpaceError
from obsta_ryu.store.shared_overrides import CLUSTER, LEADER_KEY, SharedOverrides

JITTER = 1 << 16  # the range of the generation ids that are chosen without etcd

log = logging.getLogger("obsta")


class Campaign:
    """Runs the election against etcd. Only the thread of `run` replaces the state, and any thread may read it."""

    def __init__(self, settings: Settings, overrides: SharedOverrides, trouble: Trouble) -> None:
        me = Peer(settings.cluster_name or socket.gethostname(), _api_for_others(settings.api), 0, __version__)
        self._state = election.State(me, settings.cluster_lease, ClusterStatus(me.name))
        # The timeout is short, so that another member is tried while the lease lasts.
        self._etcd, self._second_etcd = (Etcd(settings, settings.cluster_lease / 4) for _ in range(2))
        self._overrides = overrides
        self._trouble = trouble
        self._resigning, self._ended = threading.Event(), threading.Event()

    @property
    def status(self) -> ClusterStatus:
        return self._state.status

    @property
    def lease(self) -> int:
        return self._state.lease

    def run(self, candidacy: Callable[[], Candidacy], report: Callable[[ClusterStatus], None]) -> None:
        """Take part in the election until `resign`, and report the status after each turn."""
        while not self._resigning.is_set():
            ignored = self._etcd.ignores_login
            try:
                problem, full = self._take_turn(candidacy)
            except UnavailableError as error:
                problem, full = str(error), None
            self._state = election.turn_ended(self._state, time.monotonic(), problem, full)
            if self._etcd.ignores_login and not ignored:
                log.warning("etcd's authentication is off, so cluster_user is not used until that is turned on")
            report(self.status)
            self._resigning.wait(election.pause(self._state, time.monotonic()))
        with contextlib.suppress(UnavailableError):
            self._carry_out(election.give_up(self._state))
        self._ended.set()

    def keep_alive(self, sleep: Callable[[float], None]) -> None:
        """Renew the lease whenever `run` is late, as it is while Ryu's event loop is busy. Needs a native thread."""
        while not self._resigning.is_set():
            sleep(self._state.ttl / election.RENEWALS)
            if election.renewal_is_late(state := self._state, time.monotonic()) and not self._trouble():
                with contextlib.suppress(UnavailableError):
                    self._second_etcd.renew(state.lease)

    def resign(self) -> None:
        """End `run` from another thread. It revokes the lease, so that a standby can take over at once."""
        self._resigning.set()
        self._ended.wait(min(self._state.ttl, 5))

    def _take_turn(self, candidacy: Callable[[], Candidacy]) -> tuple[str | None, election.View | None]:
        """Keep the lease, read the keys and act. If etcd is out of space, return its complaint and what it shows."""
        try:
            self._keep_lease()
            if election.space_check_is_due(self._state, now := time.monotonic()):
                self._etcd.check_space()
                self._state = election.space_found(self._state, now)
            again = True
            while again:
                view, fitness = self._read(candidacy())
                again = self._carry_out(election.decide(self._state, view, fitness, time.monotonic()))
        except NoSpaceError as error:
            self._state = self._state._replace(had_space_at=-math.inf)
            view, fitness = self._read(candidacy(), full=True)
            jitter = secrets.randbelow(JITTER)
            self._carry_out(election.decide_while_full(self._state, view, fitness, time.monotonic(), jitter))
            return str(error), view
        return None, None

    def _keep_lease(self) -> None:
        state, now = self._state, time.monotonic()
        if election.renewal_is_due(state, now):
            self._state = state._replace(renewed_at=now) if self._etcd.renew(state.lease) else state._replace(lease=0)
        if election.wants_lease(self._state, self._trouble(), now):
            self._state = self._state._replace(lease=self._etcd.grant(state.ttl), renewed_at=now)

    def _read(self, candidacy: Candidacy, full: bool = False) -> tuple[election.View, election.Fitness]:
        """Read the election's keys, and catch up with the overrides."""
        now, records = time.monotonic(), self._etcd.records(CLUSTER)
        view = election.parse_view(records, now, full)
        self._state = election.observe(self._state, view)
        try:
            up_to_date = self._overrides.follow(self._etcd, records)
        except UnavailableError:
            self._carry_out(election.overrides_unreadable(self._state, view))
            raise
        return view, election.Fitness(candidacy.switches, candidacy.spent, self._trouble(), up_to_date)

    def _carry_out(self, decision: election.Decision) -> bool:
        """Adopt the state, and then make the request, which may fail. Return whether to read again at once."""
        action, self._state = decision
        etcd, lease = self._etcd, self.lease
        match action:
            case election.Register(me):
                record = me._asdict() | {election.IN_LINE: True}
                etcd.transact([], [etcd.put(f"{election.PEERS}{lease}", record, lease)])
                return True
            case election.TakeKey(name):
                etcd.transact([etcd.absent(LEADER_KEY)], [etcd.put(LEADER_KEY, name, lease)])
                return True
            case election.BeginTerm(generation, then):
                if etcd.transact([etcd.held_by(LEADER_KEY, lease)], [etcd.put(election.GENERATION_KEY, generation)]):
                    self._state = then
            case election.Revoke(former, trouble):
                if trouble:
                    log.error("this controller gives up its lease until it works again: %s", trouble)
                etcd.revoke(former)
        return False


def _api_for_others(api: str) -> str:
    """The API's address, with this machine's name in place of a wildcard."""
    if api != "off" and (endpoint := Endpoint.parse(api)).host in ("0.0.0.0", "::"):
        return str(endpoint._replace(host=socket.gethostname()))
    return api
