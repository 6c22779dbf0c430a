"""Requests to etcd, by whichever of its members answers."""

import base64
import contextlib
import json
import os
import re
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine.credentials import check_certificates, readable

if TYPE_CHECKING:
    from etcd3gw.client import Etcd3Client

MOST_STEPS = 100  # in a transaction; etcd allows 128 by default

Result = TypeVar("Result")
Step: TypeAlias = dict[str, Any]  # a condition or an operation of a transaction, as etcd's JSON gateway takes it


class Stored(NamedTuple):
    value: str
    created: int  # revisions
    modified: int
    lease: int


class Etcd:
    """For one thread at a time. Keys are given without `cluster_prefix`. Failures raise `UnavailableError`."""

    def __init__(self, settings: Settings, timeout: float) -> None:
        """Checks the settings, and does not connect yet. `timeout` is for each member."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")  # it imports that if it is installed
                from etcd3gw.client import Etcd3Client
        except ImportError:
            raise InputError("cluster needs etcd's client: install this package as obsta-ryu[cluster]") from None
        names = "cluster_ca", "cluster_cert", "cluster_key"
        ca, cert, key = (readable(name, path) if (path := getattr(settings, name)) else None for name in names)
        check_certificates(("cluster_ca", ca), ("cluster_cert", cert), ("cluster_key", key))
        self._members = [
            Etcd3Client(where.host, where.port or 0, scheme, ca, key, cert, timeout, "/v3/")
            for scheme, where in settings.parsed_cluster()
        ]
        for member in self._members:
            member.session.trust_env = False  # a proxy or an authority in the environment is meant for the web
        self._prefix = settings.cluster_prefix.rstrip("/") + "/"
        self._login = {"name": settings.cluster_user, "password": settings.cluster_password}

    def _call(self, request: Callable[["Etcd3Client"], Result]) -> Result:
        from etcd3gw.exceptions import Etcd3Exception

        causes = []
        for member in list(self._members):
            try:
                try:
                    return request(self._logged_in(member))
                except Etcd3Exception as error:
                    # A token ends when etcd restarts, or when its users change.
                    if not ("auth" in str(error.detail_text) and "Authorization" in member.session.headers):
                        raise
                    del member.session.headers["Authorization"]
                    return request(self._logged_in(member))
            except Etcd3Exception as error:
                causes.append(f"{member.base_url}: {_cause(str(error.detail_text))}")
            except (OSError, ValueError, LookupError, TypeError):
                causes.append(f"{member.base_url}: its answer is not etcd's")
            self._members.append(self._members.pop(0))
        raise UnavailableError(f"etcd cannot be used ({'; '.join(sorted(causes))})")

    def _logged_in(self, member: "Etcd3Client") -> "Etcd3Client":
        if self._login["name"] and "Authorization" not in member.session.headers:
            answer = member.post(member.get_url("/auth/authenticate"), json=self._login)
            member.session.headers["Authorization"] = answer["token"]
        return member

    # Leases

    def grant(self, seconds: int) -> int:
        return self._call(lambda member: member.lease(seconds).id)

    def renew(self, lease: int) -> bool:
        """False if it has ended."""
        from etcd3gw.exceptions import Etcd3Exception

        def request(member: "Etcd3Client") -> bool:
            answer = member.post(member.get_url("/lease/keepalive"), json={"ID": lease})
            if "error" in answer:  # the answer is a stream, so its status has said nothing
                raise Etcd3Exception(json.dumps(answer["error"]))
            return int(answer["result"].get("TTL", 0)) > 0

        return self._call(request)

    def revoke(self, lease: int) -> None:
        self._call(lambda member: member.post(member.get_url("/lease/revoke"), json={"ID": lease}))

    # Keys

    def read(self, folder: str) -> dict[str, Stored]:
        """By the rest of their keys, as of one revision."""
        start = self._prefix + folder
        return {
            _text(each["key"])[len(start) :]: Stored(
                _text(value), int(each["create_revision"]), int(each["mod_revision"]), int(each.get("lease", 0))
            )
            for value, each in self._call(lambda member: member.get_prefix(start))
        }

    def transact(self, conditions: Sequence[Step], operations: Sequence[Step]) -> bool:
        """False if a condition does not hold."""
        request = {"compare": conditions, "success": operations}
        answer: Any = self._call(lambda member: member.transaction(request))
        return bool(answer.get("succeeded"))

    def absent(self, key: str) -> Step:
        return {"key": self._key(key), "target": "CREATE", "result": "EQUAL", "create_revision": 0}

    def held_by(self, key: str, lease: int) -> Step:
        return {"key": self._key(key), "target": "LEASE", "result": "EQUAL", "lease": lease}

    def put(self, key: str, value: object, lease: int = 0) -> Step:
        """None deletes it."""
        if value is None:
            return {"request_delete_range": {"key": self._key(key)}}
        return {"request_put": {"key": self._key(key), "value": _base64(json.dumps(value)), "lease": lease}}

    def _key(self, key: str) -> str:
        return _base64(self._prefix + key)


def _base64(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _text(data: bytes | str) -> str:
    return data.decode(errors="replace") if isinstance(data, bytes) else data


def _cause(detail: str) -> str:
    """The heart of etcd's own error, or of the long one from `requests`."""
    with contextlib.suppress(ValueError, LookupError, TypeError):
        return str(json.loads(detail)["message"]).removeprefix("etcdserver: ")
    if "timed out" in detail:
        return "no answer in time"
    if "Connection aborted" in detail:
        return "it has closed the connection"
    if found := re.search(r"\[Errno (\d+)\]", detail):
        return os.strerror(int(found[1]))
    found = re.search(r"\[(?:Errno -\d+|SSL[^\]]*)\] ([^(\"]*[^(\"') ])", detail)
    return found[1] if found else " ".join(detail.split())[:120]
