"""Stream sockets to and at an endpoint."""

import socket
from pathlib import Path

from obsta_ryu.base.endpoint import Endpoint


def connect(endpoint: Endpoint, timeout: float | None = None) -> socket.socket:
    if endpoint.port is not None:
        return socket.create_connection((endpoint.host, endpoint.port), timeout)
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    try:
        connection.connect(endpoint.host)
    except OSError:
        connection.close()
        raise
    return connection


def listen(endpoint: Endpoint) -> socket.socket:
    if endpoint.port is not None:
        family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
        return socket.create_server((endpoint.host, endpoint.port), family=family, backlog=1024)
    try:
        connect(endpoint).close()
    except ConnectionRefusedError:
        if Path(endpoint.host).is_socket():  # left by a controller that was killed
            Path(endpoint.host).unlink()
    except FileNotFoundError:
        pass
    return socket.create_server(endpoint.host, family=socket.AF_UNIX)
