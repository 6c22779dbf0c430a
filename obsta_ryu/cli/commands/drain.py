"""`obsta drain` and `obsta undrain`: maintenance of a link or a switch."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from obsta_ryu.cli.api_options import SWITCH_HELP, add_api, confirm, connect
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import ObstaError
from obsta_ryu.terminal.options import within
from obsta_ryu.terminal.output import printable

if TYPE_CHECKING:
    from obsta_ryu.web.client import Client

POLL_TIME = 0.1  # seconds
WAIT_TIME = 60.0


def register(commands: Commands) -> None:
    drain = add_command(
        commands,
        "drain",
        "move all traffic off a switch or a link, for maintenance",
        "obsta drain s2 --wait\nobsta drain s1 s2",
    )
    undrain = add_command(commands, "undrain", "put a drained switch or link back in service", "obsta undrain s2")
    for parser in (drain, undrain):
        parser.add_argument("switch", metavar="SWITCH", help=SWITCH_HELP)
        parser.add_argument("other", metavar="OTHER", nargs="?", help="for a link, the switch at its other end")
        add_api(parser, json=False)
        parser.set_defaults(run=run, drained=parser is drain, wait=False, timeout=None)
    drain.add_argument(
        "--wait", action="store_true", help="wait until it carries no traffic, and fail if some cannot be moved"
    )
    help = f"as --wait, but give up after this time (default: {WAIT_TIME:g})"
    drain.add_argument("--timeout", type=within(float, 0), metavar="SECONDS", help=help)


def run(arguments: argparse.Namespace) -> int:
    api, names = connect(arguments), [name for name in (arguments.switch, arguments.other) if name is not None]
    before = api.get("drain", switch=names)
    path, keys = ("links", "ab") if len(names) == 2 else ("switches", ["switch"])
    api.request("PUT", path, dict(zip(keys, names, strict=True), drained=arguments.drained))
    confirm(api, f"{before['title']} is {'drained' if arguments.drained else 'back in service'}")
    if not arguments.wait and arguments.timeout is None:
        return 0
    state = _wait(api, names, WAIT_TIME if arguments.timeout is None else arguments.timeout)
    if not state["drained"]:
        raise ObstaError(f"somebody has put {state['title']} back in service")
    lines = [
        f"{each['what']} stays: {each['why']}" if each["why"] else f"{each['what']} has not moved in time"
        for each in state["remaining"]
    ]
    lines += [f"{each}, which the other links lack" for each in state["waiting"] if each not in before["waiting"]]
    print(*map(printable, lines or [f"{state['title']} is empty"]), sep="\n", flush=True)
    if lines:
        raise ObstaError(f"not all could be moved off {state['title']}, which stays drained")
    return 0


def _wait(api: "Client", names: list[str], timeout: float) -> Any:
    """Wait until nothing has moved for the grace period, in which packets may take old rules. Returns the state."""
    deadline = (moved_at := time.monotonic()) + timeout
    while True:
        state, now = api.get("drain", switch=names), time.monotonic()
        if state["moving"]:
            moved_at = now
        if now >= (deadline if state["moving"] else moved_at + state["drain_time"]):
            return state
        time.sleep(POLL_TIME)
