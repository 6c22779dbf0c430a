"""A client of the API."""

import http.client
import json
from typing import Any
from urllib.parse import urlencode

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.errors import InputError, ObstaError, UnavailableError
from obsta_ryu.machine import sockets

TIMEOUT = 30  # seconds


class Client:
    def __init__(self, address: Endpoint, token: str = "", timeout: float = TIMEOUT) -> None:
        self.address = address
        self.token = token
        self._timeout = timeout

    def get(self, path: str, **query: object) -> Any:
        given = {name: value for name, value in query.items() if value is not None}
        return self.request("GET", f"{path}?{urlencode(given, doseq=True)}")

    def request(self, method: str, path: str, body: object = None) -> Any:
        """Send a request to /api/v1/`path`, and return the decoded answer."""
        connection = http.client.HTTPConnection("localhost" if self.address.port is None else str(self.address))
        headers = {"Content-Type": "application/json"}
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        try:
            connection.sock = sockets.connect(self.address, self._timeout)
            connection.request(method, f"/api/v1/{path}", None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            answer = json.loads(response.read())
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise ObstaError(f"no controller answers at {self.address} ({error}): is it running?") from None
        finally:
            connection.close()
        if response.status >= 400:
            kind = {400: InputError, 404: InputError, 503: UnavailableError}.get(response.status, ObstaError)
            raise kind(answer.get("error", response.reason) if isinstance(answer, dict) else response.reason)
        return answer
