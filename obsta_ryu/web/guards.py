"""Who may use the API."""

import contextlib
import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from flask import Request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

from obsta_ryu.address import Address, is_loopback

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _is_ours(host: str, address: Address) -> bool:
    """A foreign name that resolves to us is how a web page would get round the same-origin rule."""
    with contextlib.suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
        if is_loopback(name) or address.local:
            return is_loopback(name)
        return name in (address.host.lower(), socket.gethostname().lower()) or bool(ipaddress.ip_address(name))
    return False


def check(request: Request, address: Address, token: str) -> None:
    host = request.headers.get("Host", "")
    if not _is_ours(host, address):
        raise Forbidden("the Host header does not name this controller")
    if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise Forbidden("requests from other web origins are refused")
    if address.local and request.method in ("GET", "HEAD"):
        return
    if not token:
        raise Forbidden("writes are off: set api_token in the controller's settings")
    given = request.authorization
    secret = (given.token or given.password or "") if given else ""  # a browser sends it as a password
    if not hmac.compare_digest(secret.encode(), token.encode()):
        raise Unauthorized(
            "this needs the controller's api_token", www_authenticate=WWWAuthenticate("basic", {"realm": "obsta"})
        )
