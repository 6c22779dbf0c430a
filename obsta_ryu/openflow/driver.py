"""Run the core against the framework's datapaths and the real clock. Used from one thread only."""

import logging
import time
from typing import Any

from obsta_ryu.control import events
from obsta_ryu.control.controller import Controller
from obsta_ryu.openflow.connection import Connection

BACKLOG_RETRY = 0.01  # seconds

log = logging.getLogger("obsta")


class Driver:
    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._connections: dict[int, Connection] = {}
        self._backlogged: set[Connection] = set()

    def connected(self, datapath: Any) -> None:
        if earlier := self._connections.get(datapath.id):
            earlier.close()
        connection = self._connections[datapath.id] = Connection(datapath)
        self.controller.handle(connection.connected(), time.monotonic())

    def _connection_of(self, datapath: Any) -> Connection | None:
        """None for a connection that a newer one has replaced."""
        connection = self._connections.get(datapath.id)
        return connection if connection and connection.datapath is datapath else None

    def disconnected(self, datapath: Any) -> None:
        if connection := self._connection_of(datapath):
            self._drop(connection)

    def _drop(self, connection: Connection) -> None:
        del self._connections[connection.dpid]
        self._backlogged.discard(connection)
        self.controller.handle(events.Disconnected(connection.dpid), time.monotonic())

    def received(self, message: Any) -> None:
        connection = self._connection_of(message.datapath)
        if connection and (event := connection.event_for(message)):
            self.controller.handle(event, time.monotonic())

    def advance(self) -> float:
        """Send and log what the core has to say. Returns when to do so again."""
        now = time.monotonic()
        output = self.controller.advance(now)
        for dpid, batch in output.messages.items():
            if connection := self._connections.get(dpid):
                self._backlogged.add(connection)
                for refusal in connection.send(batch, self.controller.journal):
                    self.controller.handle(refusal, now)
        for connection in tuple(self._backlogged):
            connection.write()
            if not connection.backlog:
                self._backlogged.discard(connection)
            if connection.closed and self._connections.get(connection.dpid) is connection:
                self._drop(connection)
        for record in output.records:
            log.log(record.level, record.text)
        deadline = self.controller.next_deadline
        return min(deadline, now + BACKLOG_RETRY) if self._backlogged else deadline
