"""The driver of a controller that has others beside it: its core gets the switches only while it leads."""

import time
from typing import Any

from obsta_ryu.control.cluster_status import Candidacy, ClusterStatus
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.openflow.connection import Connection
from obsta_ryu.openflow.driver import Driver
from obsta_ryu.openflow.roles import Roles


class StandbyDriver(Driver):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._roles = Roles(self, self._send)
        self._cluster_status = controller.cluster_status = ClusterStatus("")

    def candidacy(self) -> Candidacy:
        """From any thread."""
        return Candidacy(len(self._connections), self._roles.spent)

    def follow(self, cluster_status: ClusterStatus) -> None:
        """Lead or stand by, as the election says."""
        held, term, journal = self._roles.term, cluster_status.term, self.controller.journal
        if term and term.generation <= self._roles.spent:
            term = None  # a switch knows better
        if held and not term:
            self._stand_by("it has lost or given up its place in etcd")
        elif held and term and held.generation not in (term.generation, term.previous or held.generation):
            self._stand_by("another has led meanwhile")
        if term:
            if not self._roles.term:
                journal.note("cluster", f"this controller now leads, with the generation id {term.generation}")
            self._roles.lead(term)
        if term != cluster_status.term:
            cluster_status = cluster_status._replace(
                term=None, peers=tuple(p._replace(leads=False) for p in cluster_status.peers)
            )
        before, self._cluster_status, self.controller.cluster_status = (
            self._cluster_status,
            cluster_status,
            cluster_status,
        )
        if cluster_status.problem and (cluster_status.problem, cluster_status.effect) != (
            before.problem,
            before.effect,
        ):
            text = f"{cluster_status.problem}. Until this controller can use it again, {cluster_status.effect}"
            journal.warn("etcd", (cluster_status.read_only, cluster_status.effect), text)
        elif before.problem and not cluster_status.problem:
            journal.note("cluster", "etcd can be used again")
        if cluster_status.leader and not term and cluster_status.explain() != before.explain():
            journal.note("cluster", cluster_status.explain())

    def _stand_by(self, cause: str) -> None:
        """What the core knows is of no use once another has changed the rules."""
        self._roles.stand_by()
        self._cluster_status = self.controller.cluster_status = self._cluster_status._replace(term=None, peers=())
        self.controller.journal.warn("deposed", cause, f"this controller no longer leads: {cause}")
        self.renew(self.controller.settings, Inventory(self.controller.topology.inventory.graph))

    # What the switches say of our role

    def granted(self, connection: Connection, fenced: bool) -> None:
        if not fenced:
            text = f"{self._title(connection)} does not take OpenFlow's roles, so it would obey a replaced leader too"
            self.controller.journal.warn("unfenced", connection.dpid, text)
        self._serve(connection)

    def deposed(self, connection: Connection) -> None:
        self._stand_by(f"{self._title(connection)} has another master")

    def _send(self, connection: Connection, data: bytes) -> None:
        connection.backlog += data
        self._backlogged.add(connection)

    # Where it differs from a lone controller's

    def _opened(self, connection: Connection) -> None:
        self._roles.add(connection)

    def _contested(self, present: Connection, newcomer: Any) -> None:
        if present.served:
            super()._contested(present, newcomer)
        else:
            self._roles.check(present)

    def _drop(self, connection: Connection) -> None:
        self._roles.remove(connection)
        super()._drop(connection)

    def _parsed(self, connection: Connection, message: Any) -> None:
        self._roles.received(connection, message)
        super()._parsed(connection, message)

    def advance(self) -> float:
        self._roles.advance(time.monotonic())
        return super().advance()
