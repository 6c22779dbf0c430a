"""Requests to etcd, by whichever of its members answers."""

import base64
import contextlib
import json
import math
import os
import re
import ssl
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine.credentials import check_certificates, readable

if TYPE_CHECKING:
    from etcd3gw.client import Etcd3Client

MAX_STEPS = 100  # in a transaction; etcd allows 128 by default
IDLE_TIME = 2.0  # seconds, after which an unused token is not trusted
NO_GATEWAY = "it has no JSON gateway: if etcd 3.4 reads a config file, add `enable-grpc-gateway: true` to that"

Result = TypeVar("Result")
Step: TypeAlias = dict[str, Any]  # a condition or an operation of a transaction, as etcd's JSON gateway takes it


class NoSpaceError(UnavailableError):
    """etcd answers reads and renews leases, but stores nothing and grants no lease."""


class Stored(NamedTuple):
    """A key's value, with the revisions at which it was created and last modified."""

    value: str
    created: int
    modified: int
    lease: int


class Etcd:
    """A client for one thread at a time. Keys are given without `cluster_prefix`. Failures raise `UnavailableError`."""

    def __init__(self, settings: Settings, timeout: float) -> None:
        """Check the settings, but do not connect yet. `timeout` applies to each member."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")  # etcd3gw imports it if it can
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
            if ca is None:
                _trust_system(member)
        self._prefix = settings.cluster_prefix.rstrip("/") + "/"
        self._login = {"name": settings.cluster_user, "password": settings.cluster_password}
        self._answered_at = -math.inf  # when the first member last answered a request with our present token
        self.ignores_login = False  # we have a user, but etcd's authentication is off

    def _call(self, request: Callable[["Etcd3Client"], Result]) -> Result:
        from etcd3gw.exceptions import Etcd3Exception

        causes = []
        for member in list(self._members):
            try:
                return self._call_member(member, request)
            except Etcd3Exception as error:
                if "database space exceeded" in (cause := _cause(str(error.detail_text))):
                    self._answered_at = time.monotonic()
                    raise NoSpaceError("etcd is out of space, and stores nothing (its alarm NOSPACE)") from None
                causes.append(f"{member.base_url}: {cause}")
            except (OSError, ValueError, LookupError, TypeError):
                causes.append(f"{member.base_url}: its answer is not etcd's")
            self._members.append(self._members.pop(0))
            self._answered_at = -math.inf
        raise UnavailableError(f"etcd cannot be used ({'; '.join(sorted(causes))})")

    def _call_member(self, member: "Etcd3Client", request: Callable[["Etcd3Client"], Result]) -> Result:
        """Make the request, and log in first after any failure or pause.

        A restored etcd does not refuse an old token. It waits for the place in its log that the token names.
        """
        from etcd3gw.exceptions import Etcd3Exception

        if time.monotonic() > self._answered_at + IDLE_TIME:
            self._log_in(member)
        try:
            result = request(member)
        except Etcd3Exception as error:
            # A token ends when etcd restarts or its users change, and is first needed when they are turned on.
            if not (self._login["name"] and re.search("auth|user name is empty", _cause(str(error.detail_text)))):
                raise
            self._log_in(member)
            result = request(member)
        self._answered_at = time.monotonic()
        return result

    def _log_in(self, member: "Etcd3Client") -> None:
        from etcd3gw.exceptions import Etcd3Exception

        member.session.headers.pop("Authorization", None)
        try:
            if self._login["name"]:
                answer = member.post(member.get_url("/auth/authenticate"), json=self._login)
                member.session.headers["Authorization"], self.ignores_login = answer["token"], False
        except Etcd3Exception as error:
            if "authentication is not enabled" not in str(error.detail_text):
                raise
            self.ignores_login = True

    def check_space(self) -> None:
        """Raise `NoSpaceError` if etcd would refuse a put. Nothing is stored, since the condition cannot hold."""
        self.transact([self.modified_at("", -1)], [self.put("", 0)])

    # Leases

    def grant(self, seconds: int) -> int:
        return self._call(lambda member: member.lease(seconds).id)

    def renew(self, lease: int) -> bool:
        """Renew a lease. Returns False if it has expired."""
        from etcd3gw.exceptions import Etcd3Exception

        def request(member: "Etcd3Client") -> bool:
            answer = member.post(member.get_url("/lease/keepalive"), json={"ID": lease})
            if "error" in answer:  # the answer is a stream, so its HTTP status shows no error
                raise Etcd3Exception(json.dumps(answer["error"]))
            return int(answer["result"].get("TTL", 0)) > 0

        return self._call(request)

    def revoke(self, lease: int) -> None:
        self._call(lambda member: member.post(member.get_url("/lease/revoke"), json={"ID": lease}))

    # Keys

    def read(self, folder: str) -> dict[str, Stored]:
        """The records in a folder, by their keys within it, as of one revision."""
        start = self._prefix + folder
        return {
            _text(each["key"])[len(start) :]: Stored(
                _text(value), int(each["create_revision"]), int(each["mod_revision"]), int(each.get("lease", 0))
            )
            for value, each in self._call(lambda member: member.get_prefix(start))
        }

    def records(self, folder: str) -> dict[str, Stored]:
        """The records in a folder, by their whole keys."""
        return {folder + key: record for key, record in self.read(folder).items()}

    def transact(self, conditions: Sequence[Step], operations: Sequence[Step]) -> int:
        """Run a transaction. Returns the new revision, or 0 if a condition does not hold."""
        request = {"compare": conditions, "success": operations}
        answer: Any = self._call(lambda member: member.transaction(request))
        return int(answer["header"]["revision"]) if answer.get("succeeded") else 0

    def absent(self, key: str) -> Step:
        return {"key": self._key(key), "target": "CREATE", "result": "EQUAL", "create_revision": 0}

    def modified_at(self, key: str, revision: int) -> Step:
        """The condition that a key was last modified at that revision, which is 0 for an absent key."""
        return {"key": self._key(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}

    def held_by(self, key: str, lease: int) -> Step:
        return {"key": self._key(key), "target": "LEASE", "result": "EQUAL", "lease": lease}

    def put(self, key: str, value: object, lease: int = 0) -> Step:
        """The operation that stores a value as JSON, or deletes the key if the value is None."""
        if value is None:
            return {"request_delete_range": {"key": self._key(key)}}
        return {"request_put": {"key": self._key(key), "value": _base64(json.dumps(value)), "lease": lease}}

    def _key(self, key: str) -> str:
        return _base64(self._prefix + key)


def _trust_system(member: "Etcd3Client") -> None:
    """Trust OpenSSL's certificate authorities. Where it has none, the list that comes with `requests` is used."""
    paths, adapter = ssl.get_default_verify_paths(), member.session.get_adapter("https://")
    member.session.verify = paths.cafile or paths.capath or True
    adapter.init_poolmanager(1, 1, ca_cert_dir=paths.capath)  # type: ignore[attr-defined]


def _base64(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _text(data: bytes | str) -> str:
    return data.decode(errors="replace") if isinstance(data, bytes) else data


def _cause(detail: str) -> str:
    """A short cause, taken from etcd's own error or from the long one of `requests`."""
    with contextlib.suppress(ValueError, LookupError, TypeError):
        return str(json.loads(detail)["message"]).removeprefix("etcdserver: ")
    if detail.startswith("404 page not found"):
        return NO_GATEWAY
    if "timed out" in detail:
        return "no answer in time"
    if "Connection aborted" in detail:
        return "it has closed the connection"
    if found := re.search(r"\[Errno (\d+)\]", detail):
        return os.strerror(int(found[1]))
    found = re.search(r"\[(?:Errno -\d+|SSL[^\]]*)\] ([^(\"]*[^(\"') ])", detail)
    return found[1] if found else " ".join(detail.split())[:120]
