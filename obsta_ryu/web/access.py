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
PROBES = ("/healthz", "/readyz")  # these need no token, and take any Host header


@functools.cache
def _machine_names() -> set[str]:
    return {socket.gethostname().lower(), socket.getfqdn().lower()}


def _is_ours(host: str, address: Endpoint) -> bool:
    """Whether a Host header names this controller. By another name, a web page could try DNS rebinding."""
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
    """Raise `Forbidden` or `Unauthorized` unless the request is allowed. With the token, any Host header will do."""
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
        raise Forbidden("overrides are off: set api_token in the controller's settings")
    raise Unauthorized(
        "this needs the controller's api_token, which the obsta command takes from OBSTA_API_TOKEN",
        www_authenticate=WWWAuthenticate("basic", {"realm": "obsta"}),
    )
