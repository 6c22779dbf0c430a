"""Serve the API beside the controller.

Under Ryu that is the job of eventlet's server, since Waitress is not safe on green threads. With either, a slow
client holds up only its own connection.
"""

import logging
import sys
import threading
from collections.abc import Callable

from waitress import create_server

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.control.cluster_status import Trouble
from obsta_ryu.control.settings import Settings
from obsta_ryu.machine import sockets
from obsta_ryu.web.api import MAX_BODY, Ask, Commit, make_app

IDLE_TIME = 30  # seconds

log = logging.getLogger("obsta")


def serve(settings: Callable[[], Settings], ask: Ask, commit: Commit, trouble: Trouble = lambda: None) -> None:
    """Start the server, and return at once. `ask` runs a function on the controller, in its event loop."""
    if settings().api == "off":
        return
    address = Endpoint.parse(settings().api)
    try:
        listener = sockets.listen(address)
    except OSError as error:
        log.warning("the API cannot listen on %s (%s); forwarding goes on without it", address, error)
        return
    app, eventlet = make_app(settings, ask, commit, trouble), sys.modules.get("eventlet")
    if eventlet and eventlet.patcher.is_monkey_patched("socket"):
        options = {"log": _quiet("eventlet.wsgi"), "log_output": False, "debug": False, "socket_timeout": IDLE_TIME}
        eventlet.spawn(eventlet.wsgi.server, listener, app, **options)
    else:
        _quiet("waitress")
        server = create_server(
            app, sockets=[listener], max_request_body_size=MAX_BODY, channel_timeout=IDLE_TIME, ident=""
        )
        threading.Thread(target=server.run, daemon=True).start()
    log.info("the API listens on %s", address)


def _quiet(name: str) -> logging.Logger:
    logger = logging.getLogger(name)
    logger.setLevel(logging.ERROR)
    return logger
