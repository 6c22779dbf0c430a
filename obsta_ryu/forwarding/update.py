"""Move a tree from one route to the next, so that every staying receiver gets every packet exactly once.

Build: add the entries that nothing refers to yet, and wait for the barriers.
Commit: edit the kept replicas, each with one message, and wait again.
Retire: remove the old entries, after the grace period.

An edit whose switch is lost is not sent again, since the network may have changed by the time that the switch returns.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.plan import Plan
from obsta_ryu.forwarding.replicas import ROOT, Doubt, InstalledTree, Replica, Retired
from obsta_ryu.forwarding.rules import Entry, Group, Key
from obsta_ryu.forwarding.switch import Switch


class Phase(Enum):
    BUILD = auto()
    COMMIT = auto()
    ROLLBACK = auto()
    ENDED = auto()


_BUILD, _COMMIT, _ROLLBACK, _ENDED = Phase  # a member of an enum is slow to look up in Python 3.11


class Edit(NamedTuple):
    """A change of an entry that packets are using."""

    switch: Switch
    before: Entry | None
    after: Entry


class Update:
    """One change of one tree.

    `still_safe` is asked between the build and the commit, since the network may have changed meanwhile. `done` is
    told whether the tree has the plan's route, or still its old one. `heard` is called when a switch in doubt has
    returned, with or without its edit.
    """

    def __init__(
        self,
        fabric: Fabric,
        tree: InstalledTree,
        plan: Plan,
        cause: str,
        still_safe: Callable[[], bool],
        done: Callable[[bool], None],
        heard: Callable[[], None],
    ) -> None:
        self._fabric = fabric
        self._tree = tree
        self.plan = plan
        self._cause = cause
        self._still_safe = still_safe
        self._done = done
        self._heard = heard
        self._phase: Phase = _BUILD
        self._new = fabric.allot(tree, plan, cause)
        self._needed: list[tuple[Switch, Key]] = []  # the entries whose refusal would fail this phase
        self._edits: list[Edit] = []
        self._waiting: set[Switch] = set()
        self._silent: set[Switch] = set()  # were sent an edit, and did not answer

    def start(self) -> None:
        tree, switches = self._tree, self._fabric.switches
        for dpid, replica in self._new.items():
            kept = tree.replicas[dpid] if self.plan.keeps(tree, dpid) else None
            self._build(switches[dpid], replica, kept)
            for failover_group in replica.failover_groups:
                if failover_group and not switches[dpid].holds(failover_group.id):
                    self._needed.append((switches[dpid], failover_group.id))
            for tunnel, lane in zip(replica.tunnels, replica.lanes, strict=True):
                for hop in tunnel.transit:
                    if not (transit := switches[hop.switch]).holds(lane.key):
                        self._needed.append((transit, lane.key))
        if tree.meter and not (root := switches[tree.route.ingress.switch]).holds(tree.meter):
            self._needed.append((root, tree.meter))
        self._await({switch for switch, _ in self._needed})

    def _build(self, switch: Switch, replica: Replica, kept: Replica | None) -> None:
        """Add a replica's new entries, and note the edits of those that packets use already."""
        if replica.group is not None:
            group = Group(replica.group, replica.outputs)
            if kept and kept.group == replica.group:
                if kept.outputs != replica.outputs:
                    self._edits.append(Edit(switch, Group(replica.group, kept.outputs), group))
                return
            self._add(switch, group)
        flow = self._tree.flow(replica)
        if not kept and replica.id != ROOT:
            self._add(switch, flow)
        elif (before := switch.wanted.get(flow.key) if kept else None) != flow:
            self._edits.append(Edit(switch, before, flow))

    def _add(self, switch: Switch, entry: Entry) -> None:
        switch.put(entry, self._cause)
        self._needed.append((switch, entry.key))

    def _await(self, switches: set[Switch]) -> None:
        """Proceed to the next phase once these switches have answered a barrier."""
        self._waiting = switches - self._silent
        for switch in self._waiting:
            switch.when_confirmed(partial(self._answered, switch, self._phase), self._cause, fresh=False)
        if not self._waiting:
            self._proceed()

    def _answered(self, switch: Switch, phase: Phase) -> None:
        if phase is self._phase and switch in self._waiting:
            self._waiting.remove(switch)
            if not self._waiting:
                self._await(self._rewriting() if phase is _BUILD else set())

    def switch_lost(self, switch: Switch) -> None:
        """Stop waiting for a switch that cannot answer."""
        if self._phase is _BUILD:
            if any(switch is each[0] for each in (*self._needed, *self._edits)):  # it may return empty
                self._abandon_build()
                self._done(False)
        elif edits := [edit for edit in self._edits if edit.switch is switch]:
            self._silent.add(switch)  # even if it has answered, it could not confirm a rollback
            for edit in edits:
                switch.withdraw(edit.after.key)
            self._answered(switch, self._phase)

    def cancel(self) -> None:
        """End at once, without calling `done`. It is for a tree that is about to be removed."""
        if self._phase is _BUILD:
            self._abandon_build()
        else:
            self._end()

    def _proceed(self) -> None:
        """End the current phase: commit after the build, roll back after a refused edit, or finish."""
        refused = any(key in switch.refused for switch, key in self._needed if switch.refused)
        if self._phase is _BUILD and (refused or not self._still_safe()):
            self._abandon_build()
            self._done(False)
        elif self._phase is _BUILD:
            self._needed = [(edit.switch, edit.after.key) for edit in self._edits]
            self._edit(_COMMIT)
        elif self._phase is _COMMIT and refused:
            self._edit(_ROLLBACK)
        else:
            self._done(self._end())

    def _rewriting(self) -> set[Switch]:
        """Returns the switches that are giving a new entry another member of a bond, since one has failed."""
        with_bonds = [(switch, key) for switch, key in self._needed if switch.port_map.bonds]
        return {switch for switch, key in with_bonds if not (switch.holds(key) or key in switch.refused)}

    def _edit(self, phase: Phase) -> None:
        """Send the edits or, in a rollback, the entries as they were."""
        self._phase = phase
        for switch, before, after in self._edits:
            if entry := after if phase is _COMMIT else before:
                switch.put(entry, self._cause)
            else:
                switch.remove(after.key, self._cause)
        self._await({edit.switch for edit in self._edits})

    def _abandon_build(self) -> None:
        self._phase = _ENDED
        self._fabric.discard(self._unused(self._new, self._tree.replicas), self._cause)

    def _end(self) -> bool:
        """Record the outcome in the tree, and retire the unused versions. Returns whether it was committed."""
        tree, plan, committed = self._tree, self.plan, self._phase is _COMMIT
        self._phase = _ENDED
        if self._silent or tree.in_doubt:
            self._note_doubts()
        if committed:
            replaced = {dpid: tree.replicas.pop(dpid) for dpid in (*plan.dropped, *self._new) if dpid in tree.replicas}
            tree.replicas.update(self._new)
            tree.route, tree.detoured = plan.route, plan.detoured
            if plan.renews:
                tree.inherited, tree.lacks_failover_groups = None, False
        unused = self._unused(replaced if committed else self._new, tree.replicas)
        if tree.in_doubt:
            tree.superseded += unused
        else:
            self._fabric.retire(unused, self._cause)
        return committed

    def _note_doubts(self) -> None:
        """Put the silent switches in doubt, and add this update's receivers to those that each may serve."""
        tree = self._tree
        for switch in self._silent:
            tree.in_doubt.setdefault(switch.dpid, Doubt(switch, set()))
        for switch, ports in tree.in_doubt.values():
            ports |= tree.receiver_ports() | self.plan.route.receiver_ports()
            switch.when_confirmed(partial(_dispel_doubt, self._fabric, tree, switch, self._heard), self._cause)

    def _unused(self, unused: dict[int, Replica], in_use: dict[int, Replica]) -> list[Retired]:
        return [Retired(self._fabric.switches[dpid], replica, in_use.get(dpid)) for dpid, replica in unused.items()]


def _dispel_doubt(fabric: Fabric, tree: InstalledTree, switch: Switch, heard: Callable[[], None]) -> None:
    """End a switch's doubt, now that it has answered, unless it lags. The last one releases the older versions."""
    if switch.dpid not in tree.in_doubt:
        return
    if switch.dpid not in tree.lagging():
        del tree.in_doubt[switch.dpid]
    if not tree.in_doubt:
        fabric.retire(tree.superseded, "repair")
        tree.superseded = []
    heard()


def remove_tree(fabric: Fabric, tree: InstalledTree, cause: str) -> None:
    """Remove the root's flow now, and the rest of the tree after the grace period."""
    fabric.switches[tree.route.ingress.switch].remove(tree.root_key, cause)
    retired = [Retired(fabric.switches[dpid], replica, None) for dpid, replica in tree.replicas.items()]
    fabric.retire(tree.superseded + retired, cause)
    tree.replicas, tree.in_doubt, tree.superseded = {}, {}, []
