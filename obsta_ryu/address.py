"""The address of the API or of a controller."""

import ipaddress
import socket
from pathlib import Path
from typing import NamedTuple

from obsta_ryu.errors import InputError

DEFAULT = "127.0.0.1:8653"


class Address(NamedTuple):
    host: str  # or the path of a Unix socket
    port: int | None

    @classmethod
    def parse(cls, text: str, setting: str = "api") -> "Address":
        if text.startswith("unix:") and len(text) > len("unix:"):
            return cls(text.removeprefix("unix:"), None)
        host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 1 << 16):
            raise InputError(f"{setting} must be HOST:PORT or unix:PATH, not {text!r}")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        if self.port is None:
            return f"unix:{self.host}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def local(self) -> bool:
        return self.port is None or is_loopback(self.host)

    def connect(self, timeout: float | None = None) -> socket.socket:
        if self.port is not None:
            return socket.create_connection((self.host, self.port), timeout)
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(timeout)
        try:
            connection.connect(self.host)
        except OSError:
            connection.close()
            raise
        return connection

    def listen(self) -> socket.socket:
        if self.port is not None:
            family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
            return socket.create_server((self.host, self.port), family=family, backlog=1024)
        try:
            self.connect().close()
        except ConnectionRefusedError:
            if Path(self.host).is_socket():  # left by a controller that was killed
                Path(self.host).unlink()
        except FileNotFoundError:
            pass
        return socket.create_server(self.host, family=socket.AF_UNIX)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
