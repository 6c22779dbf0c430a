"""`obsta weight`: change what a link weighs."""

import argparse

from obsta_ryu.cli.api_options import add_api, confirm, connect
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.terminal.options import within


def register(commands: Commands) -> None:
    parser = add_command(commands, "weight", "set a link's weight", "obsta weight s1 s2 10\nobsta weight s1 s2 --reset")
    parser.add_argument("a", metavar="SWITCH")
    parser.add_argument("b", metavar="OTHER", help="the switch at the link's other end")
    value = parser.add_mutually_exclusive_group(required=True)
    value.add_argument("weight", metavar="WEIGHT", type=within(float, 0), nargs="?")
    value.add_argument("--reset", action="store_true", help="give it back its own weight")
    add_api(parser, json=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    api, weight = connect(arguments), arguments.weight
    api.request("PUT", "links", {"a": arguments.a, "b": arguments.b, "weight": weight})
    title = api.get("drain", switch=[arguments.a, arguments.b])["title"]
    confirm(api, f"{title} has its own weight again" if weight is None else f"{title} weighs {weight:g}")
    return 0
