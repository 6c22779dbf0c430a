"""Stream a video to receivers that come and go, and check every frame."""

import contextlib
import logging
import os
import random
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.emulation import video
from obsta_ryu.emulation.controller import Observer
from obsta_ryu.emulation.scenario import GROUP, Rules, Setup, announce, count_rules, running
from obsta_ryu.emulation.system import last_line
from obsta_ryu.emulation.traffic import Receiver
from obsta_ryu.errors import ObstaError
from obsta_ryu.terminal import print_table, progress

# When the receivers that do not stay join and leave, as shares of the video's length.
VISITS = ((0.0, 0.35), (0.1, 0.55), (0.25, 0.7), (0.45, 1.0), (0.6, 0.9))
TICKS = 100

log = logging.getLogger("obsta")


class Viewer(NamedTuple):
    node: str
    joins: float
    leaves: float

    @property
    def stays(self) -> bool:
        return (self.joins, self.leaves) == (0, 1)


def choose_viewers(graph: nx.Graph, source: str, count: int, seed: int) -> list[Viewer]:
    """A third of them come and go. A small network gets several on a switch."""
    reachable = nx.node_connected_component(graph, source)
    nodes = [node for node in graph if node in reachable and node != source] or [source]
    random.Random(seed).shuffle(nodes)
    visits = [(0.0, 1.0)] * (count - count // 3) + [VISITS[n % len(VISITS)] for n in range(count // 3)]
    return [Viewer(nodes[n % len(nodes)], *visit) for n, visit in enumerate(visits)]


def run_demo(setup: Setup, source: str, viewers: list[Viewer], file: str | None, seconds: float, output: Path) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        clip = Path(scratch, "source.ts")
        log.info("encoding %s", file or "a test pattern")
        seconds = video.make_clip(clip, seconds, file)
        with running(setup, [source, *(viewer.node for viewer in viewers)]) as controller:
            recordings, tree, rules = _stream(controller, source, viewers, clip, seconds)
            nodes = controller.network.nodes
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            files = [clip, *recordings]
            original, *received = progress(pool.map(video.decode, files), len(files), "decoding")
        for each in files:
            shutil.move(each, output / each.name)
    verdicts = [video.judge(original, pictures) for pictures in received]
    rows = [
        (
            recording.stem,
            setup.graph.nodes[viewer.node].get("label", viewer.node),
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
    _draw(setup.graph, tree, nodes, output / "tree.png")
    print(f"The received videos and tree.png are in {output}")
    if damaged := sum(row[-1] == "DAMAGED" for row in rows):
        raise ObstaError(f"{damaged} of the staying receivers got a damaged video")
    return 0


def _stream(
    controller: Observer, origin: str, viewers: list[Viewer], clip: Path, seconds: float
) -> tuple[list[Path], dict[str, Any], Rules]:
    network = controller.network
    source, *hosts = network.hosts_as_given()
    recordings = [clip.with_name(f"{host}.ts") for host in hosts]
    watching: dict[int, Receiver] = {}
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(path.open("wb")) for path in recordings]

        def follow(share: float) -> None:
            for number, (viewer, host) in enumerate(zip(viewers, hosts, strict=True)):
                wanted = viewer.joins <= share < viewer.leaves
                if wanted == (number in watching):
                    continue
                if wanted:
                    watching[number] = host.join(GROUP, sink=files[number].write)
                else:
                    watching.pop(number).leave()
                if share:
                    log.info("%4.1f s: %s %s", share * seconds, host, "joins" if wanted else "leaves")

        follow(0)
        announce(controller, source, GROUP)
        controller.wait_tree(source, GROUP, [hosts[number] for number in watching])
        log.info(
            "streaming %.0f s of video from %s at %s", seconds, source, network.graph.nodes[origin].get("label", origin)
        )
        sender, started = video.stream(source, clip, GROUP), time.monotonic()
        for tick in progress(range(TICKS), TICKS, "streaming"):
            follow(tick / TICKS)
            time.sleep(max(started + seconds * (tick + 1) / TICKS - time.monotonic(), 0))
        complaint = sender.communicate()[1]
        if sender.returncode:
            raise ObstaError(f"ffmpeg could not stream: {last_line(complaint)}")
        tree = controller.wait_tree(source, GROUP, [hosts[number] for number in watching])
        time.sleep(1.5)  # for the last packets, and for replaced rules to go
        network.traffic.clear()
    return recordings, tree, count_rules(network)


def _draw(graph: nx.Graph, tree: dict[str, Any], nodes: dict[int, Any], path: Path) -> None:
    from obsta_ryu.simulation.drawing import draw_network

    parents = {nodes[child]: nodes[parent] for parent, child in tree["edges"]}
    receivers = {nodes[receiver["switch"]] for receiver in tree["receivers"]}
    draw_network(graph, path, source=nodes[tree["root"]], parents=parents, receivers=receivers)
