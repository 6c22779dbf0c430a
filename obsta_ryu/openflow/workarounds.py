"""Work around faults of the frameworks and their libraries, which could hang the process, crash it or fill its log."""

import logging
import sys
from typing import Any

from obsta_ryu.openflow import framework, internals


def apply() -> None:
    _stop_greenlet_cleanup()
    if internals.present("hub.LOG"):
        framework.hub.LOG.addFilter(_shorten_handshake_failure)
    if internals.present("openflow.parser"):
        _stop_parser_without_progress(framework.load("lib.packet.openflow").openflow)
    if framework.PACKAGE == "os_ken" and internals.present(
        "Datapath._recv_loop", "Datapath.send_q", "Datapath._send_q_sem"
    ):
        _wake_sender_on_close(framework.load("controller.controller").Datapath)


def _stop_greenlet_cleanup() -> None:
    """Keep greenlet from freeing an ended thread's main greenlet when it finds nothing that refers to it.

    It cannot see the objects that the app has frozen, so the next full collection would read freed memory.
    """
    if enable := getattr(sys.modules.get("greenlet"), "enable_optional_cleanup", None):
        enable(False)


def _shorten_handshake_failure(record: logging.LogRecord) -> bool:
    """Log a failed TLS handshake in one line. A wrong certificate or a health check needs no traceback."""
    text = record.getMessage()
    if "do_handshake" in text:
        record.msg, record.args = "a TLS handshake failed: %s", (text.strip().rpartition("\n")[2],)
    return True


def _stop_parser_without_progress(protocol: Any) -> None:
    """End the packet parser when it consumes nothing.

    Other apps parse our packet-ins, and a TCP segment to port 6653 that claims a length of 0 would be parsed for ever.
    """
    parse = protocol.parser

    def parse_once(data: bytes) -> tuple[Any, Any, bytes]:
        message, following, rest = parse(data)
        return message, following if len(rest) < len(data) else None, rest

    protocol.parser = staticmethod(parse_once)


def _wake_sender_on_close(datapath_class: Any) -> None:
    """Wake a closed connection's sending thread, for which os-ken waits while it waits for a message.

    Otherwise both threads would stay for good, and the apps would not hear of the disconnection.
    """
    receive = datapath_class._recv_loop

    def receive_and_wake(datapath: Any) -> None:
        try:
            receive(datapath)
        finally:
            datapath.set_state(framework.handler.DEAD_DISPATCHER)
            if (queue := datapath.send_q) is not None and datapath._send_q_sem.acquire(blocking=False):
                queue.put((b"", True))  # with a full queue, the sender is awake anyway

    datapath_class._recv_loop = receive_and_wake
