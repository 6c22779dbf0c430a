"""The API's answers as text for people."""

from collections import defaultdict
from typing import Any

from obsta_ryu.base.groups import parse_group
from obsta_ryu.control.cluster_status import ALONE, LEADER, STANDBY
from obsta_ryu.forwarding.rules import port_name
from obsta_ryu.terminal.output import print_table, printable
from obsta_ryu.web.client import Client


def switch_titles(api: Client) -> dict[int, str]:
    return {switch["dpid"]: switch["title"] for switch in api.get("topology")["switches"]}


def print_trees(api: Client, group: str) -> None:
    trees = [tree for each in api.get("groups", group=group) for tree in each["trees"]]
    group = parse_group(group)
    if not trees:
        print(f"{group} has no tree: no source has sent to it")
    titles = switch_titles(api)
    for tree in trees:
        print(
            f"({tree['source']}, {group}): receivers {len(tree['receivers'])}, waiting {len(tree['waiting'])},"
            f" links {len(tree['edges'])}, branch nodes {len(tree['branch_nodes'])},"
            f" cost {tree['costs']['total']:.2f}, budget {tree['budget']:.2f}, deposit {tree['deposit']:.2f}"
        )
        _print_tree(tree, titles)
        print_waiting(tree, titles)


def print_waiting(tree: dict[str, Any], titles: dict[int, str], lead: str = "") -> None:
    for each in tree["reasons"]:
        where = f"{titles.get(each['switch'], each['switch'])} port {port_name(each['port'])}"
        print(printable(f"{lead}{where} waits: {each['code']}: {each['text']}"))


def print_overrides(view: dict[str, Any]) -> None:
    for override in view["writes"]:
        print(printable(override["text"]))
    if not view["writes"]:
        print("no overrides")
    elif not view["kept_in"]:
        print("a restart forgets them, since neither state nor cluster is set")


def print_cluster(view: dict[str, Any]) -> None:
    if view["role"] == ALONE:
        print("this controller has no standby: the setting cluster is not set")
        return
    print(printable(f"{view['name']} is {'the leader' if view['role'] == LEADER else 'a standby'}"))
    if view["etcd_problem"]:
        effect = view.get("etcd_effect")  # an earlier release says neither this nor etcd_read_only
        print(printable(view["etcd_problem"] + (f". Meanwhile {effect}" if effect else "")))
        if not view.get("etcd_read_only"):
            return
    columns = ["switches", "version", "api"]
    rows = [[c["name"], LEADER if c["leads"] else STANDBY, *map(c.get, columns)] for c in view["controllers"]]
    print_table(["controller", "role", *columns], rows)


def _print_tree(tree: dict[str, Any], titles: dict[int, str]) -> None:
    onward, ports = defaultdict(list), defaultdict(list)
    for tunnel in tree["tunnels"]:
        onward[tunnel[0]].append(tunnel)
    for receiver in tree["receivers"]:
        ports[receiver["switch"]].append(port_name(receiver["port"]))
    stack = [([tree["root"]], "", "")]
    while stack:
        tunnel, lead, indent = stack.pop()
        switch = tunnel[-1]
        notes = [f"source on port {port_name(tree['port'])}"] * (switch == tree["root"])
        notes += ["branch"] * (switch in tree["branch_nodes"])
        notes += [f"receiver on port {port}" for port in ports[switch]]
        notes += [f"tunnel of {len(tunnel) - 1} links"] * (len(tunnel) > 2)
        print(printable(f"{lead}{titles.get(switch, switch)}: {', '.join(notes)}"))
        for position, each in enumerate(reversed(onward[switch])):
            stack.append((each, indent + ("|- " if position else "`- "), indent + ("|  " if position else "   ")))
