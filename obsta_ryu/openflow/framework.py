"""Ryu or its successor os-ken, under one set of names.

The one that has loaded the app is used. Otherwise it is the one that `OBSTA_FRAMEWORK` names, or else Ryu if
it is installed.
"""

import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from obsta_ryu.errors import InputError, ObstaError

_PACKAGES = {"ryu": "ryu", "os-ken": "os_ken"}

Result = TypeVar("Result")


def _choose() -> str:
    for package in _PACKAGES.values():
        if f"{package}.base.app_manager" in sys.modules:
            return package
    name = os.environ.get("OBSTA_FRAMEWORK")
    if name and name not in _PACKAGES:
        raise InputError(f"OBSTA_FRAMEWORK must be ryu or os-ken, not {name!r}")
    for package in [_PACKAGES[name]] if name else _PACKAGES.values():
        if importlib.util.find_spec(package):
            return package
    raise ObstaError(f"{name or 'Ryu or os-ken'} is not installed: run `pip install os-ken`, or use ./run")


PACKAGE = _choose()
NAME = "Ryu" if PACKAGE == "ryu" else "os-ken"


def load(module: str) -> Any:
    return importlib.import_module(f"{PACKAGE}.{module}")


def unpatched(module: str) -> Any:
    """A module of the standard library as it is before Ryu makes it green."""
    if PACKAGE != "ryu":
        return importlib.import_module(module)
    return importlib.import_module("eventlet.patcher").original(module)


def blocking(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that waits for the disk, without holding up Ryu's other green threads."""
    if PACKAGE != "ryu":
        return function(*arguments)
    result: Result = importlib.import_module("eventlet.tpool").execute(function, *arguments)
    return result


with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")  # nothing that our user can act on
    hub = load("lib.hub")
app_manager = load("base.app_manager")
cfg = load("cfg")
event = load("controller.event")
handler = load("controller.handler")
ofp_event = load("controller.ofp_event")
ofproto = load("ofproto.ofproto_v1_3")

NativeThread: Any = unpatched("threading").Thread  # one that the operating system schedules
App: Any = app_manager.RyuApp if PACKAGE == "ryu" else app_manager.OSKenApp
