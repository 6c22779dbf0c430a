"""Stand for leader in etcd: whoever's lease holds the leader's key leads."""

import contextlib
import json
import math
import socket
import threading
import time
from collections.abc import Callable, Mapping

from obsta_ryu import __version__
from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.control.settings import Settings
from obsta_ryu.control.standing import Candidacy, Mandate, Peer, Standing
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store.etcd import Etcd, Stored
from obsta_ryu.store.shared_writes import LEADER_KEY, VERSION_KEY, SharedWrites

FOLDER = "cluster/"
GENERATION_KEY = "cluster/generation"
PEERS = "cluster/controllers/"

RENEWALS = 5  # in the time of a lease
LOOK_TIME = 0.2  # seconds between a standby's looks at the leader's key
HEAD_START = 1.0  # seconds for a controller that has more switches, or that has led through an outage of etcd
TERM_PAUSE = 1.0  # seconds between two generations, should something else keep claiming the switches
YIELD_TIME = 10.0  # seconds, within which Open vSwitch has called again, before a leader gives way to a better one


class Election:
    def __init__(self, settings: Settings, writes: SharedWrites) -> None:
        self.lease = 0
        self._ttl = settings.cluster_lease
        self._etcd = Etcd(settings, self._ttl / 4)  # so that another member is tried while the lease lasts
        self._writes = writes
        self._me = Peer(settings.cluster_name or socket.gethostname(), _api_for_others(settings.api), 0, __version__)
        self.verdict = Standing(self._me.name)
        self._renewed_at = self._elected_at = self._failed_at = -math.inf
        self._term = 0  # the revision of the leader's key for which we have the mandate
        self._vacant_since = self._outdone_since = math.inf
        self._resigning, self._ended = threading.Event(), threading.Event()

    def run(self, candidacy: Callable[[], Candidacy], report: Callable[[Standing], None]) -> None:
        """Until `resign`. While etcd cannot be used, the mandate stays as it was."""
        while not self._resigning.is_set():
            try:
                self._renew()
                while self._look(candidacy()):
                    pass
                self.verdict = self.verdict._replace(problem=None)
            except UnavailableError as error:
                self.verdict, self._failed_at = self.verdict._replace(problem=str(error)), time.monotonic()
            report(self.verdict)
            at_ease = self.verdict.mandate and not self.verdict.problem
            self._resigning.wait(min(self._ttl / RENEWALS, 1) if at_ease else LOOK_TIME)
        with contextlib.suppress(UnavailableError):
            self._give_up_lease()
        self._ended.set()

    def resign(self) -> None:
        """From another thread. A standby can then take over without waiting for the lease to end."""
        self._resigning.set()
        self._ended.wait(min(self._ttl, 5))

    def _renew(self) -> None:
        now = time.monotonic()
        if not self.lease or now >= self._renewed_at + self._ttl / RENEWALS:
            if not (self.lease and self._etcd.renew(self.lease)):
                self.lease = self._etcd.grant(self._ttl)
            self._renewed_at = now

    def _give_up_lease(self) -> None:
        lease, self.lease = self.lease, 0
        self.verdict = self.verdict._replace(mandate=None)
        if lease:
            self._etcd.revoke(lease)

    def _look(self, candidacy: Candidacy) -> bool:
        """True if it has changed something, and must look again."""
        etcd, now = self._etcd, time.monotonic()
        records = {FOLDER + key: record for key, record in etcd.read(FOLDER).items()}
        leader, me = records.get(LEADER_KEY), self._me._replace(switches=candidacy.switches)
        ours = leader is not None and leader.lease == self.lease
        peers = _peers(records, leader)
        self.verdict = self.verdict._replace(
            peers=tuple(sorted(peers.values())), mandate=self.verdict.mandate if ours or not leader else None
        )
        try:
            current = self._writes.follow(etcd, records.get(VERSION_KEY))
        except UnavailableError:
            if ours and not self.verdict.mandate:  # another may be able to read them
                self._give_up_lease()
            raise
        if peers.get(self.lease) != me._replace(leads=ours):
            etcd.transact([], [etcd.put(f"{PEERS}{self.lease}", me._replace(leads=False)._asdict(), self.lease)])
            return True
        most = max(peer.switches for peer in peers.values())
        self._vacant_since = math.inf if leader else max(min(self._vacant_since, now), self._failed_at)
        self._outdone_since = min(self._outdone_since, now) if ours and most > 2 * me.switches else math.inf
        if leader is None:
            steady = self.verdict.mandate or now >= self._failed_at + HEAD_START
            if (steady and me.switches == most) or now >= self._vacant_since + HEAD_START:
                etcd.transact([etcd.absent(LEADER_KEY)], [etcd.put(LEADER_KEY, me.name, self.lease)])
                return True
        elif now >= self._outdone_since + YIELD_TIME:
            self._give_up_lease()
        elif ours and current:
            self._hold(leader, records.get(GENERATION_KEY), candidacy.spent)
        return False

    def _hold(self, leader: Stored, last: Stored | None, spent: int) -> None:
        """The generation id is the election's revision, unless etcd has been rebuilt and counts from 1 again."""
        etcd, mandate, now = self._etcd, self.verdict.mandate, time.monotonic()
        if mandate is None or self._term != leader.created or mandate.generation <= spent:
            if now < self._elected_at + TERM_PAUSE:
                return
            previous = int(last.value) if last and last.value.isdecimal() else None
            generation = max(leader.created, 1 + max(previous or 0, spent, mandate.generation if mandate else 0))
            if not etcd.transact([etcd.held_by(LEADER_KEY, self.lease)], [etcd.put(GENERATION_KEY, generation)]):
                return
            mandate, self._term, self._elected_at = Mandate(generation, previous, 0), leader.created, now
        self.verdict = self.verdict._replace(mandate=mandate._replace(assured_until=self._renewed_at + self._ttl))


def _peers(records: Mapping[str, Stored], leader: Stored | None) -> dict[int, Peer]:
    """By their leases. A later release may say more about itself."""
    peers = {}
    for key, (value, *_, lease) in records.items():
        with contextlib.suppress(ValueError, LookupError, TypeError):
            if key.startswith(PEERS):
                said, leads = json.loads(value), leader is not None and leader.lease == lease
                peers[lease] = Peer(str(said["name"]), str(said["api"]), int(said["switches"]), said["version"], leads)
    return peers


def _api_for_others(api: str) -> str:
    if api != "off" and (endpoint := Endpoint.parse(api)).host in ("0.0.0.0", "::"):
        return str(endpoint._replace(host=socket.gethostname()))
    return api
