"""The driver of a controller in a cluster. Its core gets the switches only while it leads, as `roles.py` decides."""

import logging
import math
import time
from typing import Any

from obsta_ryu.control.cluster_status import Candidacy, ClusterStatus
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.openflow import decode, roles
from obsta_ryu.openflow.connection import XIDS, Connection
from obsta_ryu.openflow.driver import Driver
from obsta_ryu.openflow.encode import encode_role_request

_POLL = roles.Request(roles.Role.NOCHANGE)


class StandbyDriver(Driver):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._adopt(roles.State(ClusterStatus("")))
        self._exchanges: dict[Connection, roles.Exchange] = {}
        self._next_tick = -math.inf

    def candidacy(self) -> Candidacy:
        """What the election needs to know of the switches. Any thread may ask."""
        return Candidacy(len(self._connections), self._state.spent)

    def follow(self, status: ClusterStatus) -> None:
        """Lead or stand by, as the election says."""
        actions, state = roles.on_election(self._state, status)
        self._adopt(state)
        for action in actions:
            match action:
                case roles.StepDown(str(cause)):
                    self._step_down(cause)
                case roles.Request():
                    for connection in self._exchanges:
                        self._request(connection, action)
                case roles.Log(text, logging.WARNING):
                    self.controller.journal.warn("etcd", (state.status.read_only, state.status.effect), text)
                case roles.Log(text):
                    self.controller.journal.note("cluster", text)

    def advance(self) -> float:
        if (now := time.monotonic()) >= self._next_tick:
            self._next_tick = now + roles.TICK_TIME
            for connection, exchange in self._exchanges.items():
                action, self._exchanges[connection] = roles.on_tick(self._state, exchange, connection.served)
                self._carry_out(action, connection)
        return super().advance()

    def _opened(self, connection: Connection) -> None:
        self._exchanges[connection] = roles.Exchange(time.monotonic())
        self._request(connection, _POLL)

    def _contested(self, present: Connection, newcomer: Any) -> None:
        if present.served:
            super()._contested(present, newcomer)
        elif self._exchanges[present].xid is None:
            self._request(present, _POLL)

    def _drop(self, connection: Connection) -> None:
        del self._exchanges[connection]
        super()._drop(connection)

    def _parsed(self, connection: Connection, message: Any) -> None:
        if said := decode.role_message(message):
            any_served = bool(self._state.status.term) and any(each.served for each in self._exchanges)
            exchange, now = self._exchanges[connection], time.monotonic()
            action, state, self._exchanges[connection] = roles.on_message(
                self._state, exchange, said, now, served=connection.served, any_served=any_served
            )
            self._adopt(state)
            self._carry_out(action, connection)
        super()._parsed(connection, message)

    def _adopt(self, state: roles.State) -> None:
        self._state = state
        self.controller.cluster_status = state.status

    def _carry_out(self, action: roles.Action | None, connection: Connection) -> None:
        match action:
            case roles.Request():
                self._request(connection, action)
            case roles.Serve(fenced):
                if not fenced:
                    text = "does not take OpenFlow's roles, so it would obey a replaced leader too"
                    self.controller.journal.warn("unfenced", connection.dpid, f"{self._title(connection)} {text}")
                self._serve(connection)
            case roles.StepDown():
                self._step_down(f"{self._title(connection)} has another master")
            case roles.Close():
                connection.close()
                self._backlogged.add(connection)  # so that `advance` drops it

    def _request(self, connection: Connection, request: roles.Request) -> None:
        connection.datapath.xid = xid = (connection.datapath.xid + 1) % XIDS
        self._exchanges[connection] = self._exchanges[connection]._replace(role=request.role, xid=xid, ticks=0)
        connection.backlog += encode_role_request(request.role, request.generation, xid)
        self._backlogged.add(connection)

    def _step_down(self, cause: str) -> None:
        """Drop what is unsent, and replace the core, whose knowledge is stale once another has changed the rules."""
        for connection in self._exchanges:
            connection.served = False
            connection.backlog.clear()
            self._request(connection, _POLL)
        self.controller.journal.warn("deposed", cause, f"this controller no longer leads: {cause}")
        self.renew(self.controller.settings, Inventory(self.controller.topology.inventory.graph))
