"""Flags of the commands that ask a running controller."""

import argparse
import contextlib
import os
import re
from typing import TYPE_CHECKING

from obsta_ryu.base.endpoint import DEFAULT_API, Endpoint
from obsta_ryu.control.cluster_status import STANDBY
from obsta_ryu.errors import ObstaError
from obsta_ryu.terminal.output import printable

if TYPE_CHECKING:
    from obsta_ryu.web.client import Client

SEARCH_TIME = 3  # seconds for each of several controllers, since one may be paused or cut off
SWITCH_HELP = "a switch: its id or label in the topology file, a name such as s2, or its datapath id"


def add_api(parser: argparse.ArgumentParser, json: bool = True) -> None:
    help = (
        "the controller's API, as HOST:PORT or unix:PATH (default: %(default)s). For a cluster, give every address with"
        " commas, and the leader is used. A token is read from the environment variable OBSTA_API_TOKEN"
    )
    parser.add_argument("--api", default=DEFAULT_API, metavar="ADDRESS", help=help)
    if json:
        parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def connect(arguments: argparse.Namespace) -> "Client":
    """A client for `--api`. Of several controllers it takes the leader, or else the first that answers."""
    from obsta_ryu.web.client import Client

    token, texts = os.environ.get("OBSTA_API_TOKEN", ""), re.split(r",\s*(?=unix:|[^,]*:\d)", arguments.api)
    clients, standbys = [Client(Endpoint.parse(text, "--api"), token) for text in texts], []
    for client in clients if len(clients) > 1 else ():
        with contextlib.suppress(ObstaError):
            if Client(client.address, token, SEARCH_TIME).get("cluster")["role"] != STANDBY:
                return client
            standbys.append(client)
    return (standbys or clients)[0]


def confirm(api: "Client", text: str) -> None:
    """Print what an override has done, and say if a restart would forget it."""
    print(printable(text) + ("" if api.get("writes")["kept_in"] else ", until the controller restarts"), flush=True)
