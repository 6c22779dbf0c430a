"""The figures, and one HTML page that holds everything."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from obsta_ryu.experiment.claims import OURS, claims
from obsta_ryu.experiment.summary import Summary
from obsta_ryu.machine.files import replacing
from obsta_ryu.routing import ALGORITHMS
from obsta_ryu.simulation.drawing import COLOURS, save

TITLES = {"total": "total cost", "tree": "tree cost", "branch": "branch nodes", "reroute": "rerouting cost"}
LOAD_TITLES = {
    "served_mbps": "served Mbit/s",
    "served": "share served",
    "served_top_priority": "of the top priority",
    "total": "total cost",
}
PAPER_SECONDS = {  # Table I: OBSTA's, by destinations, for 1,000 to 5,000 nodes
    50: (0.06, 0.27, 0.52, 0.95, 1.62),
    100: (0.13, 0.55, 1.03, 1.91, 3.27),
    200: (0.26, 1.09, 2.07, 3.81, 6.5),
}


def _figure(summary: Summary, panels: list[tuple[str, str, dict[str, str]]]) -> Figure:
    """Draw a row of four plots for each (study, x label, selection). Bands are 95% confidence intervals."""
    figure = Figure(figsize=(14, 0.5 + 3.2 * len(panels)), layout="constrained")
    for row, (study, label, where) in zip(figure.subplots(len(panels), 4, squeeze=False), panels, strict=True):
        for axes, (metric, title) in zip(row, (LOAD_TITLES if study == "load" else TITLES).items(), strict=True):
            for name in ALGORITHMS:
                found = summary.select(study, algorithm=name, metric=metric, **where)
                x, mean, half = np.array([(each.x, each.mean, each.ci95) for each in found]).T
                if study == "load":
                    offered = summary.select(study, algorithm=name, metric="offered_mbps", **where)
                    x = np.array([each.mean for each in offered])
                axes.plot(x, mean, color=COLOURS[name], label=name, marker="" if len(x) > 10 else "o", markersize=4)
                axes.fill_between(x, mean - half, mean + half, color=COLOURS[name], alpha=0.15, linewidth=0)
            summed = " so far" if (study, metric) == ("over-time", "reroute") else " per slot" * (metric in TITLES)
            axes.set_title(": ".join([*where.values(), title + summed]), fontsize=11, parse_math=False)
            axes.set_xlabel(label)
            axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _running_times(summary: Summary) -> list[list[object]]:
    rows: list[list[object]] = []
    for group in summary.distinct("time", "x"):
        for network in summary.distinct("time", "network"):
            nodes = int(network.removeprefix("ba:"))
            times = [
                f"{summary.total('time', name, 'seconds', x=group, network=network) * 1000:.2f}" for name in ALGORITHMS
            ]
            paper = f"{PAPER_SECONDS[group][nodes // 1000 - 1] * 1000:.0f}" if group in PAPER_SECONDS else ""
            rows.append([group, nodes, *times, paper])
    return rows


def write_report(summary: Summary, folder: Path, method: Mapping[str, Any]) -> None:
    studied = {row.study for row in summary.rows}
    real = [("over-time", "slot", {"network": network}) for network in summary.distinct("over-time", "network")]
    loaded = [("load", "offered Mbit/s", {"network": network}) for network in summary.distinct("load", "network")]
    figures = []
    for file, title, panels in (
        ("figure8.png", "Figure 8: real networks, over time", real),
        ("figure9.png", "Figure 9: large networks, and β on the largest", [("size", "nodes", {}), ("beta", "β", {})]),
        ("slot-length.png", "The length of a slot", [("slot-length", "joins and leaves per slot", {})]),
        ("load.png", "Many streams: served demand against offered load", loaded),
    ):
        if panels := [panel for panel in panels if panel[0] in studied]:
            save(_figure(summary, panels), folder / file)
            figures.append((title, base64.b64encode((folder / file).read_bytes()).decode()))
    environment = jinja2.Environment(loader=jinja2.PackageLoader("obsta_ryu", "experiment"), autoescape=True)
    page = environment.get_template("report.html").render(
        method=method,
        ours=OURS,
        algorithms=ALGORITHMS,
        claims=claims(summary),
        figures=figures,
        times=_running_times(summary),
    )
    with replacing(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8")
