"""Flags of the commands that ask a running controller."""

import argparse
import os
from typing import TYPE_CHECKING

from obsta_ryu.base.endpoint import DEFAULT_API, Endpoint

if TYPE_CHECKING:
    from obsta_ryu.web.client import Client


def add_api(parser: argparse.ArgumentParser, json: bool = True) -> None:
    help = "HOST:PORT or unix:PATH (default: %(default)s); a token is taken from OBSTA_API_TOKEN"
    parser.add_argument("--api", default=DEFAULT_API, metavar="ADDRESS", help=help)
    if json:
        parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def connect(arguments: argparse.Namespace) -> "Client":
    from obsta_ryu.web.client import Client

    return Client(Endpoint.parse(arguments.api, "--api"), os.environ.get("OBSTA_API_TOKEN", ""))
