"""`obsta weight`: override a link's weight."""

import argparse

from obsta_ryu.cli.api_options import SWITCH_HELP, add_api, confirm, connect
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.terminal.options import within


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "weight",
        "override a link's weight, which is its cost in routing",
        "obsta weight s1 s2 10\nobsta weight s1 s2 --reset",
    )
    parser.add_argument("a", metavar="SWITCH", help=SWITCH_HELP)
    parser.add_argument("b", metavar="OTHER", help="the switch at the link's other end")
    value = parser.add_mutually_exclusive_group(required=True)
    value.add_argument(
        "weight", metavar="WEIGHT", type=within(float, 0), nargs="?", help="the new weight; give this or --reset"
    )
    value.add_argument(
        "--reset", action="store_true", help="remove the override, so that the link has its own weight again"
    )
    add_api(parser, json=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    api, weight = connect(arguments), arguments.weight
    api.request("PUT", "links", {"a": arguments.a, "b": arguments.b, "weight": weight})
    title = api.get("drain", switch=[arguments.a, arguments.b])["title"]
    confirm(api, f"{title} has its own weight again" if weight is None else f"{title} weighs {weight:g}")
    return 0
