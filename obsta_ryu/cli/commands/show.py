"""`obsta show`: a running controller's state."""

import argparse
import json
from typing import Any

from obsta_ryu.cli.api_options import add_api, connect
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.rules import LOCAL, port_name
from obsta_ryu.terminal.output import print_table

SUBJECTS = ("groups", "tree", "members", "links", "switches", "hosts", "routers", "writes", "cluster")
_COLUMNS = {
    "groups": "group sources members links branch_nodes cost mbps waiting",
    "members": "group switch port mode sources hosts version static",
    "links": "a a_port b b_port weight up drained flood capacity_mbps load_ab_mbps load_ba_mbps streams_ab streams_ba",
    "switches": "switch dpid state flows groups host_ports drained held_ports",
    "hosts": "mac address switch port age vlan",
    "routers": "switch port up static learnt_by addresses version groups protocol vlan",
}
_SWITCH_COLUMNS = ("switch", "a", "b")
_PORT_COLUMNS = ("port", "a_port", "b_port", "host_ports", "held_ports")


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "show", "show a running controller's state", "obsta show groups\nobsta show tree 239.1.1.1"
    )
    parser.add_argument(
        "subject", choices=SUBJECTS, help="what to show; writes lists the overrides: static joins, weights and drains"
    )
    parser.add_argument(
        "group",
        nargs="?",
        help="for groups, tree and members: show only this group, such as 239.1.1.1, ff15::1 or vlan10:239.1.1.1",
    )
    add_api(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.web.text import print_cluster, print_overrides, print_trees, print_waiting, switch_titles

    api, subject = connect(arguments), arguments.subject
    if subject in ("groups", "tree", "members"):
        rows = api.get("groups", group=arguments.group)
        if subject != "groups":
            part = "trees" if subject == "tree" else subject
            rows = [{"group": group["group"], **item} for group in rows for item in group[part]]
    elif arguments.group:
        raise InputError(f"`show {subject}` takes no group")
    else:
        rows = api.get("topology")[subject] if subject in ("links", "switches") else api.get(subject)
    if arguments.json:
        print(json.dumps(rows))
    elif subject in ("writes", "cluster"):
        (print_overrides if subject == "writes" else print_cluster)(rows)
    elif subject == "hosts" and not api.get("topology")["unicast"]:
        print("no hosts: they are learnt only with the setting unicast")
    elif not rows:
        print(f"no {subject} yet")
    elif subject == "tree":
        for group in dict.fromkeys(row["group"] for row in rows):
            print_trees(api, group)
    else:
        titles, columns = switch_titles(api), _COLUMNS[subject].split()
        table = list(map(_summary, rows)) if subject == "groups" else rows
        if subject == "switches":
            table = [{"switch": row["dpid"], **row, **_edge(row)} for row in rows]
            columns += [name for name in ("access_ports", "bonds") if any(row[name] for row in table)]
        print_table(columns, [[_text(row[column], column, titles) for column in columns] for row in table])
        if subject == "switches" and (failover := api.get("topology").get("failover")):
            text = "for fast failover: groups {groups} ({without_bypass} without a bypass), flows {flows}"
            print(text.format_map(failover))
        for group in rows if subject == "groups" else ():
            for tree in group["trees"]:
                print_waiting(tree, titles, f"({tree['source']}, {group['group']}): ")
    return 0


def _edge(switch: dict[str, Any]) -> dict[str, list[str]]:
    """Returns a switch's access ports and bonds as the settings have them, with brackets round a failed member."""
    return {
        "access_ports": [f"{port_name(each['port'])}={each['vlan']}" for each in switch.get("access_ports", ())],
        "bonds": [
            "+".join(str(number) if number in bond["working"] else f"({number})" for number in bond["members"])
            for bond in switch.get("bonds", ())
        ],
    }


def _summary(group: dict[str, Any]) -> dict[str, Any]:
    trees = group["trees"]
    return {
        "group": group["group"],
        "sources": [tree["source"] for tree in trees],
        "members": len(group["members"]),
        "links": sum(len(tree["edges"]) for tree in trees),
        "branch_nodes": sum(len(tree["branch_nodes"]) for tree in trees),
        "cost": sum(tree["costs"]["total"] for tree in trees),
        "mbps": sum(tree["declared_mbps"] or tree["measured_mbps"] or 0.0 for tree in trees),
        "waiting": sum(len(tree["waiting"]) for tree in trees),
    }


def _text(value: Any, column: str, titles: dict[int, str]) -> object:
    if column in _SWITCH_COLUMNS:
        return titles.get(value, value)
    if isinstance(value, list):
        return ",".join(str(_text(each, column, titles)) for each in value) or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value == LOCAL and column in _PORT_COLUMNS:
        return port_name(value)
    return "-" if value is None or (column, value) == ("vlan", 0) else value
