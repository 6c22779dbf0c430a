"""Stand for leader in etcd: whoever's lease holds the leader's key leads.

An etcd that is out of space lets nobody put that key. The first in line of the controllers that it lists then leads.
If it lists none, each of the others claims the switches once, and those obey the highest generation id.
"""

import contextlib
import json
import logging
import math
import secrets
import socket
import threading
import time
from collections.abc import Callable

from obsta_ryu import __version__
from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.control.cluster_status import Candidacy, ClusterStatus, Peer, Term, Trouble
from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store.etcd import Etcd, NoSpaceError, Stored
from obsta_ryu.store.shared_overrides import CLUSTER, LEADER_KEY, Records, SharedOverrides

GENERATION_KEY = "cluster/generation"
PEERS = "cluster/controllers/"
IN_LINE = "in_line"  # in the record of a controller that would lead without the key, as earlier releases would not

RENEWALS = 5  # in the time of a lease
LOOK_TIME = 0.2  # seconds between a standby's looks at the leader's key
QUICK_LOOK_TIME = 0.05  # the same just after an outage of etcd, in which the leader may have died too
SPACE_TIME = 1.0  # seconds between checks that etcd still stores
HEAD_START = 1.0  # seconds for a controller that has more switches, or that has led through an outage of etcd
TERM_PAUSE = 1.0  # seconds between two generations, should something else keep claiming the switches
SPREAD = 1 << 16  # of the generation ids that are chosen without etcd, so that no two controllers choose the same
YIELD_TIME = 10.0  # seconds, within which Open vSwitch has called again, before a leader gives way to a better one

log = logging.getLogger("obsta")


class Election:
    def __init__(self, settings: Settings, overrides: SharedOverrides, trouble: Trouble) -> None:
        self.lease = 0
        self._ttl = settings.cluster_lease
        # The short timeout is so that another member is tried while the lease lasts.
        self._etcd, self._second_etcd = (Etcd(settings, self._ttl / 4) for _ in range(2))
        self._overrides = overrides
        self._trouble = trouble
        self._me = Peer(settings.cluster_name or socket.gethostname(), _api_for_others(settings.api), 0, __version__)
        self.verdict = ClusterStatus(self._me.name)
        self._renewed_at = self._elected_at = self._failed_at = self._had_space_at = self._left_at = -math.inf
        self._term = 0  # the revision of the record for which we have the mandate
        self._vacant_since = self._outdone_since = self._unclaimed_since = math.inf
        self._has_claimed = False  # without etcd's consent, since that last had space
        self._resigning, self._ended = threading.Event(), threading.Event()

    def run(self, candidacy: Callable[[], Candidacy], report: Callable[[ClusterStatus], None]) -> None:
        """Stand for leader until `resign`. While etcd cannot be used, the mandate stays as it was."""
        while not self._resigning.is_set():
            ignored = self._etcd.ignores_login
            try:
                problem, eligible = self._take_turn(candidacy)
                self.verdict = self.verdict._replace(problem=problem, read_only=bool(problem), eligible=eligible)
            except UnavailableError as error:
                self.verdict = self.verdict._replace(problem=str(error), read_only=False, eligible=False)
            if self.verdict.problem:
                self._failed_at = time.monotonic()
            if self._etcd.ignores_login and not ignored:
                log.warning("etcd's authentication is off, so cluster_user is not used until that is turned on")
            report(self.verdict)
            self._resigning.wait(self._pause())
        with contextlib.suppress(UnavailableError):
            self._give_up_lease()
        self._ended.set()

    def tide_over(self, sleep: Callable[[float], None]) -> None:
        """Renew the lease whenever `run` is late, as it is while Ryu's event loop is busy. For a native thread."""
        while not self._resigning.is_set():
            sleep(self._ttl / RENEWALS)
            late = time.monotonic() > self._renewed_at + 2 * self._ttl / RENEWALS
            if (lease := self.lease) and late and not self._trouble():
                with contextlib.suppress(UnavailableError):
                    self._second_etcd.renew(lease)

    def resign(self) -> None:
        """From another thread. A standby can then take over without waiting for the lease to end."""
        self._resigning.set()
        self._ended.wait(min(self._ttl, 5))

    def _take_turn(self, candidacy: Callable[[], Candidacy]) -> tuple[str | None, bool]:
        """Renew the lease and look. Returns etcd's complaint if it is out of space, and whether we could then lead."""
        try:
            self._renew()
            self._check_space()
            while self._look(candidacy()):
                pass
        except NoSpaceError as error:
            self._had_space_at = -math.inf
            return str(error), self._look_read_only(candidacy())
        return None, False

    def _pause(self) -> float:
        if self.verdict.problem:
            return LOOK_TIME
        if self.verdict.term:
            return min(self._ttl / RENEWALS, 1)
        return QUICK_LOOK_TIME if time.monotonic() < self._failed_at + min(3 * self._ttl, 10) else LOOK_TIME

    def _renew(self) -> None:
        """Keep the lease, or get one. A controller in trouble gets none, and one that has left lets others go first."""
        now = time.monotonic()
        if self.lease and now >= self._renewed_at + self._ttl / RENEWALS:
            if self._etcd.renew(self.lease):
                self._renewed_at = now
            else:
                self.lease = 0
        if not (self.lease or self._trouble() or now < self._left_at + 2 * HEAD_START):
            self.lease, self._renewed_at = self._etcd.grant(self._ttl), now

    def _check_space(self) -> None:
        if (now := time.monotonic()) >= self._had_space_at + SPACE_TIME:
            self._etcd.check_space()
            self._had_space_at, self._unclaimed_since, self._has_claimed = now, math.inf, False

    def _give_up_lease(self) -> None:
        lease, self.lease = self.lease, 0
        self.verdict = self.verdict._replace(term=None)
        if lease:
            self._etcd.revoke(lease)

    def _look(self, candidacy: Candidacy) -> bool:
        """Read the election's keys, and act on them. True if it has changed something, and must look again."""
        etcd, now, records = self._etcd, time.monotonic(), self._etcd.records(CLUSTER)
        leader, me = records.get(LEADER_KEY), self._me._replace(switches=candidacy.switches)
        peers, ours = _peers(records, leader), self._holds(leader)
        current = self._follow(records, leader, peers)
        if not self.lease or self._give_way(ours, me.switches, peers):
            return False
        if peers.get(self.lease) != me._replace(leads=ours):
            etcd.transact([], [etcd.put(f"{PEERS}{self.lease}", me._asdict() | {IN_LINE: True}, self.lease)])
            return True
        self._vacant_since = math.inf if leader else max(min(self._vacant_since, now), self._failed_at)
        if leader is None:
            steady = self.verdict.term or now >= self._failed_at + HEAD_START
            best = me.switches == max(peer.switches for peer in peers.values())
            if (steady and best) or now >= self._vacant_since + HEAD_START:
                etcd.transact([etcd.absent(LEADER_KEY)], [etcd.put(LEADER_KEY, me.name, self.lease)])
                return True
        elif ours and current:
            self._hold(leader, records, candidacy.spent, record=True)
        return False

    def _look_read_only(self, candidacy: Candidacy) -> bool:
        """The same without a put. Nobody can join the line or change a record, so all agree on who is first.

        Returns whether we could take over.
        """
        records = self._etcd.records(CLUSTER)
        line = _line(records)
        leader = records.get(LEADER_KEY) or next(iter(line.values()), None)
        peers = _peers(records, leader)
        current = self._follow(records, leader, peers)
        if leader and self._holds(leader):
            successors = {lease: peer for lease, peer in peers.items() if lease in line}
            if not self._give_way(True, candidacy.switches, successors) and current:
                self._hold(leader, records, candidacy.spent, record=False)
        unclaimed = leader is None and current and candidacy.switches and not self._trouble()
        self._unclaimed_since = min(self._unclaimed_since, time.monotonic()) if unclaimed else math.inf
        if leader is None:
            self._claim(records, candidacy.spent)
        return self.lease in line or not self._has_claimed

    def _claim(self, records: Records, spent: int) -> None:
        """Lead as a last resort. Only once, since nothing would tell us whether one who outbids us is still there."""
        if term := self.verdict.term:
            self._has_claimed = True
            if term.generation <= spent:
                self.verdict = self.verdict._replace(term=None)
        elif not self._has_claimed and time.monotonic() >= self._unclaimed_since + HEAD_START:  # `spent` is now known
            generation = max(_last_generation(records), spent) + 1 + secrets.randbelow(SPREAD)
            self.verdict = self.verdict._replace(term=Term(generation, None, -math.inf))

    def _holds(self, leader: Stored | None) -> bool:
        return leader is not None and leader.lease == self.lease != 0

    def _follow(self, records: Records, leader: Stored | None, peers: dict[int, Peer]) -> bool:
        """Take note of the others and of the writes. True if we have the latest of those."""
        ours = self._holds(leader)
        self.verdict = self.verdict._replace(
            peers=tuple(sorted(peers.values())), term=self.verdict.term if ours or not leader else None
        )
        try:
            return self._overrides.follow(self._etcd, records)
        except UnavailableError:
            if ours and not self.verdict.term:  # another may be able to read them
                self._give_up_lease()
            raise

    def _give_way(self, leading: bool, switches: int, peers: dict[int, Peer]) -> bool:
        """Give up the lease if another would do better, and say whether we have. The last controller keeps it."""
        now, others = time.monotonic(), [peer.switches for lease, peer in peers.items() if lease != self.lease]
        outdone = leading and max(others, default=0) > 2 * switches
        self._outdone_since = min(self._outdone_since, now) if outdone else math.inf
        if others and (trouble := self._trouble()):
            log.error("this controller gives up its lease until it works again: %s", trouble)
            self._left_at = now
        elif now < self._outdone_since + YIELD_TIME:
            return False
        self._give_up_lease()
        return True

    def _hold(self, leader: Stored, records: Records, spent: int, record: bool) -> None:
        """Get or extend the mandate. Its id is the election's revision, unless a switch or etcd knows a higher one."""
        etcd, term, now = self._etcd, self.verdict.term, time.monotonic()
        if term is None or self._term != leader.created or term.generation <= spent:
            if now < self._elected_at + TERM_PAUSE:
                return
            previous = max(_last_generation(records), term.generation if term else 0)
            generation = max(leader.created, 1 + max(previous, spent))
            held = etcd.held_by(LEADER_KEY, self.lease)
            if record and not etcd.transact([held], [etcd.put(GENERATION_KEY, generation)]):
                return
            term, self._term, self._elected_at = Term(generation, previous or None, 0), leader.created, now
        self.verdict = self.verdict._replace(term=term._replace(assured_until=self._renewed_at + self._ttl))


def _peers(records: Records, leader: Stored | None) -> dict[int, Peer]:
    """The controllers, by their leases. A later release may say more about itself."""
    peers = {}
    for key, (value, *_, lease) in records.items():
        with contextlib.suppress(ValueError, LookupError, TypeError):
            if key.startswith(PEERS):
                said, leads = json.loads(value), leader is not None and leader.lease == lease
                peers[lease] = Peer(str(said["name"]), str(said["api"]), int(said["switches"]), said["version"], leads)
    return peers


def _last_generation(records: Records) -> int:
    last = records.get(GENERATION_KEY)
    return int(last.value) if last and last.value.isdecimal() else 0


def _line(records: Records) -> dict[int, Stored]:
    """The records of those that would lead without the key, by their leases: most switches first, and then oldest."""
    peers = _peers(records, None)
    listed = [each for each in records.values() if each.lease in peers and f'"{IN_LINE}": true' in each.value]
    return {each.lease: each for each in sorted(listed, key=lambda each: (-peers[each.lease].switches, each.created))}


def _api_for_others(api: str) -> str:
    if api != "off" and (endpoint := Endpoint.parse(api)).host in ("0.0.0.0", "::"):
        return str(endpoint._replace(host=socket.gethostname()))
    return api
