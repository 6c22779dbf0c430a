"""Where a server listens: the API, or a controller's port for switches."""

import ipaddress
from typing import NamedTuple

from obsta_ryu.errors import InputError

DEFAULT_API = "127.0.0.1:8653"


class Endpoint(NamedTuple):
    host: str  # or the path of a Unix socket
    port: int | None

    @classmethod
    def parse(cls, text: str, setting: str = "api") -> "Endpoint":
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
        """Whether only this machine can reach it."""
        return self.port is None or is_loopback(self.host)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
