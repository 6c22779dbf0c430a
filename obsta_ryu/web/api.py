"""The routes."""

from collections.abc import Callable
from typing import Any, TypeAlias

from flask import Flask, request

from obsta_ryu.control import views
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.settings import Settings

Ask: TypeAlias = Callable[[Callable[[Controller], Any]], Any]


def make_app(settings: Settings, ask: Ask) -> Flask:
    app = Flask(__name__)

    @app.get("/api/v1/topology")
    def topology() -> Any:
        return ask(views.topology)

    @app.get("/api/v1/groups")
    def groups() -> Any:
        group = request.args.get("group")
        return ask(lambda controller: views.groups(controller, group))

    @app.get("/api/v1/statistics")
    def statistics() -> Any:
        return ask(views.statistics)

    return app
