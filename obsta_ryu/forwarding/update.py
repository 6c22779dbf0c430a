"""Move a tree from one route to the next, so that every staying receiver gets every packet exactly once.

Build: add the entries that nothing refers to yet, and wait for the barriers.
Commit: edit the kept replicas, each with one message, and wait again.
Retire: remove the old entries, after the drain time.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto

from obsta_ryu.forwarding.fabric import Fabric, Retired
from obsta_ryu.forwarding.plan import Plan
from obsta_ryu.forwarding.replicas import InstalledTree, Replica
from obsta_ryu.forwarding.rules import Entry, Key
from obsta_ryu.forwarding.switch import Switch


class Phase(Enum):
    BUILD = auto()
    COMMIT = auto()
    ROLLBACK = auto()
    ENDED = auto()


class Update:
    """One change of one tree. `done` is told whether the tree has the plan's route, or still its old one."""

    def __init__(
        self, fabric: Fabric, tree: InstalledTree, plan: Plan, cause: str, done: Callable[[bool], None]
    ) -> None:
        self._fabric = fabric
        self._tree = tree
        self._plan = plan
        self._cause = cause
        self._done = done
        self._phase = Phase.BUILD
        self._old = tree.replicas
        self._new = fabric.allot(tree, plan, cause)
        self._switches = {dpid: fabric.switches[dpid] for dpid in self._old.keys() | self._new.keys()}
        self._needed: list[tuple[Switch, Key]] = []  # what must not be refused
        self._edits: dict[tuple[Switch, Key], Entry] = {}
        self._undo: dict[tuple[Switch, Key], Entry | None] = {}
        self._waiting: set[Switch] = set()
        self._silent: set[Switch] = set()  # were sent an edit, and did not answer

    def start(self) -> None:
        tree, table, root_key = self._tree, self._fabric.table, self._tree.root_key
        for dpid in self._plan.changed:
            switch, replica = self._switches[dpid], self._new[dpid]
            before = tree.entries(self._old.get(dpid), table)
            for key, entry in tree.entries(replica, table).items():
                if key not in before and key != root_key:
                    switch.put(entry, self._cause)
                    self._needed.append((switch, key))
                elif (old := before.get(key)) != entry:
                    self._edits[switch, key], self._undo[switch, key] = entry, old
            for tunnel, lane in zip(replica.tunnels, replica.lanes, strict=True):
                for hop in tunnel.transit:
                    if not (transit := self._fabric.switches[hop.switch]).holds(lane.key):
                        self._needed.append((transit, lane.key))
        if tree.meter and not (root := self._switches[tree.route.ingress.switch]).holds(tree.meter):
            self._needed.append((root, tree.meter))
        self._await(switch for switch, _ in self._needed)

    def _await(self, switches: Iterable[Switch]) -> None:
        phase = self._phase
        self._waiting = set(switches) - self._silent
        for switch in self._waiting:
            switch.when_confirmed(lambda switch=switch: self._answered(switch, phase), self._cause)  # type: ignore[misc]
        if not self._waiting:
            self._proceed()

    def _answered(self, switch: Switch, phase: Phase) -> None:
        if phase is self._phase and switch in self._waiting:
            self._waiting.remove(switch)
            if not self._waiting:
                self._proceed()

    def switch_lost(self, switch: Switch) -> None:
        """Stop waiting for a switch that cannot answer."""
        if self._phase is Phase.BUILD:
            if switch in self._waiting or any(switch is edited for edited, _ in self._edits):
                self._abandon_build()
                self._done(False)
        elif switch in self._waiting:
            self._silent.add(switch)
            self._answered(switch, self._phase)
        elif any(switch is edited for edited, _ in self._edits):
            self._silent.add(switch)  # it could not confirm a rollback

    def cancel(self) -> None:
        """End at once, without telling `done`. The tree is about to be removed."""
        if self._phase is Phase.BUILD:
            self._abandon_build()
        else:
            self._end()

    def _proceed(self) -> None:
        refused = any(key in switch.refused for switch, key in self._needed)
        if self._phase is Phase.BUILD and refused:
            self._abandon_build()
            self._done(False)
        elif self._phase is Phase.BUILD:
            self._needed = list(self._edits)
            self._edit(Phase.COMMIT, self._edits)
        elif self._phase is Phase.COMMIT and refused:
            self._edit(Phase.ROLLBACK, self._undo)
        else:
            self._done(self._end())

    def _edit(self, phase: Phase, entries: Mapping[tuple[Switch, Key], Entry | None]) -> None:
        self._phase = phase
        for (switch, key), entry in entries.items():
            if entry is None:
                switch.remove(key, self._cause)
            else:
                switch.put(entry, self._cause)
        self._await(switch for switch, _ in self._edits)

    def _abandon_build(self) -> None:
        self._phase = Phase.ENDED
        self._fabric.discard(self._tree, self._unused(self._new, self._old), self._cause)

    def _end(self) -> bool:
        committed = self._phase is Phase.COMMIT
        self._phase = Phase.ENDED
        if committed:
            self._tree.route, self._tree.replicas = self._plan.route, self._new
        unused = self._unused(self._old, self._new) if committed else self._unused(self._new, self._old)
        self._retire_when_safe(unused)
        return committed

    def _unused(self, losers: dict[int, Replica], winners: dict[int, Replica]) -> list[Retired]:
        return [
            Retired(self._switches[dpid], replica, winners.get(dpid))
            for dpid, replica in losers.items()
            if winners.get(dpid) is not replica
        ]

    def _retire_when_safe(self, unused: list[Retired]) -> None:
        """A silent switch may hold either version, so both stay whole until it says which."""
        if self._silent:
            self._silent.pop().when_confirmed(lambda: self._retire_when_safe(unused), self._cause)
        else:
            self._fabric.retire(self._tree, unused, self._cause)


def remove_tree(fabric: Fabric, tree: InstalledTree, cause: str) -> None:
    """Take away the root's flow now, and the rest after the drain time."""
    fabric.switches[tree.route.ingress.switch].remove(tree.root_key, cause)
    retired = [Retired(fabric.switches[dpid], replica, None) for dpid, replica in tree.replicas.items()]
    fabric.retire(tree, retired, cause)
    tree.replicas = {}
