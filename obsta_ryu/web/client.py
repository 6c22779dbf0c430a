"""A client of the API."""

import http.client
import json
from typing import Any
from urllib.parse import urlencode

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine import sockets

TIMEOUT = 30  # seconds


class Client:
    def __init__(self, address: Endpoint, token: str = "") -> None:
        self.address = address
        self.token = token

    def get(self, path: str, **query: object) -> Any:
        return self.request("GET", f"{path}?{urlencode({k: v for k, v in query.items() if v is not None})}")

    def request(self, method: str, path: str, body: object = None) -> Any:
        """`path` is what follows /api/v1/."""
        connection = http.client.HTTPConnection("localhost" if self.address.port is None else str(self.address))
        headers = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {self.token}"} if self.token else {}
        )
        try:
            connection.sock = sockets.connect(self.address, TIMEOUT)
            connection.request(method, f"/api/v1/{path}", None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            answer = json.loads(response.read())
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise ObstaError(f"no controller answers at {self.address} ({error}): is it running?") from None
        finally:
            connection.close()
        if response.status >= 400:
            kind = InputError if response.status in (400, 404) else ObstaError
            raise kind(answer.get("error", response.reason) if isinstance(answer, dict) else response.reason)
        return answer
