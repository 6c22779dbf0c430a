"""Give an emulation's links the delay and the capacity that its topology states."""

import networkx as nx

from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.errors import InputError, ObstaError

QUEUE_TIME = 100  # milliseconds of a link's capacity that may wait for it
BURST_TIME, LEAST_BURST = 0.004, 5000  # seconds and bytes that may leave at once
MOST_IN_FLIGHT = 100_000  # packets


def check_shapeable(graph: nx.Graph, capacity: float) -> None:
    if not (capacity or any(link.get("delay_ms") or link.get("capacity_mbps") for *_, link in graph.edges(data=True))):
        raise InputError("no link can be shaped: the topology has no delay_ms or capacity_mbps, and link_capacity is 0")


def shape_links(network: EmulatedNetwork, capacity: float = 0.0, queue_ms: int = QUEUE_TIME) -> None:
    """Shape every link in both directions. `capacity` is in Mbit/s, for the links that have no `capacity_mbps`."""
    for cable in network.links:
        stated = network.graph.get_edge_data(cable.a.node, cable.b.node)
        queues = []
        if delay := stated.get("delay_ms"):
            queues.append(f"netem delay {delay * 1000:.0f}us limit {MOST_IN_FLIGHT}")
        if mbps := stated.get("capacity_mbps", capacity):
            burst = max(mbps * 125_000 * BURST_TIME, LEAST_BURST)
            queues.append(f"tbf rate {mbps * 1e6:.0f}bit burst {burst:.0f} latency {queue_ms}ms")
        placed = list(zip(("root handle 1:", "parent 1:1"), queues, strict=False))
        network.queues[cable] = list(map(" ".join, placed))
        for end in cable:
            for place, queue in placed:
                _add_queue(network, end.interface, place, queue)


def _add_queue(network: EmulatedNetwork, interface: str, place: str, queue: str) -> None:
    try:
        network.run("tc", "qdisc", "replace", "dev", interface, *place.split(), *queue.split())
    except ObstaError as error:
        if not any(words in str(error) for words in ("is unknown", "not found", "No such file")):
            raise
        kind = queue.split()[0]
        what = "delay" if kind == "netem" else "capacity"
        raise ObstaError(
            f"this kernel has no {kind}, which a link's {what} needs: run `modprobe sch_{kind}` (on Ubuntu it may be in"
            f" linux-modules-extra), or take the {what} out of the topology"
        ) from None
