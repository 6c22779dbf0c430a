"""`obsta topology`: find, describe, draw and export networks."""

import argparse
import json
import logging
from pathlib import Path

from obsta_ryu.cli import api_options
from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine.files import replacing
from obsta_ryu.terminal import options
from obsta_ryu.terminal.output import print_table

log = logging.getLogger("obsta")


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "topology", "list, describe, fetch, draw or export networks", "obsta topology info TataNld"
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    add_command(
        actions, "list", "list the networks that need no download, and the generators", "obsta topology list"
    ).set_defaults(run=_list)
    info = add_command(actions, "info", "count a network's nodes and links", "obsta topology info ba:1000 --json")
    options.add_topology(info)
    info.add_argument("--nodes", action="store_true", help="also list each node's id, label and datapath id")
    info.add_argument("--json", action="store_true", help="print JSON in place of text")
    info.set_defaults(run=_info)
    fetch = add_command(
        actions, "fetch", "download a network from the Internet Topology Zoo", "obsta topology fetch UsSignal"
    )
    fetch.add_argument(
        "name", nargs="?", help="the network's name (default: TataNld and UsSignal, unless they are in the cache)"
    )
    fetch.set_defaults(run=_fetch)
    draw = add_command(actions, "draw", "save a picture of a network", "obsta topology draw TataNld -o tata.png")
    options.add_topology(draw)
    draw.add_argument("-o", "--output", metavar="FILE", help="the .png, .svg or .pdf file to write (default: NAME.png)")
    draw.set_defaults(run=_draw)
    export = add_command(
        actions, "export", "save the network that a running controller has found", "obsta topology export -o net.json"
    )
    api_options.add_api(export, json=False)
    export.add_argument("-o", "--output", metavar="FILE.json", help="the file to write (default: standard output)")
    export.set_defaults(run=_export)


def _list(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.catalogue import available, is_topohub
    from obsta_ryu.datasets.generators import GENERATORS

    places = {name: f"topohub ({p.parent.name})" if is_topohub(p) else p for name, p in available().items()}
    print_table(["name", "from"], [(name, places[name]) for name in sorted(places, key=str.casefold)])
    print("\ngenerators:", *(usage for _, usage in GENERATORS.values()), sep="\n  ")
    return 0


def _info(arguments: argparse.Namespace) -> int:
    import networkx as nx

    from obsta_ryu.datasets.switches import announced_ids

    graph = options.read_topology(arguments)
    facts = {
        "nodes": len(graph),
        "links": graph.number_of_edges(),
        "components": nx.number_connected_components(graph),
        "without_coordinates": len(graph) - len(nx.get_node_attributes(graph, "longitude")),
        "weights": graph.graph["weights"],
        "total_weight": round(graph.size("weight"), 6),
    }
    dpids = announced_ids(graph) if arguments.nodes else {}
    nodes = [{"id": n, "label": label or "", "dpid": dpids.get(n)} for n, label in graph.nodes(data="label") if dpids]
    if arguments.json:
        print(json.dumps(facts | ({"node_list": nodes} if nodes else {})))
        return 0
    print(*(f"{name.replace('_', ' ')}: {value}" for name, value in facts.items()), sep="\n")
    if nodes:
        print_table(list(nodes[0]), [["a host" if v is None else v for v in node.values()] for node in nodes])
    return 0


def _fetch(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.catalogue import fetch, fetch_papers

    print(*(fetch_papers() if arguments.name is None else [fetch(arguments.name)]), sep="\n")
    return 0


def _draw(arguments: argparse.Namespace) -> int:
    from obsta_ryu.simulation.drawing import draw_network

    graph = options.read_topology(arguments)
    path = arguments.output or f"{graph.name.replace(':', '-')}.png"
    draw_network(graph, path)
    print(path)
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from obsta_ryu.datasets.catalogue import SUFFIXES
    from obsta_ryu.datasets.export import export_network

    if arguments.output and Path(arguments.output).suffix.lower() in set(SUFFIXES) - {".json", ".txt"}:
        raise InputError(f"{arguments.output}: the file will be JSON, so let its name end in .json")
    view = api_options.connect(arguments).get("topology")
    if not view["switches"]:
        raise ObstaError("no switch has connected to the controller")
    if not view["ready"]:
        log.warning("the controller is still finding the network, so the file may lack a part of it")
    if idle := [link for link in view["links"] if link["drained"] or not link["up"]]:
        log.warning("links that are down or drained are in the file as any other: %d", len(idle))
    if arguments.output is None:
        print(export_network(view), end="")
    else:
        with replacing(arguments.output) as path:
            path.write_text(export_network(view))
        log.info("%s has the %d switches and their links", arguments.output, len(view["switches"]))
    return 0
