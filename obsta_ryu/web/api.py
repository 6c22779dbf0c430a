"""The routes. They run in the web server's threads, and reach the controller only through `ask`."""

import functools
import json
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

from flask import Flask, Response, request
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from werkzeug.exceptions import HTTPException

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.base.groups import parse_group
from obsta_ryu.control.cluster_status import STUCK, Trouble
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.operator import diagnosis, overrides, path_walk, views
from obsta_ryu.control.operator.diagnosis import Diagnosis
from obsta_ryu.control.operator.path_walk import ExpectedPath, Packet
from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.forwarding.rules import LOCAL, Port, Tables, port_name
from obsta_ryu.web import access
from obsta_ryu.web.metrics import Snapshot

Ask: TypeAlias = Callable[[Callable[[Controller], Any]], Any]
Commit: TypeAlias = Callable[[overrides.Changes], None]  # stores the changes, or raises `UnavailableError`

GROUPS_AT_ONCE = 20  # so that a long listing does not hold up the event loop
MAX_BODY = 1 << 16
SWITCH = (int, str)  # a datapath id, or a name


def _group(required: bool = False) -> str | None:
    text = request.args.get("group")
    try:
        return None if text is None and not required else parse_group(text or "")
    except InputError:
        examples = "239.1.1.1, ff15::1 or vlan10:239.1.1.1"
        raise InputError(f"group must be a multicast address, such as {examples}, not {text!r}") from None


def _body(required: dict[str, tuple[type, ...]], optional: dict[str, tuple[type, ...]]) -> dict[str, Any]:
    body, kinds = request.get_json(force=True, silent=True), required | optional
    if not (isinstance(body, dict) and required.keys() <= body.keys() <= kinds.keys()):
        extra = f", and may have {', '.join(optional)}" if optional else ""
        raise InputError(f"the body must be a JSON object that has {', '.join(required)}{extra}")
    for name, value in body.items():
        if type(value) not in kinds[name]:
            raise InputError(f"{name} cannot be {json.dumps(value)}")
    return body


def _dpid(controller: Controller, switch: int | str) -> int:
    return switch if isinstance(switch, int) else controller.topology.inventory.find(switch)


def make_app(settings: Callable[[], Settings], ask: Ask, commit: Commit, trouble: Trouble = lambda: None) -> Flask:
    """The Flask app of the API and the dashboard. `settings` returns the present settings, which a reload changes."""
    app, address = Flask(__name__), Endpoint.parse(settings().api)
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY

    def ask_leader(function: Callable[[Controller], Any]) -> Any:
        """As `ask`, but a standby refuses. It knows nothing of the network, and an empty answer would mislead."""

        def call(controller: Controller) -> Any:
            if controller.cluster_status and not controller.cluster_status.term:
                raise UnavailableError(controller.cluster_status.explain())
            return function(controller)

        return ask(call)

    @app.before_request
    def admit() -> None:
        if request.path not in access.PROBES:
            access.check(request, address, settings().api_token)
            if request.endpoint not in ("dashboard", "static", "openapi") and trouble() == STUCK:
                raise UnavailableError(f"this controller does not work: {STUCK}")

    def probe(question: Callable[[], str]) -> dict[str, str]:
        """Answer a health check. The cause of a failure can name machines, so it needs the right to read the API."""
        try:
            if cause := trouble():
                raise UnavailableError(f"this controller does not work: {cause}")
            return {"status": question()}
        except UnavailableError:
            if access.allows(request, address, settings().api_token):
                raise
            raise UnavailableError("this controller is not ready") from None

    app.register_error_handler(InputError, lambda error: ({"error": str(error)}, 400))
    app.register_error_handler(UnavailableError, lambda error: ({"error": str(error)}, 503))

    @app.errorhandler(HTTPException)
    def as_json(error: HTTPException) -> Any:
        return {"error": error.description}, error.code, [h for h in error.get_headers() if h[0] != "Content-Type"]

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers.update(access.HEADERS)
        return response

    app.add_url_rule("/", "dashboard", lambda: app.send_static_file("index.html"))
    app.add_url_rule("/api/v1/openapi.json", "openapi", lambda: app.send_static_file("openapi.json"))
    app.add_url_rule("/healthz", "health", lambda: probe(lambda: ask(lambda _: "ok")))
    app.add_url_rule(
        "/metrics", "metrics", lambda: Response(generate_latest(ask(Snapshot)), content_type=CONTENT_TYPE_LATEST)
    )
    app.add_url_rule("/readyz", "readiness", lambda: probe(lambda: ask_leader(lambda each: each.role)))
    for asker, subjects in (
        (ask, (views.cluster, views.events, views.statistics, views.writes)),
        (ask_leader, (views.topology, views.channels, views.hosts, views.routers)),
    ):
        for view in subjects:
            app.add_url_rule(f"/api/v1/{view.__name__}", view.__name__, functools.partial(asker, view))
    _add_groups(app, ask_leader)

    lock = threading.Lock()

    def override(check: Callable[[Controller], overrides.Changes]) -> None:
        """Have the core check a change, store it, and only then apply it."""
        with lock:
            changes = ask_leader(check)
            commit(changes)
            ask(lambda controller: overrides.apply(controller, changes))

    _add_overrides(app, override)

    @app.get("/api/v1/drain")
    def drain() -> Any:
        if not 1 <= len(names := request.args.getlist("switch")) <= 2:
            raise InputError("give switch once, or twice for the ends of a link")
        return ask_leader(lambda each: views.drain(each, tuple(sorted({_dpid(each, name) for name in names}))))

    return app


def _add_groups(app: Flask, ask: Ask) -> None:
    @app.get("/api/v1/groups")
    def groups() -> Response:
        group = _group()
        names = [group] if group else sorted(ask(Controller.groups))
        if len(names) == 1:  # somebody is looking at it
            ask(lambda controller: controller.sources.keep_history(names[0]))
        listed: list[str] = []  # not streamed, since a leader that is deposed meanwhile must answer 503
        for start in range(0, len(names), GROUPS_AT_ONCE):
            listed += map(json.dumps, ask(functools.partial(views.groups, names=names[start : start + GROUPS_AT_ONCE])))
        return Response(f"[{','.join(listed)}]", mimetype="application/json")

    def walk(expected: ExpectedPath) -> dict[str, Any]:
        """Follow a packet through the tables of each switch on its path."""
        packet: Packet | None = expected.packet
        but = f", but {expected.losses}" if expected.losses else ""
        hops, diagnosis = [], Diagnosis("delivered", f"the installed rules carry it to the receiver{but}")
        for into, out in expected.hops:
            answer: queue.Queue[Tables | None] = queue.Queue()
            ask(functools.partial(_read_tables, dpid=into.switch, callback=answer.put))
            if (tables := answer.get()) is None or packet is None:
                diagnosis = Diagnosis("broken", "the next switch on its path has no connection, and cannot be read")
                break
            hop, packet = path_walk.follow(tables, into, out, packet)
            hops.append(hop)
            if packet is None:
                diagnosis = Diagnosis("broken", f"the last switch listed does not send it out of port {port_name(out)}")
                break
        return {**diagnosis._asdict(), "source": expected.source, "hops": hops}

    @app.get("/api/v1/trace")
    def why() -> Any:
        source, receiver = request.args.get("source"), request.args.get("receiver", "")
        if source is None or "group" in request.args:
            group = str(_group(required=True))
            findings = ask(lambda controller: diagnosis.diagnose(controller, group, receiver))
        else:
            findings = ask(lambda controller: diagnosis.diagnose_unicast(controller, source, receiver))
        return [walk(each) if isinstance(each, ExpectedPath) else {**each._asdict(), "hops": []} for each in findings]


def _read_tables(controller: Controller, dpid: int, callback: Callable[[Tables | None], None]) -> None:
    if switch := controller.fabric.switches.get(dpid):
        switch.read(lambda tables: callback(tables and switch.port_map.tables_with_bonds(tables)))
    else:  # another core has taken over since the walk began
        callback(None)


def _add_overrides(app: Flask, override: Callable[[Callable[[Controller], overrides.Changes]], None]) -> None:
    @app.route("/api/v1/static-joins", methods=["PUT", "DELETE"])
    def static_join() -> Any:
        body = _body({"switch": SWITCH, "port": (int, str), "group": (str,)}, {"source": (str, type(None))})
        if isinstance(number := LOCAL if body["port"] == "LOCAL" else body["port"], str):
            raise InputError(f"port cannot be {json.dumps(number)}")
        change = overrides.add_static_join if request.method == "PUT" else overrides.remove_static_join
        override(lambda c: change(c, Port(_dpid(c, body["switch"]), number), body["group"], body.get("source")))
        return body

    @app.put("/api/v1/links")
    def link() -> Any:
        body = _body({"a": SWITCH, "b": SWITCH}, {"weight": (int, float, type(None)), "drained": (bool,)})
        if len(body) == 2:
            raise InputError("the body must have weight or drained")

        def check(controller: Controller) -> overrides.Changes:
            ends = _dpid(controller, body["a"]), _dpid(controller, body["b"])
            changes = overrides.set_weight(controller, *ends, body["weight"]) if "weight" in body else {}
            return changes | (overrides.drain_link(controller, *ends, body["drained"]) if "drained" in body else {})

        override(check)
        return body

    @app.put("/api/v1/switches")
    def switch() -> Any:
        body = _body({"switch": SWITCH, "drained": (bool,)}, {})
        override(lambda c: overrides.drain_switch(c, _dpid(c, body["switch"]), body["drained"]))
        return body
