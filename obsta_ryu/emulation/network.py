"""A running Mininet network, in a network namespace of its own, on a private Open vSwitch."""

import contextlib
import functools
import itertools
import os
import re
import resource
import signal
import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import networkx as nx
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from obsta_ryu.datasets.switches import without_hosts
from obsta_ryu.emulation.bonds import add_bond, wait_lacp
from obsta_ryu.emulation.host import Host, tap
from obsta_ryu.emulation.host_ports import Wiring, plan_host_ports, settings_for
from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.emulation.ovs import FlowEntry, GroupEntry, OpenVSwitch, parse_flows, parse_groups
from obsta_ryu.emulation.topology import GraphTopo
from obsta_ryu.emulation.traffic import Tap, Traffic
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine import processes, requirements

Result = TypeVar("Result")

OPENFLOW_PORT = 6653
UNUSED_PORT = 1  # nothing listens there in the network's namespace


class End(NamedTuple):
    node: Hashable
    switch: int
    port: int
    interface: str


class Cable(NamedTuple):
    a: End
    b: End


class Count(NamedTuple):
    packets: int
    bytes: int


class _Mininet(Mininet):  # type: ignore[misc]
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        Mininet.inited = True  # or it would raise the whole machine's limits
        super().__init__(*args, **kwargs)

    def addHost(self, name: str, cls: Any = None, **params: Any) -> Any:
        host = super().addHost(name, cls, **params)
        with contextlib.closing(NetworkNamespace(host.pid)) as namespace:
            namespace.silence_ipv6()
        return host


class _Controller(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Skip Mininet's check, since the switches retry until there is a controller."""


class EmulatedNetwork:
    """An emulated network, as a context manager. Switches and hosts are addressed by the graph's nodes.

    `hosts` is as for `GraphTopo`. The switches connect to 127.0.0.1:6653 in the network's namespace.
    `wiring` puts hosts on access ports and bonds, and `settings` then has what a controller must be told of them.
    """

    def __init__(
        self,
        graph: nx.Graph,
        hosts: Iterable[Hashable] | None = None,
        *,
        datapath: str = "user",
        wiring: Wiring | None = None,
    ) -> None:
        self.graph = without_hosts(graph)
        self._given = list(self.graph if hosts is None else hosts)
        self._ports = plan_host_ports(self.graph, self._given, wiring or Wiring())
        self.settings = settings_for(self._ports)
        self._topo = GraphTopo(self.graph, self._given, {name: port.numbers for name, port in self._ports.items()})
        self._datapath = datapath
        self.dpids: dict[Hashable, int] = self._topo.dpids
        self.nodes: dict[int, Hashable] = {dpid: node for node, dpid in self.dpids.items()}
        self.bridges: dict[Hashable, str] = self._topo.switch_names
        self.hosts: dict[str, Host] = {}
        self.links: list[Cable] = []
        self.members: dict[str, dict[int, Cable]] = {}  # of each host's bond, by port; `a` is the hypervisor's end
        self.down: set[Cable] = set()
        self.queues: dict[Cable, list[str]] = {}  # the queues that shape a link, as arguments of tc
        self._silenced: set[Cable] = set()

    def __enter__(self) -> "EmulatedNetwork":
        requirements.require()
        # Before anything starts, so that Open vSwitch and the controller inherit it.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 0x10000), most))
        with contextlib.ExitStack() as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="obsta-")))
            self.namespace = stack.enter_context(contextlib.closing(NetworkNamespace()))
            self.namespace.silence_ipv6()
            self.ovs = OpenVSwitch(self.namespace, self.folder)
            stack.callback(self.ovs.stop)
            self.run("ip", "link", "set", "lo", "up")
            self.ovs.start(kernel_datapath=self._datapath == "kernel")
            self.mininet = _Mininet(
                self._topo,
                switch=functools.partial(OVSSwitch, datapath=self._datapath, protocols="OpenFlow13", batch=True),
                controller=functools.partial(_Controller, port=OPENFLOW_PORT),
                autoSetMacs=True,
                build=False,
            )
            stack.callback(self._end_shells)
            with self.entered():
                self.mininet.start()
            self._check_bridges()
            self._set_up_host_ports()
            self.ovs.enlarge_port_buffers()
            self.traffic = stack.enter_context(contextlib.closing(Traffic()))
            for node, names in self._topo.host_names.items():
                for name in names:
                    port = self._ports[name]
                    interface = self._interface(node, port.numbers[0]).name
                    self.hosts[name] = Host(self.mininet[name], node, port, interface, self.traffic)
                    stack.callback(self.hosts[name].close)
            switches = set(self.bridges.values())
            self.links = [
                Cable(self._end(link.intf1), self._end(link.intf2))
                for link in self.mininet.links
                if link.intf1.node.name in switches
            ]
            self.cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.cleanup.close()

    def _check_bridges(self) -> None:
        if not all((self.folder / f"{bridge}.mgmt").exists() for bridge in self.bridges.values()):
            advice = "is /dev/net/tun there?"
            if self._datapath == "kernel":
                advice = "run `modprobe openvswitch`, or use the userspace datapath"
            errors = [line.rpartition("|")[2] for line in self.ovs.log().splitlines() if "|ERR|" in line]
            raise ObstaError(f"Open vSwitch made no bridge ({errors[0] if errors else 'no message'}): {advice}")

    def _set_up_host_ports(self) -> None:
        """Make the bonds, and give each access port its tag, which only a NORMAL flow would heed."""
        changes: list[object] = []
        for name, port in self._ports.items():
            node = self.nodes[port.switch]
            title = self._interface(node, port.numbers[0]).name
            if hypervisor := self._topo.hypervisors.get(name):
                links = [self._interface(node, number).link for number in port.numbers]
                far_ends = [End(hypervisor, 0, link.intf1.node.ports[link.intf1], link.intf1.name) for link in links]
                ends = [self._end(link.intf2) for link in links]
                self.members[name] = {end.port: Cable(far, end) for far, end in zip(far_ends, ends, strict=True)}
                title = f"{self.bridges[node]}-bond{port.numbers[0]}"
                changes += add_bond(self.bridges[node], title, {end.interface: end.port for end in ends})
                changes += add_bond(hypervisor, f"{hypervisor}-bond", {end.interface: end.port for end in far_ends})
                changes += ["--", "del-controller", hypervisor]
            if port.vlan:
                changes += ["--", "set", "port", title, f"tag={port.vlan}"]
        if changes:
            self.ovs.vsctl(*changes)
            wait_lacp(self.ovs, 2 * sum(map(len, self.members.values())))

    def _interface(self, node: Hashable, port: int) -> Any:
        return self.mininet[self.bridges[node]].intfs[port]

    def _end(self, interface: Any) -> End:
        dpid = int(interface.node.dpid, 16)
        return End(self.nodes[dpid], dpid, interface.node.ports[interface], interface.name)

    def _end_shells(self) -> None:
        """Kill the nodes' shells. The links vanish with their namespaces, far sooner than Mininet would delete them."""
        shells = [node for node in self.mininet.nameToNode.values() if node.shell]
        for node in shells:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(node.pid, signal.SIGKILL)
        for node in shells:
            node.cleanup()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """A context in which sockets, programs and Open vSwitch's tools see this network."""
        before = dict(os.environ)
        os.environ.update(self.ovs.environment)
        try:
            with self.namespace.entered():
                yield
        finally:
            for name in self.ovs.environment:
                del os.environ[name]
            os.environ.update(before)

    def run(self, *command: object) -> str:
        """Run a command, such as `ip` or `tc`, beside the switches."""
        with self.entered():
            return processes.run(command)

    def host(self, node: Hashable, index: int = 0) -> Host:
        return self.hosts[self._topo.host_names[node][index]]

    def hosts_as_given(self) -> list[Host]:
        """The hosts, in the order of the constructor's `hosts`."""
        remaining = {node: iter(names) for node, names in self._topo.host_names.items()}
        return [self.hosts[next(remaining[node])] for node in self._given]

    def reconnect(self, port: int = OPENFLOW_PORT) -> None:
        """Have the switches connect to this controller now, and not after their back-off of up to 8 s.

        Open vSwitch connects at once only to a new address, so this spells the port in another way. The tables stay.
        """
        changes: list[str] = []
        usual, other = f":{port}", "" if port == OPENFLOW_PORT else f":0{port}"
        listing = self.ovs.vsctl("--bare", "--columns=_uuid,target", "list", "controller")
        for record, host, ending in re.findall(rf"(?m)^(\S+)\n(\w+:127\.0\.0\.1)({usual}|{other})$", listing):
            changes += ["--", "set", "controller", record, f'target="{host}{other if ending == usual else usual}"']
        if changes:
            self.ovs.vsctl(*changes)

    def set_controllers(self, ports: Sequence[int]) -> None:
        targets = [f"tcp:127.0.0.1:{port}" for port in ports]
        self.ovs.vsctl(
            *(word for bridge in self.bridges.values() for word in ("--", "set-controller", bridge, *targets))
        )

    def set_control(self, node: Hashable, *, connected: bool) -> None:
        """Cut or restore a switch's control connection. Its tables stay, which they do not after `del-controller`."""
        port = OPENFLOW_PORT if connected else UNUSED_PORT
        self.ovs.vsctl("set-controller", self.bridges[node], f"tcp:127.0.0.1:{port}")

    def limit_table(self, node: Hashable, free: int | None, table: int = 1) -> None:
        """Have a flow table refuse all but `free` more entries than it holds. None lifts the limit."""
        bridge = self.bridges[node]
        if free is None:
            self.ovs.vsctl("remove", "bridge", bridge, "flow_tables", table)
            return
        limit = free + sum(flow.table == table for flow in self.flows(node))
        create = "--id=@table", "create", "Flow_Table", f"flow_limit={limit}", "overflow_policy=refuse"
        self.ovs.vsctl("--", *create, "--", "set", "bridge", bridge, f"flow_tables:{table}=@table")

    def empty_switch(self, node: Hashable) -> None:
        """Remove all of a switch's flows, group entries and meters."""
        for command in ("del-flows", "del-groups", "del-meters"):
            self.ovs.ofctl(command, self.bridges[node])

    def restart_switches(self) -> None:
        """Kill `ovs-vswitchd` and start another, with empty tables. Links stay cut or shaped."""
        # A new daemon removes the queues of each port, unless its QoS is of this type.
        names = self.ovs.vsctl("--bare", "--columns=name", "list", "port").split()
        ends = {end.interface for link in self.links for end in link}
        ports = [("--", "set", "port", name, "qos=@qos") for name in names if name in ends or "-bond" in name]
        if ports:
            self.ovs.vsctl("--", "--id=@qos", "create", "qos", "type=linux-noop", *itertools.chain(*ports))
        self.ovs.restart()

    def links_between(self, a: Hashable, b: Hashable) -> list[Cable]:
        return [link for link in self.links if {link.a.node, link.b.node} == {a, b}]

    def set_link(self, a: Hashable, b: Hashable, *, up: bool, index: int = 0, silent: bool = False) -> None:
        """Pull or plug a cable, or with `silent` have it lose every frame. `index` chooses among parallel links."""
        self._set_cable(self.links_between(a, b)[index], a, up, silent)

    def set_member(self, host: Host, port: int, *, up: bool, silent: bool = False) -> None:
        """As `set_link`, for the member of a host's bond that has this port of the switch."""
        if not (members := self.members.get(host.name)):
            raise InputError(f"{host} is not on a bond")
        if port not in members:
            raise InputError(f"the bond of {host} has the ports {' and '.join(map(str, members))}, not {port!r}")
        self._set_cable(members[port], host.node, up, silent)

    def _set_cable(self, link: Cable, first: Hashable, up: bool, silent: bool) -> None:
        if up and link in self._silenced:
            self._silenced.remove(link)
            for end in link:
                self.run("tc", "qdisc", "del", "dev", end.interface, "root")
                for queue in self.queues.get(link, ()):
                    self.run("tc", "qdisc", "replace", "dev", end.interface, *queue.split())
        if silent and not up:
            self._silenced.add(link)
            for end in sorted(link, key=lambda end: end.node != first):
                self.run("tc", "qdisc", "replace", "dev", end.interface, "root", "handle", "9:", "pfifo", "limit", "0")
        else:
            self.run("ip", "link", "set", link.a.interface, "up" if up else "down")
        (self.down.discard if up else self.down.add)(link)

    def flows(self, node: Hashable) -> list[FlowEntry]:
        return parse_flows(self.ovs.ofctl("dump-flows", self.bridges[node]))

    def groups(self, node: Hashable) -> list[GroupEntry]:
        return parse_groups(self.ovs.ofctl("dump-groups", self.bridges[node]))

    def meters(self, node: Hashable) -> dict[int, str]:
        """Each meter's bands, by its id."""
        dump = self.ovs.ofctl("dump-meters", self.bridges[node])
        return {int(number): bands for number, bands in re.findall(r"meter=(\d+) .*bands=\s*(.*)", dump)}

    def each_switch(self, read: Callable[[Hashable], Result]) -> dict[Hashable, Result]:
        """Read all switches in parallel, as in `network.each_switch(network.flows)`."""
        with ThreadPoolExecutor(16) as pool:
            return dict(zip(self.bridges, pool.map(read, self.bridges), strict=True))

    def counters(self) -> dict[str, Count]:
        """What each of the switches' interfaces has sent, the controller's probes included."""
        with self.namespace.entered():
            rows = Path("/proc/thread-self/net/dev").read_text().replace(":", " ").splitlines()[2:]
        return {row[0]: Count(int(row[10]), int(row[9])) for row in map(str.split, rows)}

    def tap(self) -> Tap:
        """Record the numbered packets that arrive at any port of any switch."""
        return tap(self.namespace, self.traffic)
