"""Serve the API beside the controller.

Waitress reads each request whole and buffers each answer, so a slow client holds neither a worker nor the
controller's event loop.
"""

import logging
import threading

from waitress import create_server

from obsta_ryu.address import Address
from obsta_ryu.control.settings import Settings
from obsta_ryu.web.api import Ask, make_app

log = logging.getLogger("obsta")


def serve(settings: Settings, ask: Ask) -> None:
    """Returns at once. `ask` runs a function on the controller, in its event loop."""
    if settings.api == "off":
        return
    address = Address.parse(settings.api)
    try:
        listener = address.listen()
    except OSError as error:
        log.warning("the API cannot listen on %s (%s); forwarding goes on without it", address, error)
        return
    logging.getLogger("waitress").setLevel(logging.ERROR)
    server = create_server(
        make_app(settings, ask), sockets=[listener], max_request_body_size=1 << 16, channel_timeout=30, ident=""
    )
    threading.Thread(target=server.run, daemon=True).start()
    log.info("the API listens on %s", address)
