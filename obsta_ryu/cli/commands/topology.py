"""`obsta topology`: find, describe and draw networks."""

import argparse
import json

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.terminal import options
from obsta_ryu.terminal.output import print_table


def register(commands: Commands) -> None:
    parser = add_command(commands, "topology", "list, describe, fetch or draw networks", "obsta topology info TataNld")
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    add_command(actions, "list", "list the names that need no download", "obsta topology list").set_defaults(run=_list)
    info = add_command(actions, "info", "count a network's nodes and links", "obsta topology info ba:1000 --json")
    options.add_topology(info)
    info.add_argument("--nodes", action="store_true", help="also list each node's id, label and datapath id")
    info.add_argument("--json", action="store_true", help="print JSON in place of text")
    info.set_defaults(run=_info)
    fetch = add_command(actions, "fetch", "download the Topology Zoo's original", "obsta topology fetch UsSignal")
    fetch.add_argument("name")
    fetch.set_defaults(run=_fetch)
    draw = add_command(actions, "draw", "save a picture of a network", "obsta topology draw TataNld -o tata.png")
    options.add_topology(draw)
    draw.add_argument("-o", "--output", metavar="FILE", help="a .png, .svg or .pdf file (default: NAME.png)")
    draw.set_defaults(run=_draw)


def _list(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.catalogue import available, is_topohub
    from obsta_ryu.datasets.generators import GENERATORS

    places = {name: f"topohub ({p.parent.name})" if is_topohub(p) else p for name, p in available().items()}
    print_table(["name", "from"], [(name, places[name]) for name in sorted(places, key=str.casefold)])
    print("\ngenerators:", *(usage for _, usage in GENERATORS.values()), sep="\n  ")
    return 0


def _info(arguments: argparse.Namespace) -> int:
    import networkx as nx

    from obsta_ryu.datasets import datapath_ids

    graph = options.read_topology(arguments)
    facts = {
        "nodes": len(graph),
        "links": graph.number_of_edges(),
        "components": nx.number_connected_components(graph),
        "without_coordinates": len(graph) - len(nx.get_node_attributes(graph, "longitude")),
        "weights": graph.graph["weights"],
        "total_weight": round(graph.size("weight"), 6),
    }
    dpids = datapath_ids(graph) if arguments.nodes else {}
    nodes = [{"id": node, "label": graph.nodes[node].get("label", ""), "dpid": dpid} for node, dpid in dpids.items()]
    if arguments.json:
        print(json.dumps(facts | ({"node_list": nodes} if nodes else {})))
        return 0
    print(*(f"{name.replace('_', ' ')}: {value}" for name, value in facts.items()), sep="\n")
    if nodes:
        print_table(list(nodes[0]), [list(node.values()) for node in nodes])
    return 0


def _fetch(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.catalogue import fetch

    print(fetch(arguments.name))
    return 0


def _draw(arguments: argparse.Namespace) -> int:
    from obsta_ryu.simulation.drawing import draw_network

    graph = options.read_topology(arguments)
    path = arguments.output or f"{graph.name.replace(':', '-')}.png"
    draw_network(graph, path)
    print(path)
    return 0
