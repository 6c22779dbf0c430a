"""Two controllers for an emulated network, and a private etcd that elects their leader."""

import contextlib
import logging
import secrets
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from obsta_ryu.control.cluster_status import LEADER
from obsta_ryu.control.settings import ETCD_PORT
from obsta_ryu.emulation.controller import ClusterMember, ControllerProcess, Observer
from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.emulation.network import OPENFLOW_PORT, EmulatedNetwork
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes
from obsta_ryu.web.client import Client

OWN_SETTINGS = ("cluster", "cluster_name", "state")
ANSWER_TIME = 1.0  # seconds, for a controller that may be paused

log = logging.getLogger("obsta")


class PrivateEtcd:
    """An etcd of one member, on every loopback address of a network namespace."""

    def __init__(self, namespace: NetworkNamespace, folder: Path) -> None:
        self.data = folder / "etcd"
        self._namespace = namespace
        self._log = folder / "etcd.log"
        self._process: subprocess.Popen[Any] | None = None

    def start(self, *flags: object, scheme: str = "http") -> None:
        urls = [f"--{kind}-client-urls={scheme}://0.0.0.0:{ETCD_PORT}" for kind in ("listen", "advertise")]
        with self._namespace.entered(), self._log.open("wb") as output:
            command = ["etcd", f"--data-dir={self.data}", *urls, *flags]
            process = self._process = processes.spawn(command, stdout=output, stderr=output)

        def serving() -> bool:
            text = self._log.read_text(errors="replace")
            if process.poll() is not None:
                raise ObstaError(f"etcd did not start: {processes.last_line(text)}")
            return "ready to serve client requests" in text

        processes.wait_until(serving, "etcd", interval=0.02)

    def kill(self) -> None:
        if self._process:
            processes.end(self._process)


class ControllerPair(Observer):
    """A leader and a standby. Requests go to the one that leads."""

    def __init__(self, network: EmulatedNetwork, settings: Mapping[str, object]) -> None:
        self.etcd = PrivateEtcd(network.namespace, network.folder)
        network.cleanup.callback(self.etcd.kill)
        token = secrets.token_hex(12)
        self._environment: dict[str, str] = {}
        self.controllers = []
        for number in (1, 2):
            member = ClusterMember(f"c{number}", OPENFLOW_PORT + number - 1, token)
            # Each has its own address for etcd, so that a route can cut off one of them.
            own = {"cluster": f"http://127.0.1.{number}:{ETCD_PORT}", "cluster_name": member.name}
            self.controllers.append(ControllerProcess(network, own | dict(settings), member=member))
        super().__init__(network, self.controllers[0].api)

    def start(self, **environment: str) -> None:
        self._environment = environment
        for controller in self.controllers:
            controller.launch(**environment)
        self.etcd.start()
        self.network.set_controllers([controller.port for controller in self.controllers])
        for controller in self.controllers:
            controller.connect()
        self._wait_for_all()

    def _wait_for_all(self) -> None:
        switches = len(self.network.bridges)

        def listed() -> bool:
            for controller in self.controllers:
                controller.check_running()
            views = [view for view in map(cluster_status, self.controllers) if view and view["leader"]]
            return [[each["switches"] for each in view["controllers"]] for view in views] == [[switches] * 2] * 2

        processes.wait_until(listed, "both controllers to join the election")

    def leader(self) -> ControllerProcess:
        """Wait for a leader, and return it. Of two that think they lead, it is the one that was elected later."""

        def found() -> ControllerProcess | None:
            views = {each: cluster_status(each) for each in self.controllers if each.running}
            if not views:
                raise ObstaError("both controllers have stopped")
            leaders = {view["generation"]: each for each, view in views.items() if view and view["role"] == LEADER}
            return leaders[max(leaders)] if leaders else None

        return processes.wait_until(found, "a controller to lead", 30, 0.02)

    @property
    def api(self) -> Client:
        with contextlib.suppress(ObstaError):
            self._api = self.leader().api
        return self._api

    def kill(self) -> None:
        (leader := self.leader()).kill()
        log.info("%s, the leader, is killed", leader.name)

    def revive(self) -> None:
        """Start the controllers that have stopped."""
        for controller in self.controllers:
            if not controller.running:
                controller.start(**self._environment)
        self._wait_for_all()
        self.wait_ready()

    def log(self) -> str:
        """Both logs, merged by the time that starts each line."""
        lines = []
        for controller in self.controllers:
            time = ""
            for line in controller.log().splitlines():
                time = line[:23] if line[:4].isdecimal() else time
                lines.append((time, f"{controller.name}: {line}\n"))
        return "".join(line for _, line in sorted(lines, key=lambda each: each[0]))


def cluster_status(controller: ControllerProcess) -> Any:
    """What a controller says of the cluster, or None if it does not answer."""
    with contextlib.suppress(ObstaError):
        return Client(controller.api.address, timeout=ANSWER_TIME).get("cluster")
    return None
