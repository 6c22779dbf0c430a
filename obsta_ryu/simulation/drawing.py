"""Pictures of networks, trees and costs. Matplotlib is slow to import, so import this module late."""

import math
from collections.abc import Collection, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import networkx as nx
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from obsta_ryu.datasets import positions
from obsta_ryu.errors import InputError
from obsta_ryu.machine.files import replacing
from obsta_ryu.routing.costs import branch_nodes
from obsta_ryu.simulation.run import Run

COLOURS = {"obsta+": "#d55e00", "obsta": "#0072b2", "spt": "#555555", "st": "#009e73", "greedy": "#cc79a7"}
LABEL_ALL_BELOW = 40  # nodes


def save(figure: Figure, path: str | Path) -> None:
    kind = Path(path).suffix.lstrip(".").lower()
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=110)


def draw_network(
    graph: nx.Graph,
    path: str | Path,
    *,
    source: Any = None,
    parents: Mapping[Any, Any] | None = None,
    receivers: Collection[Any] = (),
) -> None:
    """Draw the network on its map and, given a source, a tree on it."""
    places, tree = positions(graph), dict(parents or {})
    figure = Figure(figsize=(9, 9), layout="constrained")
    axes = figure.subplots()

    def links(pairs: Any, **style: Any) -> None:
        axes.add_collection(LineCollection([(places[a], places[b]) for a, b in pairs], **style))

    def nodes(chosen: Collection[Any], **style: Any) -> None:
        axes.scatter([places[n][0] for n in chosen], [places[n][1] for n in chosen], zorder=3, **style)

    links(graph.edges, color="#c4c8cc", linewidth=0.8)
    nodes(graph, s=12, color="#9aa0a6", label=f"switch ({len(graph)})")
    if source is not None:
        branches = branch_nodes(tree, source)
        transit = tree.keys() - branches - set(receivers)
        links(tree.items(), color="#0072b2", linewidth=2.4, label=f"tunnel ({len(tree) - len(transit)})")
        nodes(transit, s=24, color="white", edgecolor="#0072b2", label=f"transit, no state ({len(transit)})")
        nodes(branches, s=130, marker="s", color="#e69f00", label=f"branch node ({len(branches)})")
        nodes(receivers, s=60, color="#009e73", edgecolor="white", label=f"receiver ({len(receivers)})")
        nodes([source], s=380, marker="*", color="#d55e00", edgecolor="black", label="source")
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    near = max(max(axis) - min(axis) for axis in zip(*places.values(), strict=True)) / 70
    labelled: list[tuple[float, float]] = []  # a label goes beneath those of close neighbours
    hubs = sorted(graph, key=graph.degree, reverse=True)[:15]
    for node in graph if len(graph) < LABEL_ALL_BELOW else hubs if source is None else {source, *receivers}:
        label = str(graph.nodes[node].get("label", node))
        crowd = sum(math.dist(places[node], other) < near for other in labelled)
        labelled.append(places[node])
        axes.annotate(
            label, places[node], (8, 5 - 10 * crowd), textcoords="offset points", fontsize=8, parse_math=False
        )
    axes.set_title(graph.graph.get("name", ""), parse_math=False)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    save(figure, path)


def draw_costs(runs: Mapping[str, Run], path: str | Path, bounds: list[float] | None = None) -> None:
    figure = Figure(figsize=(11, 9), layout="constrained")
    total, tree, branch, reroute, spent, deposit = panels = figure.subplots(3, 2, sharex=True).flatten()
    for name, run in runs.items():
        slots, style = range(1, len(run.slots) + 1), {"color": COLOURS[name], "linewidth": 1.2}
        total.plot(slots, [slot.costs.total for slot in run.slots], label=name, **style)
        tree.plot(slots, [slot.costs.tree for slot in run.slots], **style)
        branch.plot(slots, [slot.costs.branch for slot in run.slots], **style)
        reroute.plot(slots, list(accumulate(slot.costs.reroute for slot in run.slots)), **style)
        spent.plot(slots, list(accumulate(slot.costs.total for slot in run.slots)), **style)
        deposit.plot(slots, [slot.deposit for slot in run.slots], **style)
    spent.plot(slots, list(accumulate(slot.budget for slot in run.slots)), "k--", label="budget")
    if bounds:
        total.plot(slots, bounds, "k:", label="lower bound")
    titles = "total cost", "tree cost", "branch nodes", "rerouting so far", "total cost so far", "deposit"
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
        axes.grid(alpha=0.3)
    figure.supxlabel("slot")
    figure.legend(loc="outside upper center", ncols=7, frameon=False)
    save(figure, path)
