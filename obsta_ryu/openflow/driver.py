"""Run the core against the framework's datapaths and the real clock. Used from one thread only."""

import logging
import secrets
import struct
import time
from typing import Any

from obsta_ryu.control import events
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.operator import overrides
from obsta_ryu.control.settings import Settings
from obsta_ryu.forwarding.rules import Configure, Outgoing
from obsta_ryu.openflow import decode, wire
from obsta_ryu.openflow.connection import Connection

BACKLOG_RETRY = 0.01  # seconds

log = logging.getLogger("obsta")


class Driver:
    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._connections: dict[int, Connection] = {}
        self._backlogged: set[Connection] = set()
        self._auxiliary: set[Any] = set()
        self._duplicates: list[Any] = []  # datapaths that wait for another with their id to go

    def introduced(self, features: Any) -> None:
        """Note an auxiliary connection: a further one with the same datapath id, from which we take only packet-ins."""
        if features.auxiliary_id:
            self._auxiliary.add(features.datapath)
            title = self.controller.topology.inventory.switch_title(features.datapath_id)
            log.info("switch %s has opened auxiliary connection %d", title, features.auxiliary_id)

    def connected(self, datapath: Any) -> None:
        if datapath in self._auxiliary:
            return
        if present := self._connections.get(datapath.id):
            self._duplicates.append(datapath)
            self._contested(present, datapath)
        else:
            connection = self._connections[datapath.id] = Connection(datapath)
            self._opened(connection)

    def _contested(self, present: Connection, newcomer: Any) -> None:
        """Handle a second connection with the datapath id of a present one."""
        event = events.Duplicate(present.dpid, _explain_duplicate(present.datapath, newcomer))
        self.controller.handle(event, time.monotonic())

    def _opened(self, connection: Connection) -> None:
        self._serve(connection)

    def _serve(self, connection: Connection) -> None:
        """Hand a connection to the core."""
        connection.served, event = True, connection.connected()
        connection.send([Outgoing(0, Configure(), "setup")], self.controller.journal)
        self.controller.handle(event, time.monotonic())

    def renew(self, settings: Settings, inventory: Inventory) -> None:
        """Replace the core. The new one takes over from the switches' rules, as after a restart."""
        old = self.controller
        controller = Controller(settings, inventory, secrets.token_bytes(32), old.journal)
        controller.cluster_status = old.cluster_status
        overrides.replace_all(controller, old.overrides, quietly=True)
        self.controller = controller
        for switch in old.fabric.switches.values():
            switch.disconnect()  # the API may be waiting for its tables
        for connection in self._connections.values():
            if connection.served:
                self._serve(connection)

    def disconnected(self, datapath: Any) -> None:
        self._auxiliary.discard(datapath)
        if datapath in self._duplicates:
            self._duplicates.remove(datapath)
        elif (connection := self._connections.get(datapath.id)) and connection.datapath is datapath:
            self._drop(connection)

    def _drop(self, connection: Connection) -> None:
        del self._connections[connection.dpid]
        self._backlogged.discard(connection)
        if connection.served:
            self.controller.handle(events.Disconnected(connection.dpid), time.monotonic())
        if waiting := [datapath for datapath in self._duplicates if datapath.id == connection.dpid]:
            self._duplicates.remove(waiting[-1])
            self.connected(waiting[-1])

    def received_parsed(self, message: Any) -> None:
        connection = self._connections.get(message.datapath.id)
        if connection and connection.datapath is message.datapath:
            self._parsed(connection, message)

    def _parsed(self, connection: Connection, message: Any) -> None:
        for event in connection.events_for(message) if connection.served else ():
            self.controller.handle(event, time.monotonic())

    def received(self, datapath: Any, message: bytes) -> None:
        connection = self._connections.get(datapath.id)
        if not (connection and connection.served):
            return
        if not (connection.datapath is datapath or (datapath in self._auxiliary and message[1] == wire.PACKET_IN)):
            return
        try:
            event = connection.event_in(message)
        except (ValueError, struct.error):
            text = f"{self._title(connection)} sent a malformed OpenFlow message of type {message[1]}, which is dropped"
            self.controller.journal.warn("malformed", connection.dpid, text)
        else:
            if event:
                self.controller.handle(event, time.monotonic())

    def _title(self, connection: Connection) -> str:
        return f"switch {self.controller.topology.inventory.switch_title(connection.dpid)}"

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


def _explain_duplicate(present: Any, newcomer: Any) -> str:
    def describe(datapath: Any) -> str:
        name = decode.mininet_name(dict(datapath.ports))
        return "{}at {} port {}".format(f"called {name} " if name else "", *datapath.address[:2])

    def addresses(datapath: Any) -> set[str]:
        return {port.hw_addr for port in list(datapath.ports.values())}

    if addresses(present) == addresses(newcomer):
        return f"it has opened a second connection, from port {newcomer.address[1]}, which is not used"
    return (
        f"two switches have the datapath id {present.id:#x}. The one {describe(present)} is served,"
        f" and the one {describe(newcomer)} is not: give each an id of its own"
    )
