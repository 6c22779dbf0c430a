"""A private Open vSwitch, and what its tables hold."""

import contextlib
import ctypes
import ctypes.util
import os
import re
import socket
import subprocess
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes

SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33
PORT_BUFFER = 16 << 20
_SYS_PIDFD_GETFD = 438


class FlowEntry(NamedTuple):
    cookie: int
    table: int
    priority: int
    match: dict[str, str]  # as ovs-ofctl names the fields; a bare word such as "ip" maps to ""
    actions: str
    packets: int


class GroupEntry(NamedTuple):
    id: int
    type: str
    buckets: list[str]


def parse_flows(dump: str) -> list[FlowEntry]:
    flows = []
    for head, actions in re.findall(r"^ *(cookie=.*) actions=(.*)$", dump, re.MULTILINE):
        fields = dict(word.partition("=")[::2] for word in re.findall(r"[^, ]+", head))
        flows.append(
            FlowEntry(
                cookie=int(fields["cookie"], 16),
                table=int(fields["table"]),
                priority=int(fields.get("priority", 32768)),
                match={name: value for name, value in fields.items() if not _NOT_MATCH.fullmatch(name)},
                actions=actions,
                packets=int(fields["n_packets"]),
            )
        )
    return flows


_NOT_MATCH = re.compile(
    r"cookie|duration|table|priority|importance|n_\w+|\w+_(timeout|age|counts)|send_flow_rem|check_overlap"
)


def parse_groups(dump: str) -> list[GroupEntry]:
    """The group entries in a dump, sorted by id. The switch's own order depends on how they were added."""
    return sorted(
        GroupEntry(int(number), kind, rest.split(",bucket=")[1:])
        for number, kind, rest in re.findall(r"^ *group_id=(\d+),type=(\w+)(.*)$", dump, re.MULTILINE)
    )


def _fast_allocator() -> dict[str, str]:
    """Preload tcmalloc, which halves a packet's delay: the userspace datapath allocates each time it polls a port."""
    library = ctypes.util.find_library("tcmalloc_minimal")
    return {"LD_PRELOAD": library} if library else {}


def close_together(closables: Iterable[Any]) -> None:
    """Close many sockets in parallel, since the kernel takes 10 ms to close a packet socket."""
    with ThreadPoolExecutor(64) as pool:
        list(pool.map(lambda each: each.close(), closables))


class OpenVSwitch:
    """`ovsdb-server` and `ovs-vswitchd`, in a network namespace, with all their files in one folder."""

    def __init__(self, namespace: NetworkNamespace, folder: Path) -> None:
        self.environment = dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(folder))
        self._namespace = namespace
        self._folder = folder
        self._daemons: dict[str, subprocess.Popen[Any]] = {}
        self._switch_flags: list[str] = []

    def start(self, kernel_datapath: bool) -> None:
        self._run("ovsdb-tool", "create")
        self._start("ovsdb-server", f"--remote=punix:{self._folder}/db.sock")
        self.vsctl("--retry", "--no-wait", "init")
        self._switch_flags = [] if kernel_datapath else ["--disable-system"]
        self._start_switches()

    def restart(self) -> None:
        """Kill `ovs-vswitchd` and start another. Returns once every bridge is back, with empty tables."""
        ports = self._borrow_ports()
        processes.end(self._daemons["ovs-vswitchd"])
        close_together(ports)
        self._start_switches()
        # ovs-vsctl returns from a change only when the daemon has applied the whole database.
        self.vsctl("set", "Open_vSwitch", ".", f"external_ids:pid={self._daemons['ovs-vswitchd'].pid}")
        self.enlarge_port_buffers()

    def _start_switches(self) -> None:
        self._start("ovs-vswitchd", *self._switch_flags)
        processes.favour(self._daemons["ovs-vswitchd"])  # it stands in for hardware, which no other work slows

    def _start(self, daemon: str, *flags: str) -> None:
        with self._namespace.entered(), open(self._folder / f"{daemon}.log", "ab") as log:
            process = self._daemons[daemon] = processes.spawn(
                [daemon, "--pidfile", "-vsyslog:off", *flags],
                env=os.environ | self.environment | _fast_allocator(),
                stdout=log,
                stderr=log,
            )
        control = self._folder / f"{daemon}.{process.pid}.ctl"
        processes.wait_until(lambda: control.exists() or process.poll() is not None, daemon, interval=0.01)
        if process.poll() is not None:
            raise ObstaError(f"{daemon} did not start: {processes.last_line(self.log(daemon))}")

    def stop(self) -> None:
        ports = self._borrow_ports()
        while self._daemons:
            processes.end(self._daemons.popitem()[1])
        close_together(ports)

    def log(self, daemon: str = "ovs-vswitchd") -> str:
        return (self._folder / f"{daemon}.log").read_text(errors="replace")

    def _run(self, *command: object) -> str:
        with self._namespace.entered():
            return processes.run(command, env=os.environ | self.environment)

    def vsctl(self, *arguments: object) -> str:
        return self._run("ovs-vsctl", "--timeout=120", *arguments)

    def ofctl(self, *arguments: object) -> str:
        return self._run("ovs-ofctl", "--timeout=120", "-OOpenFlow13", "--no-names", *arguments)

    def appctl(self, *arguments: object) -> str:
        return self._run("ovs-appctl", "--timeout=120", *arguments)

    def wait_cache(self) -> None:
        """Wait up to 0.5 s until the datapath's cache agrees with the tables, which a barrier does not ensure."""
        self.appctl("revalidator/wait")

    def enlarge_port_buffers(self) -> None:
        """Give each port of the userspace datapath a queue that outlasts a pause of the process.

        A port is a packet socket with the machine's default buffer, about 90 full frames, and Open vSwitch has
        no setting for it. All ports send through one more, which is opened with the first frame. What waits in any
        link's queue counts against its buffer, so a few overloaded links would silence all the others.
        """
        for port in self._borrow_ports():
            with port, contextlib.suppress(OSError):
                port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, PORT_BUFFER)
                port.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, PORT_BUFFER)

    def _borrow_ports(self) -> list[socket.socket]:
        """Copies of the daemon's packet sockets, where the kernel allows that (Linux 5.6 and later)."""
        ports = []
        syscall, daemon = ctypes.CDLL(None).syscall, self._daemons.get("ovs-vswitchd")
        if daemon is None or daemon.poll() is not None:
            return []
        with contextlib.suppress(OSError), open(os.pidfd_open(daemon.pid), "rb", buffering=0) as process:
            for entry in Path(f"/proc/{daemon.pid}/fd").iterdir():
                if entry.is_socket() and (copy := syscall(_SYS_PIDFD_GETFD, process.fileno(), int(entry.name), 0)) >= 0:
                    if (port := socket.socket(fileno=copy)).family == socket.AF_PACKET:
                        ports.append(port)
                    else:
                        port.close()
        return ports
