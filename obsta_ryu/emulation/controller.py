"""The controller of an emulated network: one that we start, or one that the user has."""

import contextlib
import json
import logging
import os
import secrets
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.base.groups import parts_of
from obsta_ryu.emulation.host import Host
from obsta_ryu.emulation.network import OPENFLOW_PORT, EmulatedNetwork
from obsta_ryu.emulation.relay import Relay
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine import processes, sockets
from obsta_ryu.machine.processes import module_command
from obsta_ryu.web.client import Client

log = logging.getLogger("obsta")


class Observer:
    """Waits for a controller, through its API."""

    def __init__(self, network: EmulatedNetwork, api: Client) -> None:
        self.network = network
        self._api = api

    @property
    def api(self) -> Client:
        return self._api

    def _poll(self, path: str, **query: object) -> Any:
        """The API's answer, or None if the controller does not answer."""
        with contextlib.suppress(ObstaError):
            return self.api.get(path, **query)
        return None

    def wait_ready(self) -> None:
        """Wait until the controller has every switch and every host's port, and knows which cables are up."""
        network = self.network
        wanted = {frozenset((end.switch, end.port) for end in link): link not in network.down for link in network.links}
        working = {
            (network.hosts[name].switch, min(cables)): [port for port in cables if cables[port] not in network.down]
            for name, cables in network.members.items()
        }
        ports = {(host.switch, host.port) for host in network.hosts.values()}
        ports -= {bond for bond, members in working.items() if not members}

        def ready() -> bool:
            seen = self._poll("topology")
            if not (seen and seen["ready"]):
                return False
            switches = [switch for switch in seen["switches"] if switch["state"] == "ready"]
            up = {frozenset([(k["a"], k["a_port"]), (k["b"], k["b_port"])]) for k in seen["links"] if k["up"]}
            host_ports = {(switch["dpid"], port) for switch in switches for port in switch["host_ports"]}
            bonds = [(switch["dpid"], bond) for switch in switches for bond in switch.get("bonds", ())]
            if any(bond["working"] != working.get((dpid, bond["port"]), bond["working"]) for dpid, bond in bonds):
                return False
            return all((link in up) == state for link, state in wanted.items()) and ports <= host_ports

        processes.wait_until(ready, "the controller to find the whole network", 120, 0.1)
        network.ovs.enlarge_port_buffers()  # by now the switches have sent their first frames

    def knows_source(self, source: Host, group: str) -> bool:
        trees = [tree for each in self.api.get("groups", group=source.group_name(group)) for tree in each["trees"]]
        return any(tree["source"] == source.address_for(group) for tree in trees)

    def wait_tree(self, source: Host, group: str, receivers: Iterable[Host], *, cache: bool = True) -> dict[str, Any]:
        """Wait until a tree to just these receivers is in place, so that the next packet takes it, and return it.

        Without `cache` this returns as soon as the switches have confirmed the rules. Open vSwitch may then treat
        packets as it did before for some milliseconds more.
        """
        group, receivers = source.group_name(group), list(receivers)
        for host in receivers:
            if not host.uses_vlan(parts_of(group).subnet.vlan):
                raise InputError(f"{host} is on an access port of VLAN {host.vlan}, so {group} cannot reach it")
        wanted = {(host.switch, host.port) for host in receivers}

        def settled() -> dict[str, Any] | None:
            tree: dict[str, Any]
            for tree in (tree for each in self._poll("groups", group=group) or () for tree in each["trees"]):
                served = {(receiver["switch"], receiver["port"]) for receiver in tree["receivers"]}
                from_source = (tree["root"], tree["port"]) == (source.switch, source.port)
                if from_source and tree["settled"] and served == wanted:
                    return tree
            return None

        tree = processes.wait_until(settled, f"the tree from {source} to {len(wanted)} receivers of {group}", 60, 0.02)
        if cache:
            self.network.ovs.wait_cache()
        return tree

    def publish(self, address: Endpoint) -> bool:
        """Make the API reachable from outside the namespace."""
        try:
            self.network.cleanup.callback(Relay(sockets.listen(address), lambda: self.api.address).close)
        except OSError as error:
            log.warning("the dashboard cannot listen on %s (%s); choose another with --api", address, error)
            return False
        return True


class UserController(Observer):
    """A controller that the user has started, outside the network's namespace."""

    def __init__(self, network: EmulatedNetwork, openflow: Endpoint, api: Endpoint) -> None:
        super().__init__(network, Client(api, os.environ.get("OBSTA_API_TOKEN", "")))
        for name, text in network.settings.items():
            log.info("your controller needs the setting %s = %s", name, text)
        with network.entered():
            listener = sockets.listen(Endpoint("127.0.0.1", OPENFLOW_PORT))
        network.cleanup.callback(Relay(listener, lambda: openflow).close)
        processes.wait_until(lambda: self._poll("topology"), f"your controller's API at {api}", 20)
        network.reconnect()


class ClusterMember(NamedTuple):
    """The name, OpenFlow port and API token of one controller among several."""

    name: str
    port: int
    token: str


class ControllerProcess(Observer):
    """A controller in the network's namespace, with its weights, capacities and labels. It ends with the network."""

    def __init__(
        self,
        network: EmulatedNetwork,
        settings: Mapping[str, object] | None = None,
        command: Sequence[str] = (),
        *,
        member: ClusterMember | None = None,
    ) -> None:
        """Write its files. `command` replaces `obsta controller`, and is given `--config-file FILE`."""
        self.name, self.port, token = member or ClusterMember("controller", OPENFLOW_PORT, secrets.token_hex(12))
        api = network.folder / (f"{self.name}.sock" if member else "api.sock")
        super().__init__(network, Client(Endpoint(str(api), None), token))
        self._command = command or module_command("obsta_ryu", "controller")
        self.log_file = network.folder / f"{self.name}.log"
        self.config_file = network.folder / f"{self.name}.conf"
        self.process: subprocess.Popen[Any] | None = None
        inventory = network.folder / "topology.json"
        nodes = [{**data, "id": str(n), "dpid": network.dpids[n]} for n, data in network.graph.nodes.items()]
        edges = [
            {
                "source": str(a),
                "target": str(b),
                "weight": link.get("weight", 1),
                "delay_ms": link.get("delay_ms"),
                "capacity_mbps": link.get("capacity_mbps"),
            }
            for a, b, link in network.graph.edges(data=True)
        ]
        inventory.write_text(json.dumps({"nodes": nodes, "edges": edges}))
        ours = {"topology": inventory, "api": self.api.address, "api_token": self.api.token, **network.settings}
        lines = [f"{name} = {value}" for name, value in {**ours, **(settings or {})}.items()]
        framework = ["[DEFAULT]", f"ofp_tcp_listen_port = {self.port}"] if member else []
        self.config_file.write_text("\n".join([*framework, "[obsta]", *lines, ""]))
        network.cleanup.callback(self.kill)

    def start(self, **environment: str) -> None:
        self.launch(**environment)
        self.connect()

    def launch(self, **environment: str) -> None:
        with self.network.namespace.entered(), self.log_file.open("ab") as output:
            command = [*self._command, "--config-file", self.config_file]
            self.process = processes.spawn(command, stdout=output, stderr=output, env=os.environ | environment)

    def connect(self) -> None:
        processes.wait_until(lambda: self._poll("events") is not None, "the controller to start")
        self.network.reconnect(self.port)

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def revive(self) -> None:
        """Start a new process in place of the last, and wait until it has taken over."""
        self.kill()
        self.start()
        self.wait_ready()

    def kill(self) -> None:
        if self.process:
            processes.end(self.process)

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def _poll(self, path: str, **query: object) -> Any:
        self.check_running()
        return super()._poll(path, **query)

    def check_running(self) -> None:
        if not self.running:
            raise ObstaError(f"the controller has stopped: {processes.last_line(self.log())}")
