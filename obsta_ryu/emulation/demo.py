"""Stream a video to receivers that come and go, and check every frame."""

import contextlib
import logging
import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.base.groups import parse_group
from obsta_ryu.datasets.switches import pick_nodes
from obsta_ryu.emulation import video
from obsta_ryu.emulation.controller import Observer
from obsta_ryu.emulation.host import Host
from obsta_ryu.emulation.scenario import (
    GROUP,
    Rules,
    Setup,
    announce,
    controller_settings,
    count_rules,
    running,
    warn_of_lag,
)
from obsta_ryu.emulation.traffic import PORT, Receiver, Sender
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine.processes import last_line
from obsta_ryu.terminal.output import print_table, progress
from obsta_ryu.web.text import switch_titles

# When the receivers that do not stay join and leave, as shares of the video's length.
VISITS = ((0.0, 0.35), (0.1, 0.55), (0.25, 0.7), (0.45, 1.0), (0.6, 0.9))
TICKS = 100
CLOCK_RATE = 10  # numbered packets a second, sent to the group beside the video to time the network

log = logging.getLogger("obsta")


class Viewer(NamedTuple):
    node: str
    joins: float
    leaves: float

    @property
    def stays(self) -> bool:
        return (self.joins, self.leaves) == (0, 1)


def choose_viewers(graph: nx.Graph, source: str, count: int, seed: int) -> list[Viewer]:
    """Choose the receivers, a third of which come and go. A small network gets several on a switch."""
    _, *nodes = pick_nodes(graph, count, source, seed)
    visits = [(0.0, 1.0)] * (count - count // 3) + [VISITS[n % len(VISITS)] for n in range(count // 3)]
    return [Viewer(node, *visit) for node, visit in zip(nodes, visits, strict=True)]


def check_demo_group(setup: Setup, text: str | None) -> str:
    group = parse_group(GROUP if text is None else text)
    if why := controller_settings(setup.settings).igmp.why_not_routed(group):
        raise InputError(f"{why}, so it gets no tree")
    return group


def run_demo(
    setup: Setup,
    source: str,
    viewers: list[Viewer],
    file: str | None,
    seconds: float,
    output: Path,
    rtp: bool = False,
    group: str = GROUP,
) -> int:
    ssm = controller_settings(setup.settings).igmp.source_specific(group)
    with tempfile.TemporaryDirectory() as scratch:
        clip = Path(scratch, "source.ts")
        log.info("encoding %s", file or "a test pattern")
        seconds = video.make_clip(clip, seconds, file)
        original = video.decode_source(clip)
        with running(setup, [source, *(viewer.node for viewer in viewers)]) as controller:
            nodes = controller.network.nodes
            titles = {nodes[dpid]: title for dpid, title in switch_titles(controller.api).items() if dpid in nodes}
            recordings, tree, rules, lag = _stream(controller, titles[source], viewers, clip, seconds, rtp, group, ssm)
        warn_of_lag(lag, setup.datapath, "take a smaller network or video, or fewer --receivers")
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            received = list(progress(pool.map(video.decode, recordings), len(recordings), "decoding"))
        for each in (clip, *recordings):
            shutil.move(each, output / each.name)
    verdicts = [video.judge(original, pictures) for pictures in received]
    rows = [
        (
            recording.stem,
            titles[viewer.node],
            "stays" if viewer.stays else f"{viewer.joins * seconds:.1f} to {viewer.leaves * seconds:.1f} s",
            verdict.intact,
            verdict.damaged,
            ("identical" if verdict.whole else "DAMAGED") if viewer.stays else "a part",
        )
        for viewer, recording, verdict in zip(viewers, recordings, verdicts, strict=True)
    ]
    print_table(["receiver", "at", "watches", f"intact of {len(original)}", "damaged", "video"], rows)
    print("\nA receiver that joins or leaves in the middle of a frame may have a damaged one there.")
    print(f"The last tree has {len(tree['edges'])} links and {len(tree['branch_nodes'])} branch nodes.")
    print(
        f"The switches hold {rules.groups} group entries and {rules.tree_flows} flows for it,"
        f" {rules.tunnel_flows} tunnel rules that any group can share, and {rules.fixed_flows} fixed flows."
    )
    if rules.failover_groups:
        print(f"For fast failover they hold {rules.failover_groups} more group entries, which any group can share too.")
    _draw(setup.graph, tree, nodes, titles, output / "tree.png")
    print(f"The received videos and tree.png are in {output}")
    if damaged := sum(row[-1] == "DAMAGED" for row in rows):
        hint = ": over delayed links a reroute can reorder packets, so try --rtp" if setup.shaped and not rtp else ""
        raise ObstaError(f"{damaged} of the staying receivers got a damaged video{hint}")
    return 0


def _stream(
    controller: Observer,
    origin: str,
    viewers: list[Viewer],
    clip: Path,
    seconds: float,
    rtp: bool,
    group: str,
    ssm: bool,
) -> tuple[list[Path], dict[str, Any], Rules, float]:
    """Stream the clip. Returns the recordings, the last tree, its rules, and the longest delay of a packet."""
    network = controller.network
    source, *hosts = network.hosts_as_given()
    group = source.group_name(group)
    recordings = [clip.with_name(f"{host}.ts") for host in hosts]
    watching: dict[int, Receiver] = {}
    sources = [source.address_for(group)] if ssm else []

    def follow(share: float) -> None:
        for number, (viewer, host) in enumerate(zip(viewers, hosts, strict=True)):
            wanted = viewer.joins <= share < viewer.leaves
            if wanted == (number in watching):
                continue
            if wanted:
                watching[number] = host.join(group, include=sources, record=recordings[number], rtp=rtp)
            else:
                watching.pop(number).leave()
            if share:
                log.info("%4.1f s: %s %s", share * seconds, host, "joins" if wanted else "leaves")

    follow(0)
    staying = [host for viewer, host in zip(viewers, hosts, strict=True) if viewer.stays]
    clocks = [host.join(group, include=sources, port=PORT + 1) for host in staying]
    announce(controller, source, group)
    controller.wait_tree(source, group, [hosts[number] for number in watching])
    clock = source.send(group, rate=CLOCK_RATE, count=round(CLOCK_RATE * (seconds + 300)), size=100, port=PORT + 1)
    # A kernel datapath sends a flow's first packets by way of the daemon, and later ones overtake them.
    _await_clock(clock, clocks)
    log.info("streaming %.0f s of video from %s at %s to %s", seconds, source, origin, group)
    sender, started = video.stream(source, clip, group, rtp=rtp), time.monotonic()
    for tick in progress(range(TICKS), TICKS, "streaming"):
        follow(tick / TICKS)
        time.sleep(max(started + seconds * (tick + 1) / TICKS - time.monotonic(), 0))
    errors = sender.communicate()[1]
    if sender.returncode:
        raise ObstaError(f"ffmpeg could not stream: {last_line(errors)}")
    _await_clock(clock, clocks)  # and so the last of the video
    clock.stop()
    tree, rules = _count(controller, source, group, [hosts[number] for number in watching])
    lag = max((at - clock.times[number] for each in clocks for number, at in each.arrivals(clock)), default=0)
    network.traffic.clear()
    return recordings, tree, rules, lag


def _await_clock(clock: Sender, receivers: list[Receiver]) -> None:
    with contextlib.suppress(ObstaError):  # what never arrives shows in the recordings
        for receiver in receivers:
            receiver.wait_for(clock, timeout=10)


def _count(controller: Observer, source: Host, group: str, receivers: list[Host]) -> tuple[dict[str, Any], Rules]:
    """The tree, and the rules that the switches hold for it. Waits up to 10 s for replaced rules to be removed."""
    deadline = time.monotonic() + 10
    while True:
        tree, rules = controller.wait_tree(source, group, receivers, cache=False), count_rules(controller.network)
        transit = sum(len(tunnel) - 2 for tunnel in tree["tunnels"])
        transit += (controller.api.get("topology").get("failover") or {}).get("flows", 0)
        only_ours = (rules.tree_flows, rules.tunnel_flows) == (len(tree["tunnels"]) + 1, transit)
        if (only_ours and rules.groups == len(tree["branch_nodes"])) or time.monotonic() > deadline:
            return tree, rules
        time.sleep(0.2)


def _draw(graph: nx.Graph, tree: dict[str, Any], nodes: dict[int, Any], titles: dict[Any, str], path: Path) -> None:
    from obsta_ryu.simulation.drawing import draw_network

    parents = {nodes[child]: nodes[parent] for parent, child in tree["edges"]}
    receivers = {nodes[receiver["switch"]] for receiver in tree["receivers"]}
    graph = graph.copy()
    nx.set_node_attributes(graph, titles, "label")
    draw_network(graph, path, source=nodes[tree["root"]], parents=parents, receivers=receivers)
