"""The driver of a controller that has others beside it: its core gets the switches only while it leads."""

import time
from typing import Any

from obsta_ryu.control.atlas import Atlas
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.standing import Candidacy, Standing
from obsta_ryu.openflow.connection import Connection
from obsta_ryu.openflow.driver import Driver
from obsta_ryu.openflow.roles import Roles


class StandbyDriver(Driver):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._roles = Roles(self, self._send)
        self._standing = controller.standing = Standing("")

    def candidacy(self) -> Candidacy:
        """From any thread."""
        return Candidacy(len(self._connections), self._roles.spent)

    def follow(self, standing: Standing) -> None:
        """Lead or stand by, as the election says."""
        held, mandate, journal = self._roles.mandate, standing.mandate, self.controller.journal
        if mandate and mandate.generation <= self._roles.spent:
            mandate = None  # a switch knows better
        if held and not mandate:
            self._stand_by("it has lost or given up its place in etcd")
        elif held and mandate and held.generation not in (mandate.generation, mandate.previous or held.generation):
            self._stand_by("another has led meanwhile")
        if mandate:
            if not self._roles.mandate:
                journal.note("cluster", f"this controller now leads, with the generation id {mandate.generation}")
            self._roles.lead(mandate)
        if mandate != standing.mandate:
            standing = standing._replace(mandate=None, peers=tuple(p._replace(leads=False) for p in standing.peers))
        before, self._standing, self.controller.standing = self._standing, standing, standing
        if standing.problem and (standing.problem, standing.effect) != (before.problem, before.effect):
            text = f"{standing.problem}. Until this controller can use it again, {standing.effect}"
            journal.warn("etcd", (standing.read_only, standing.effect), text)
        elif before.problem and not standing.problem:
            journal.note("cluster", "etcd can be used again")
        if standing.leader and not mandate and standing.explain() != before.explain():
            journal.note("cluster", standing.explain())

    def _stand_by(self, cause: str) -> None:
        """What the core knows is of no use once another has changed the rules."""
        self._roles.stand_by()
        self._standing = self.controller.standing = self._standing._replace(mandate=None, peers=())
        self.controller.journal.warn("deposed", cause, f"this controller no longer leads: {cause}")
        self.renew(self.controller.settings, Atlas(self.controller.topology.atlas.graph))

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
