"""The paper's Table II on Open vSwitch: what each algorithm costs the switches, under a real video."""

import random
import time
from bisect import bisect_left
from collections.abc import Iterable
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.emulation import video
from obsta_ryu.emulation.controller import Observer
from obsta_ryu.emulation.scenario import GROUP, IN_FLIGHT, Setup, announce, count_rules, running, warn_of_lag
from obsta_ryu.emulation.traffic import Receiver, Sender
from obsta_ryu.terminal.output import progress

RECEIVERS = 15
CLIP_SECONDS = 5  # sent in a loop
CHANGES = 60


class Scenario(NamedTuple):
    source: str
    nodes: list[str]  # of the receivers
    first: list[int]  # the receivers that watch from the start
    changes: list[int]  # at even intervals, the receiver that joins or leaves
    seconds: float


def make_scenario(graph: nx.Graph, source: str, seconds: float, seed: int) -> Scenario:
    """Draw the receivers and their changes. Joins outnumber leaves until about ten receivers watch."""
    choose, reachable = random.Random(seed), nx.node_connected_component(graph, source)
    nodes = [node for node in graph if node in reachable and node != source] or [source]
    choose.shuffle(nodes)
    first, changes = [0, 1, 2], []
    watching = set(first)
    for _ in range(min(CHANGES, round(2 * seconds))):
        leaves = choose.random() < (len(watching) - 5) / (RECEIVERS - 5)
        changes.append(choose.choice(sorted(watching if leaves else set(range(RECEIVERS)) - watching)))
        watching ^= {changes[-1]}
    return Scenario(source, list(islice(cycle(nodes), RECEIVERS)), first, changes, seconds)


class Clip:
    """A video cut into datagrams, which knows the frames that each one carries."""

    def __init__(self, path: Path, file: str | None, bits_per_second: int) -> None:
        video.make_clip(path, CLIP_SECONDS, file, bits_per_second)
        self.rate = bits_per_second / 8 / video.DATAGRAM  # datagrams a second
        data = path.read_bytes()
        self.datagrams = [data[at : at + video.DATAGRAM] for at in range(0, len(data), video.DATAGRAM)]
        self._starts, self._keys = zip(*video.frame_starts(path), strict=True)

    def damaged_frames(self, lost: Iterable[int]) -> int:
        """Count the frames that lack a datagram, or follow such a frame before the next key frame."""
        damaged = set()
        for number in lost:
            loop, place = divmod(number, len(self.datagrams))
            frame = max(bisect_left(self._starts, place * video.DATAGRAM + 1) - 1, 0)
            last = bisect_left(self._starts, (place + 1) * video.DATAGRAM) - 1
            while frame < len(self._keys) and (frame <= last or not self._keys[frame]):
                damaged.add((loop, frame))
                frame += 1
        return len(damaged)


def measure(setup: Setup, scenario: Scenario, clip: Clip) -> dict[str, float]:
    # Leaves are immediate only once the first query has been answered, so do not let that take 10 s.
    setup = setup._replace(settings={"query_response_interval": "0.1"} | setup.settings)
    with running(setup, [scenario.source, *scenario.nodes]) as controller:
        network = controller.network
        source, *hosts = network.hosts_as_given()
        watching = {number: hosts[number].join(GROUP) for number in scenario.first}
        sessions = list(watching.values())
        announce(controller, source, GROUP)
        controller.wait_tree(source, GROUP, [hosts[number] for number in watching])
        before, rate = _counters(controller), clip.rate
        sender = source.send(GROUP, rate=rate, payloads=islice(cycle(clip.datagrams), round(rate * scenario.seconds)))
        started, interval = time.monotonic(), scenario.seconds / (len(scenario.changes) + 1)
        changes = progress(scenario.changes, len(scenario.changes), setup.settings["algorithm"])
        for step, number in enumerate(changes, 1):
            time.sleep(max(started + step * interval - time.monotonic(), 0))
            if number in watching:
                watching.pop(number).leave()
            else:
                watching[number] = hosts[number].join(GROUP)
                sessions.append(watching[number])
        sender.wait()
        controller.wait_tree(source, GROUP, [hosts[number] for number in watching], cache=False)
        time.sleep(1.5)  # for the last packets, and for replaced rules to go
        after, rules = _counters(controller), count_rules(network)
        spent = {name: after[name] - before[name] for name in after}
        return {
            "reroutes": spent["updates", "reroute"],
            "rerouting messages": spent["messages", "reroute"],
            "rerouting bytes": spent["message_bytes", "reroute"],
            "rerouting ms to last barrier": spent["update_seconds", "reroute"] * 1000,
            "join and leave messages": spent["messages", "membership"],
            "join and leave bytes": spent["message_bytes", "membership"],
            "join and leave ms to last barrier": spent["update_seconds", "membership"] * 1000,
            "MB on links": spent["links", "bytes"] / 1e6,
            "group entries at the end": rules.groups,
            "flow entries at the end": rules.tree_flows + rules.tunnel_flows,
            "Mbit/s sent": sender.sent * video.DATAGRAM * 8e-6 / (sender.times[-1] - sender.times[0]),
            **_delivery(sender, sessions, clip, setup.datapath),
        }


def _counters(controller: Observer) -> dict[tuple[str, str], Any]:
    statistics, ports = controller.api.get("statistics"), controller.network.counters()
    kinds = ("updates", "messages", "message_bytes", "update_seconds")
    counters = {(kind, cause): statistics[kind].get(cause, 0) for kind in kinds for cause in ("reroute", "membership")}
    return counters | {
        ("links", "bytes"): sum(ports[end.interface].bytes for link in controller.network.links for end in link)
    }


def _delivery(sender: Sender, sessions: list[Receiver], clip: Clip, datapath: str = "user") -> dict[str, float]:
    """Count the packets that the receivers were owed, lost and got twice, and the damaged frames.

    A joiner is owed everything from its first packet on, or from a second after its join if that is sooner. What may
    still have been in flight at its leave is not owed.
    """
    totals = dict.fromkeys(("packets owed", "packets lost", "packets twice", "frames damaged"), 0.0)
    slowest = 0.0
    for session in sessions:
        arrivals = session.arrivals(sender)
        slowest = max(slowest, max((arrival - sender.times[number] for number, arrival in arrivals), default=0))
        start = 0
        if session.joined > sender.times[0]:
            start = min([*(number for number, _ in arrivals[:1]), bisect_left(sender.times, session.joined + 1)])
        delivery = session.delivery(sender, start, bisect_left(sender.times, session.left - IN_FLIGHT))
        counts = delivery.expected, len(delivery.lost), len(delivery.duplicated), clip.damaged_frames(delivery.lost)
        totals = {name: totals[name] + count for name, count in zip(totals, counts, strict=True)}
    warn_of_lag(slowest, datapath, "lower --mbits")
    return totals | {"ms in flight, at most": slowest * 1000}
