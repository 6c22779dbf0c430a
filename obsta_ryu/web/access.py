"""Who may use the API."""

import contextlib
import functools
import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from flask import Request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

from obsta_ryu.base.endpoint import Endpoint, is_loopback

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
PROBES = ("/healthz", "/readyz")  # anybody may ask, by any name


@functools.cache
def _machine_names() -> set[str]:
    return {socket.gethostname().lower(), socket.getfqdn().lower()}


def _is_ours(host: str, address: Endpoint) -> bool:
    """A foreign name that resolves to us is how a web page would get round the same-origin rule."""
    with contextlib.suppress(ValueError):
        name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
        if is_loopback(name) or address.local:
            return is_loopback(name)
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name == address.host.lower() or name in _machine_names()
    return False


def allows(request: Request, address: Endpoint, token: str) -> bool:
    try:
        check(request, address, token)
    except (Forbidden, Unauthorized):
        return False
    return True


def check(request: Request, address: Endpoint, token: str) -> None:
    """Whoever has the token may call us by any name: such a page would not have it."""
    host, given = request.headers.get("Host", ""), request.authorization
    if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise Forbidden("requests from other web origins are refused")
    secret = (given.token or given.password or "") if given else ""  # a browser sends it as a password
    if token and hmac.compare_digest(secret.encode(), token.encode()):
        return
    if not _is_ours(host, address):
        raise Forbidden("the Host header does not name this controller, and the request lacks its api_token")
    if address.local and request.method in ("GET", "HEAD"):
        return
    if not token:
        raise Forbidden("writes are off: set api_token in the controller's settings")
    raise Unauthorized(
        "this needs the controller's api_token, which the obsta command takes from OBSTA_API_TOKEN",
        www_authenticate=WWWAuthenticate("basic", {"realm": "obsta"}),
    )
