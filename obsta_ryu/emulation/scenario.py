"""What `obsta emulate` and `obsta demo` share: a network with its controller, and the wait for a source."""

import contextlib
import logging
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import networkx as nx

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.emulation.controller import ControllerProcess, Observer, UserController
from obsta_ryu.emulation.host import Host
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.video import NULL_PACKET
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.machine import processes, requirements

GROUP = "239.1.1.1"
IN_FLIGHT = 0.5  # seconds; a packet that takes longer shows that the emulation lags

log = logging.getLogger("obsta")


class Setup(NamedTuple):
    graph: nx.Graph
    settings: dict[str, str]
    datapath: str = "user"
    api: Endpoint | None = None  # where to publish our controller's API, or to find that of the user's
    controller: Endpoint | None = None  # the user's


@contextlib.contextmanager
def running(setup: Setup, hosts: Iterable[Hashable] | None = None) -> Iterator[Observer]:
    graph = setup.graph
    log.info("starting %s: %d switches and %d links", graph.name, len(graph), graph.number_of_edges())
    with EmulatedNetwork(graph, hosts, datapath=setup.datapath) as network:
        controller: Observer
        if setup.controller and setup.api:
            controller = UserController(network, setup.controller, setup.api)
        else:
            controller = ControllerProcess(network, setup.settings)
            controller.start()
            if setup.api and controller.publish(setup.api):
                log.info("dashboard and API: http://%s/ (token for writes: %s)", setup.api, controller.api.token)
        controller.wait_ready()
        log.info("the controller has found every link")
        yield controller


def announce(controller: Observer, source: Host, group: str) -> None:
    """Let the controller find a source, so that the stream proper runs on its tree from the first packet."""
    with source.connect(group) as connection:

        def found() -> bool:
            connection.send(NULL_PACKET)
            trees = [tree for each in controller.api.get("groups", group=group) for tree in each["trees"]]
            return any(tree["source"] == source.address for tree in trees)

        processes.wait_until(found, f"the controller to find the source {source}")


def warn_of_lag(seconds: float, datapath: str, remedy: str) -> None:
    """`seconds` is the longest time that a packet was in flight."""
    if seconds > IN_FLIGHT:
        if datapath == "user" and requirements.has_kernel_datapath():
            remedy = f"use --datapath kernel, or {remedy}"
        log.warning("a packet took %.1f s: Open vSwitch cannot keep up here, so %s", seconds, remedy)


class Rules(NamedTuple):
    groups: int
    tree_flows: int
    tunnel_flows: int  # which any group can share
    fixed_flows: int


def count_rules(network: EmulatedNetwork) -> Rules:
    """From the switches' own tables."""
    flows = [flow for flows in network.each_switch(network.flows).values() for flow in flows]
    own = sum("nw_src" in flow.match for flow in flows)
    tunnels = sum(flow.priority == Priority.LANE and flow.actions.startswith("output:") for flow in flows)
    return Rules(sum(map(len, network.each_switch(network.groups).values())), own, tunnels, len(flows) - own - tunnels)
