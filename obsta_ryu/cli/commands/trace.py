"""`obsta trace`: why does this host get nothing?"""

import argparse
import json

from obsta_ryu.base.groups import looks_like_group
from obsta_ryu.cli.api_options import add_api, connect
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.forwarding.rules import port_name
from obsta_ryu.terminal.output import print_table, printable


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "trace",
        "follow the installed rules from each source to a receiver, or say why it gets nothing",
        "obsta trace 239.1.1.1 10.0.0.5\nobsta trace vlan10:ff15::1 s5:1\nobsta trace 10.0.0.1 10.0.0.5",
    )
    parser.add_argument("group", help="the multicast group; or, with the setting unicast, a host that sends")
    parser.add_argument("receiver", help="the receiver: a host's IP or MAC address, or SWITCH:PORT")
    add_api(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Print the findings, and return 0 if some source reaches the receiver."""
    from obsta_ryu.web.text import switch_titles

    api = connect(arguments)
    start = {"group" if looks_like_group(arguments.group) else "source": arguments.group}
    findings, titles = api.get("trace", receiver=arguments.receiver, **start), switch_titles(api)
    if arguments.json:
        print(json.dumps(findings))
    for finding in () if arguments.json else findings:
        origin = f"from {finding['source']}: " if finding["source"] else ""
        print(printable(f"{origin}{finding['code']}: {finding['text']}"))
        rows = []
        for hop in finding["hops"]:
            rule = hop["rule"] + ("" if hop["group_id"] is None else " with group")
            out = ",".join(map(port_name, hop["out_ports"]))
            rows.append((titles[hop["switch"]], port_name(hop["in_port"]), rule, hop["packets"], out))
        if rows:
            print_table(["switch", "in", "rule", "packets", "out"], rows)
    return 0 if any(finding["code"] in ("delivered", "flooded") for finding in findings) else 1
