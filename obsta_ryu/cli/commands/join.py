"""`obsta join`: a static join."""

import argparse

from obsta_ryu.cli.api_options import add_api, confirm, connect
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import split_port


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "join",
        "add a static join: send a group to a port, whether or not a host there asks for it",
        "obsta join 239.1.1.1 s5:1\nobsta join 239.1.1.1 s5:1 --remove",
    )
    parser.add_argument(
        "group", metavar="GROUP", help="the multicast group, such as 239.1.1.1, ff15::1 or vlan10:239.1.1.1"
    )
    parser.add_argument("port", metavar="SWITCH:PORT", help="the switch, and its port's number or LOCAL, such as s5:1")
    parser.add_argument("--source", metavar="ADDRESS", help="join only the stream from this source address")
    parser.add_argument("--remove", action="store_true", help="remove the static join")
    add_api(parser, json=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if not (named := split_port(arguments.port)):
        raise InputError(f"{arguments.port!r} is not SWITCH:PORT, with a port's number or LOCAL")
    api, body = connect(arguments), {"switch": named[0], "port": named[1], "group": arguments.group}
    api.request("DELETE" if arguments.remove else "PUT", "static-joins", body | {"source": arguments.source})
    what = arguments.group + (f" from {arguments.source}" if arguments.source else "")
    confirm(api, f"the static join of {arguments.port} to {what} is {'removed' if arguments.remove else 'added'}")
    return 0
