"""Check the parts of Ryu and os-ken that we use though they are not public. A later release may lack any of them."""

import functools
import logging
from collections.abc import Callable
from typing import Any

from obsta_ryu.openflow import framework

SLOWER = "messages take the framework's own way, which is slower"

log = logging.getLogger("obsta")


def _names(function: Any) -> set[str]:
    """The attributes and globals that a function names, with those of the functions that it wraps."""
    wrapped = [cell.cell_contents for cell in function.__closure__ or ()]
    return set(function.__code__.co_names).union(*(_names(each) for each in wrapped if hasattr(each, "__code__")))


def _uses(method: str, *names: str) -> bool:
    """Whether that method of `Datapath` names all of these. Making an instance would send events to apps."""
    return _names(getattr(framework.load("controller.controller").Datapath, method)).issuperset(names)


# By the name of a part: its check, and what happens without it
PARTS: dict[str, tuple[Callable[[], object], str]] = {
    "Datapath._recv_loop": (lambda: _uses("serve", "_recv_loop") and _uses("_recv_loop", "socket", "recv"), SLOWER),
    "Datapath.socket": (lambda: _uses("__init__", "socket") and _uses("_send_loop", "socket", "sendall"), SLOWER),
    "Datapath.send_q": (
        lambda: _uses("__init__", "send_q") and _uses("send", "send_q", "put"),
        f"{SLOWER}, and a switch that stops reading can hold up the others",
    ),
    "Datapath._send_q_sem": (lambda: _uses("send", "_send_q_sem"), "a closed connection may be noticed late"),
    "ofp_brick.observers": (
        lambda: _uses("__init__", "ofp_brick") and "observers" in _names(framework.App.register_observer),
        SLOWER,
    ),
    "the app's events": (lambda: "events" in _names(framework.App.__init__), "events are not handled in batches"),
    "hub.LOG": (lambda: framework.hub.LOG.addFilter, "a failed TLS handshake is logged with a traceback"),
    "openflow.parser": (
        lambda: framework.load("lib.packet.openflow").openflow.parser,
        "its parser of packets is left as it is for other apps",
    ),
}


@functools.cache
def _check(part: str) -> bool:
    check, effect = PARTS[part]
    try:
        found = bool(check())
    except (AttributeError, ImportError, ValueError):
        found = False
    if not found:
        log.warning("this release of %s does not have %s as we know it: %s", framework.NAME, part, effect)
    return found


def present(*parts: str) -> bool:
    """Whether all of these are as we know them. The log names each that is not, once."""
    return all([_check(part) for part in parts])  # noqa: C419


def idleness(app: Any) -> Callable[[], bool]:
    """A function that says whether no event waits for the app. If the queue cannot be seen, it says True."""
    return app.events.empty if present("the app's events") else lambda: True
