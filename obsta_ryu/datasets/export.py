"""Export a running controller's network as a topology file."""

import json
from collections.abc import Mapping
from typing import Any

from obsta_ryu.datasets.formats.attributed import EXPORT_VERSION


def export_network(view: Mapping[str, Any]) -> str:
    """Node-link JSON, with a line for each node and link, from the answer of /api/v1/topology.

    Of parallel links it has the one that the controller would choose.
    """
    names = {switch["dpid"]: switch["name"] for switch in view["switches"]}
    nodes = [
        {
            "id": switch["name"],
            "dpid": f"{switch['dpid']:#018x}",
            "label": switch["label"] if switch["label"] != switch["name"] else None,
            "longitude": switch["longitude"],
            "latitude": switch["latitude"],
            "branch_cost": switch.get("branch_cost") if switch.get("branch_cost") != 1 else None,
        }
        for switch in view["switches"]
    ]
    links: dict[tuple[int, int], dict[str, Any]] = {}
    for link in sorted(view["links"], key=lambda link: (link["a"], link["b"], not link["up"], link["weight"])):
        if link["a"] in names and link["b"] in names and link["a"] != link["b"]:
            ends = {"source": names[link["a"]], "target": names[link["b"]]}
            measures = {name: link.get(name) for name in ("weight", "delay_ms", "capacity_mbps")}
            links.setdefault((link["a"], link["b"]), ends | measures)

    def listed(items: list[dict[str, Any]]) -> str:
        lines = (json.dumps({name: value for name, value in item.items() if value is not None}) for item in items)
        return "[" + ",".join(f"\n    {line}" for line in lines) + "\n  ]"

    parts = {
        "obsta_version": EXPORT_VERSION,
        "multigraph": "false",
        "nodes": listed(nodes),
        "edges": listed(list(links.values())),
    }
    return "{" + ",".join(f'\n  "{name}": {part}' for name, part in parts.items()) + "\n}\n"
