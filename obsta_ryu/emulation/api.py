"""An emulated network with its controller, as a scenario uses it."""

import argparse
import contextlib
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from obsta_ryu.base.endpoint import DEFAULT_API
from obsta_ryu.datasets import load_topology
from obsta_ryu.emulation.controller import ControllerProcess, Observer
from obsta_ryu.emulation.host import Host, check_group
from obsta_ryu.emulation.host_ports import plan_host_ports
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.ovs import FlowEntry, GroupEntry
from obsta_ryu.emulation.scenario import GROUP, Setup, announce, make_setup, running, setup_from_flags
from obsta_ryu.emulation.standby import ControllerPair
from obsta_ryu.emulation.topology import find_switch
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.web.client import Client
from obsta_ryu.web.text import print_trees


class DeployedTree(NamedTuple):
    """A tree that the switches hold, in the graph's nodes."""

    links: list[tuple[Hashable, Hashable]]  # from parent to child
    branch_nodes: list[Hashable]
    tunnels: list[list[Hashable]]  # each one's path
    weight: float


class Emulation:
    """An emulated network with its controller. Use it in a `with` statement, or call `start` and `stop`.

    Wherever it takes a switch, that is a node of the graph, its label, or the switch's name in Mininet.
    """

    def __init__(
        self,
        topology: nx.Graph | str | Path,
        hosts: Iterable[Hashable] | None = None,
        *,
        settings: Mapping[str, object] | None = None,
        datapath: str = "user",
        api: str | None = None,
        controller: str | None = None,
        shape: bool = False,
        bfd: int | None = None,
        standby: bool = False,
        access_ports: Mapping[Hashable, int] | None = None,
        bonds: Iterable[Hashable] = (),
    ) -> None:
        """Check the arguments. `hosts` names a switch once for each host on it, and by default each switch once.

        Without `controller` it starts its own, with `settings`, and publishes that one's API at `api` if given.
        With `shape`, the links have their `delay_ms` and `capacity_mbps`.
        With `bfd`, the switches watch their links by BFD, at that interval in milliseconds.
        With `standby` it starts two controllers and an etcd, and "the controller" is whichever leads.
        `access_ports` maps hosts to VLANs, and `bonds` lists the hosts that get a bond, each named as for `host`.
        """
        self.graph: nx.Graph = topology if isinstance(topology, nx.Graph) else load_topology(topology)
        texts = {name: _setting_text(value) for name, value in (settings or {}).items()}
        api = api or (DEFAULT_API if controller else "off")
        if not isinstance(access_ports or {}, Mapping):
            raise InputError("access_ports must map hosts to VLANs, as in {'h1': 10}")
        if isinstance(bonds, str | Mapping) or not isinstance(bonds, Iterable):
            raise InputError("bonds must be a list of hosts, such as ['h1']")
        access = (access_ports or {}).items()
        setup = make_setup(self.graph, texts, datapath, api, controller, False, shape, bfd, standby, access, bonds)
        if isinstance(hosts, str):
            raise InputError(f"hosts must be a list of switches, such as [{hosts!r}]")
        self._host_nodes = None if hosts is None else [find_switch(self.graph, name) for name in hosts]
        self._adopt(setup)
        self._stack = contextlib.ExitStack()
        self._running: Observer | None = None
        self._rewired = False

    @classmethod
    def from_flags(
        cls, flags: argparse.Namespace, graph: nx.Graph, hosts: Iterable[Hashable] | None = None
    ) -> "Emulation":
        """An emulation that obeys the flags of a `script_parser`. It turns `unicast` on, unless they say otherwise."""
        emulation = cls(graph, hosts)
        emulation._adopt(setup_from_flags(flags, graph, unicast=True))
        return emulation

    def _adopt(self, setup: Setup) -> None:
        plan_host_ports(self.graph, self._host_nodes, setup.wiring)  # for its errors
        self._setup = setup

    def start(self) -> None:
        """Start the network, and wait until the controller has found every switch and link."""
        if self._running:
            raise ObstaError("the emulation is running already")
        self._running = self._stack.enter_context(running(self._setup, self._host_nodes))

    def stop(self) -> None:
        self._running = None
        self._stack.close()

    def __enter__(self) -> "Emulation":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def _observer(self) -> Observer:
        if self._running is None:
            raise ObstaError("the emulation is not running: use it in a `with` statement, or call start()")
        return self._running

    @property
    def _network(self) -> EmulatedNetwork:
        return self._observer.network

    # Hosts and links

    @property
    def hosts(self) -> list[Host]:
        """The hosts, in the order in which they were given."""
        return self._network.hosts_as_given()

    def host(self, name: Hashable) -> Host:
        """A host by its own name, or the first one on a switch."""
        if host := self._network.hosts.get(str(name)):
            return host
        try:
            return self._network.host(find_switch(self.graph, name))
        except IndexError:
            raise InputError(f"there is no host on the switch {name!r}") from None

    def fail_link(self, a: Hashable, b: Hashable, *, silent: bool = False) -> None:
        """Pull the cables between two switches. Returns without waiting for the controller.

        With `silent` they lose every frame instead, and their ports stay up.
        """
        self._set_link(a, b, up=False, silent=silent)

    def restore_link(self, a: Hashable, b: Hashable) -> None:
        self._set_link(a, b, up=True)

    def _set_link(self, a: Hashable, b: Hashable, up: bool, silent: bool = False) -> None:
        ends = find_switch(self.graph, a), find_switch(self.graph, b)
        if not (cables := self._network.links_between(*ends)):
            raise InputError(f"there is no link between {a!r} and {b!r}")
        for index in range(len(cables)):
            self._network.set_link(*ends, up=up, index=index, silent=silent)
        self._rewired = True

    def fail_member(self, host: Host | Hashable, port: int, *, silent: bool = False) -> None:
        """Pull the cable of a host's bond that is on this port of its switch. Returns without waiting.

        With `silent` it loses every frame instead, until LACP notices.
        """
        self._network.set_member(self.host(host), port, up=False, silent=silent)
        self._rewired = True

    def restore_member(self, host: Host | Hashable, port: int) -> None:
        self._network.set_member(self.host(host), port, up=True)
        self._rewired = True

    # The controller

    def wait_tree(self, source: Host, receivers: Iterable[Host], group: str = GROUP) -> DeployedTree:
        """Wait until the switches hold a tree to just these hosts, over links that are up.

        A source that has not sent yet is made known by MPEG-TS null packets, which players ignore.
        """
        observer, receivers = self._observer, list(receivers)
        group = check_group(group)
        if not all(isinstance(each, Host) for each in (source, *receivers)):
            raise InputError("wait_tree takes hosts, as `hosts` and `host()` give them")
        if self._rewired:
            observer.wait_ready()
            self._rewired = False
        if not observer.knows_source(source, group):
            announce(observer, source, group)
        tree, nodes = observer.wait_tree(source, group, receivers), self._network.nodes
        return DeployedTree(
            links=[(nodes[parent], nodes[child]) for parent, child in tree["edges"]],
            branch_nodes=[nodes[dpid] for dpid in tree["branch_nodes"]],
            tunnels=[[nodes[dpid] for dpid in tunnel] for tunnel in tree["tunnels"]],
            weight=tree["costs"]["tree"],
        )

    def print_trees(self, group: str = GROUP) -> None:
        """Print a group's trees, as `obsta show tree` does. An untagged one stands for the access ports' too."""
        names = dict.fromkeys([check_group(group), *(host.group_name(group) for host in self.hosts)])
        with_trees = [name for name in names if any(each["trees"] for each in self.api.get("groups", group=name))]
        for name in with_trees or [group]:
            print_trees(self.api, name)

    @property
    def api(self) -> Client:
        return self._observer.api

    def log(self) -> str:
        return self._own("its log").log()

    def stop_controller(self) -> None:
        """Kill the controller. The switches keep forwarding by their rules, and a standby takes over."""
        self._own("stopping it").kill()

    def start_controller(self) -> None:
        """Start a new controller in place of the last, and wait until it has taken over or stands by."""
        self._own("starting it").revive()

    def _own(self, what: str) -> ControllerProcess | ControllerPair:
        if not isinstance(self._observer, ControllerProcess | ControllerPair):
            raise InputError(f"the controller is yours, and so is {what}")
        return self._observer

    # The switches

    def flows(self, switch: Hashable) -> list[FlowEntry]:
        """A switch's flow entries, read from its own tables."""
        return self._network.flows(find_switch(self.graph, switch))

    def group_entries(self, switch: Hashable) -> list[GroupEntry]:
        return self._network.groups(find_switch(self.graph, switch))

    @property
    def mininet(self) -> Any:
        """Mininet's own object. What it does to switches and links must be done within `entered`."""
        return self._network.mininet

    def entered(self) -> contextlib.AbstractContextManager[None]:
        """A context within which programs such as `ip`, `tc` and `ovs-ofctl` see the emulated switches."""
        return self._network.entered()

    @property
    def folder(self) -> Path:
        """A folder that is removed when the emulation stops."""
        return self._network.folder


def _setting_text(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
