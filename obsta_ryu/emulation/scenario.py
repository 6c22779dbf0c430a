"""What every emulation shares: its options, a network with its controller, and the wait for a source."""

import argparse
import contextlib
import logging
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import networkx as nx

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.control.settings import Settings, parse_settings
from obsta_ryu.datasets.switches import without_hosts
from obsta_ryu.emulation.bfd import check_interval, start_bfd
from obsta_ryu.emulation.controller import ControllerProcess, Observer, UserController
from obsta_ryu.emulation.host import Host
from obsta_ryu.emulation.host_ports import Wiring
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.shaping import check_shapeable, shape_links
from obsta_ryu.emulation.standby import OWN_SETTINGS, ControllerPair
from obsta_ryu.emulation.video import NULL_PACKET
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.pipeline import Priority
from obsta_ryu.machine import processes, requirements
from obsta_ryu.terminal import options

GROUP = "239.1.1.1"
IN_FLIGHT = 0.5  # seconds; a packet that takes longer shows that the emulation lags

log = logging.getLogger("obsta")


class Setup(NamedTuple):
    graph: nx.Graph
    settings: dict[str, str]
    datapath: str = "user"
    api: Endpoint | None = None  # where to publish our controller's API, or to find that of the user's
    controller: Endpoint | None = None  # the user's
    shaped: bool = False  # the links have the graph's delay and capacity
    bfd: int | None = None  # the interval of BFD on the links, in milliseconds
    standby: bool = False  # two controllers, and etcd
    wiring: Wiring = Wiring()

    @property
    def link_capacity(self) -> float:
        return float(self.settings.get("link_capacity", 0))


def controller_settings(texts: Mapping[str, str]) -> Settings:
    """The settings that an emulation's own controller gets from these texts."""
    return parse_settings({**texts, "topology": "the emulated one"})


def make_setup(
    graph: nx.Graph,
    settings: Mapping[str, str],
    datapath: str,
    api: str,
    controller: str | None,
    flags: bool = False,
    shaped: bool = False,
    bfd: int | None = None,
    standby: bool = False,
    access_ports: Iterable[tuple[Hashable, int]] = (),
    bonds: Iterable[Hashable] = (),
) -> Setup:
    """Check all that can be checked before anything starts. With `flags`, the errors name flags."""
    dashes = "--" * flags
    if not len(graph):
        raise InputError("the topology has no node")
    if datapath not in options.DATAPATHS:
        raise InputError(f"datapath must be {' or '.join(options.DATAPATHS)}, not {datapath!r}")
    if reserved := settings.keys() & {"api", "api_token", "topology", *(OWN_SETTINGS if standby else ())}:
        raise InputError(f"{'--set' if flags else 'settings'}: the emulation chooses {min(reserved)} itself")
    wiring = Wiring(tuple(access_ports), tuple(bonds), parsed := controller_settings(settings))
    if wiring.access_ports and not parsed.igmp.vlans:
        raise InputError("an access port needs the setting vlans")
    api_at = None if api == "off" else Endpoint.parse(api, f"{dashes}api")
    controller_at = Endpoint.parse(controller, f"{dashes}controller") if controller else None
    if controller_at and (settings or not api_at):
        raise InputError(f"{dashes}controller needs that controller's {dashes}api, and takes no settings")
    if controller_at and standby:
        raise InputError(f"{dashes}standby starts controllers of its own, so it does not go with {dashes}controller")
    if api_at and not (api_at.local or controller_at):
        raise InputError(f"{dashes}api must be a loopback address")
    if bfd is not None:
        check_interval(bfd, f"{dashes}bfd")
    setup = Setup(graph, dict(settings), datapath, api_at, controller_at, shaped, bfd, standby, wiring)
    if shaped:
        check_shapeable(graph, setup.link_capacity)
    return setup


def setup_from_flags(arguments: argparse.Namespace, graph: nx.Graph, unicast: bool = False) -> Setup:
    settings = {"unicast": "true"} if unicast and not arguments.controller else {}
    settings |= {name.strip().replace("-", "_"): text for name, _, text in (s.partition("=") for s in arguments.set)}
    settings |= {"algorithm": arguments.algorithm} if arguments.algorithm else {}
    # A script may have its own flags.
    extras = getattr(arguments, "shape", False), getattr(arguments, "bfd", None), getattr(arguments, "standby", False)
    ports = map(_host_and_vlan, getattr(arguments, "access_hosts", ())), getattr(arguments, "bonded_hosts", ())
    return make_setup(graph, settings, arguments.datapath, arguments.api, arguments.controller, True, *extras, *ports)


def _host_and_vlan(text: str) -> tuple[str, int]:
    if not (found := re.fullmatch(r"(?a)(.+)=(\d{1,9})", text)):
        raise InputError(f"--access-port: {text!r} is not HOST=VLAN, such as h1=10")
    return found[1], int(found[2])


def read_setup(arguments: argparse.Namespace, *tools: str) -> Setup:
    """The setup and topology that the flags name. Fails if the machine cannot emulate, or lacks these tools."""
    setup = setup_from_flags(arguments, options.read_topology(arguments))
    requirements.require(*tools)
    return setup


@contextlib.contextmanager
def running(setup: Setup, hosts: Iterable[Hashable] | None = None) -> Iterator[Observer]:
    if setup.standby:
        requirements.require_installed({"etcd": "etcd-server"})
    if (graph := without_hosts(setup.graph)) is not setup.graph:
        log.info("the topology's hosts are left out: the emulation has its own, and hN is on sN")
    log.info("starting %s: %d switches and %d links", graph.name or "the network", len(graph), graph.number_of_edges())
    with EmulatedNetwork(graph, hosts, datapath=setup.datapath, wiring=setup.wiring) as network:
        if setup.shaped:
            shape_links(network, setup.link_capacity)
        if setup.bfd:
            start_bfd(network, setup.bfd)
        controller: Observer
        if setup.controller and setup.api:
            controller = UserController(network, setup.controller, setup.api)
        else:
            controller = (ControllerPair if setup.standby else ControllerProcess)(
                network, setup.settings | network.settings
            )
            controller.start()
            if setup.api and controller.publish(setup.api):
                log.info("dashboard and API: http://%s/ (token for overrides: %s)", setup.api, controller.api.token)
        controller.wait_ready()
        log.info("the controller has found every link")
        yield controller


def announce(controller: Observer, source: Host, group: str) -> None:
    """Send null packets until the controller knows a source, so that its stream has a tree from the first packet."""
    with source.connect(group) as connection:

        def found() -> bool:
            connection.send(NULL_PACKET)
            return controller.knows_source(source, group)

        processes.wait_until(found, f"the controller to find the source {source}")


def warn_of_lag(seconds: float, datapath: str, remedy: str) -> None:
    """Warn if `seconds`, the longest delay of a packet, shows that Open vSwitch cannot keep up."""
    if seconds > IN_FLIGHT:
        if datapath == "user" and requirements.has_kernel_datapath():
            remedy = f"use --datapath kernel, or {remedy}"
        log.warning("a packet took %.1f s: Open vSwitch cannot keep up here, so %s", seconds, remedy)


class Rules(NamedTuple):
    groups: int
    tree_flows: int
    tunnel_flows: int  # which any group can share
    fixed_flows: int
    failover_groups: int = 0  # the group entries for fast failover, which are not among `groups`


def count_rules(network: EmulatedNetwork) -> Rules:
    """Count the entries in the switches' own tables."""
    flows = [flow for flows in network.each_switch(network.flows).values() for flow in flows]
    own = sum(flow.priority in (Priority.ROOT, Priority.REPLICA) for flow in flows)
    tunnels = sum(flow.priority == Priority.LANE and flow.actions.startswith(("output:", "group:")) for flow in flows)
    types = [group.type for groups in network.each_switch(network.groups).values() for group in groups]
    failover_groups = types.count("ff")
    return Rules(len(types) - failover_groups, own, tunnels, len(flows) - own - tunnels, failover_groups)
