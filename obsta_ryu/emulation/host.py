"""A host of an emulated network."""

import contextlib
import ipaddress
import itertools
import socket
import subprocess
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.emulation.rtp import JitterBuffer
from obsta_ryu.emulation.traffic import PORT, Receiver, Sender, Tap, Traffic
from obsta_ryu.errors import InputError
from obsta_ryu.machine import processes

ETH_P_IP = 0x0800


def check_group(group: str) -> None:
    with contextlib.suppress(ValueError):
        if ipaddress.IPv4Address(str(group)).is_multicast:
            return
    raise InputError(f"{group} is not a multicast group")


def tap(namespace: NetworkNamespace, traffic: Traffic) -> Tap:
    with namespace.entered():
        recorder = Tap(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_IP)))
    traffic.recorders.append(recorder)
    return recorder


class Host:
    """It is plugged into port `port` of the switch with datapath id `switch`, which is the graph's `node`."""

    def __init__(self, shell: Any, node: Hashable, traffic: Traffic) -> None:
        far_end = shell.defaultIntf().link.intf2
        self.name: str = shell.name
        self.address: str = shell.IP()
        self.interface: str = shell.defaultIntf().name
        self.node = node
        self.switch = int(far_end.node.dpid, 16)
        self.port: int = far_end.node.ports[far_end]
        self.switch_interface: str = far_end.name
        self.namespace = NetworkNamespace(shell.pid)
        self._traffic = traffic
        self._processes: list[subprocess.Popen[Any]] = []
        self.namespace.sysctl("net.ipv4.igmp_max_memberships", 4096)

    def __repr__(self) -> str:
        return self.name

    def use_igmp(self, version: int) -> None:
        """Speak IGMP version 1, 2 or 3 from now on."""
        self.namespace.sysctl(f"net.ipv4.conf.{self.interface}.force_igmp_version", version % 3)

    def join(
        self,
        group: str,
        *,
        include: Sequence[str] = (),
        exclude: Sequence[str] = (),
        port: int = PORT,
        sink: Callable[[bytes], object] | None = None,
        record: str | Path | None = None,
        rtp: bool = False,
    ) -> Receiver:
        """Join for the sources in `include`, or for all but those in `exclude`.

        Each datagram is handed to `sink`, and written to the file `record`, which is whole after `leave`.
        With `rtp`, the file gets the datagrams' payloads, in the order of their sequence numbers.
        """
        check_group(group)
        try:
            file = None if record is None else Path(record).open("wb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot write {record}: {error.strerror}") from None
        recording = JitterBuffer(file) if file and rtp else file
        receiver = Receiver(self._socket(), self.address, group, port, include, exclude, sink, recording)
        self._traffic.recorders.append(receiver)
        return receiver

    def connect(self, group: str, port: int = PORT, ttl: int = 1) -> socket.socket:
        """A UDP socket that sends to a group."""
        check_group(group)
        connection = self._socket()
        connection.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        connection.connect((group, port))
        return connection

    def _socket(self) -> socket.socket:
        with self.namespace.entered():
            return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def send(
        self,
        group: str,
        *,
        rate: float = 500,
        count: int | None = None,
        size: int = 1500,
        ttl: int = 1,
        port: int = PORT,
        payloads: Iterable[bytes] | None = None,
    ) -> Sender:
        """Start sending `rate` numbered packets a second: `count` of them, by default five minutes' worth.

        They are IP packets of `size` bytes, unless `payloads` gives what follows each one's number.
        """
        if not (rate > 0 and size >= Sender.LEAST_SIZE):
            raise InputError(f"rate must be above 0 and size at least {Sender.LEAST_SIZE}, not {rate} and {size}")
        if payloads is None:
            payloads = itertools.repeat(Sender.padding(size), round(300 * rate) if count is None else count)
        sender = Sender(self.connect(group, port, ttl), rate, payloads)
        self._traffic.senders.append(sender)
        return sender

    def tap(self) -> Tap:
        """Record the numbered packets that reach this host's interface, without joining anything."""
        return tap(self.namespace, self._traffic)

    def run(self, *command: object) -> str:
        with self.namespace.entered():
            return processes.run(command)

    def spawn(self, *command: object, **options: Any) -> "subprocess.Popen[Any]":
        """Start a program, with the options of `subprocess.Popen`. It ends with the network at the latest."""
        with self.namespace.entered():
            self._processes.append(processes.spawn(command, **options))
        return self._processes[-1]

    def close(self) -> None:
        for process in self._processes:
            processes.end(process)
        self.namespace.close()
