"""A host of an emulated network."""

import ipaddress
import itertools
import socket
import subprocess
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

from obsta_ryu.base.families import V4, V6
from obsta_ryu.base.groups import parse_group, parse_source, parts_of
from obsta_ryu.base.vlans import name_in
from obsta_ryu.emulation.host_ports import HostPort
from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.emulation.rtp import JitterBuffer
from obsta_ryu.emulation.traffic import PORT, SOCKETS, Receiver, Sender, Tap, Traffic, least_size
from obsta_ryu.emulation.vlans import VlanInterface, packet_socket
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.machine import processes

_FIRST_IN_VLANS = ipaddress.IPv4Address("100.0.0.0")


def check_group(group: str) -> str:
    """Check a group's name, and return it in the controller's spelling."""
    return parse_group(str(group))


def tap(namespace: NetworkNamespace, traffic: Traffic) -> Tap:
    with namespace.entered():
        recorder = Tap(packet_socket())
    traffic.recorders.append(recorder)
    return recorder


class Host:
    """A host on port `port` of the switch with datapath id `switch`, which is the graph's `node`.

    On a bond, `port` is the lowest of the members in `ports`. On an access port, `vlan` is the port's VLAN.
    """

    def __init__(self, shell: Any, node: Hashable, port: HostPort, switch_interface: str, traffic: Traffic) -> None:
        self.name: str = shell.name
        self.address: str = shell.IP()
        self._number = V4.number(self.address) & 0xFFFFFF
        self._serial = int(shell.MAC().replace(":", ""), 16)
        self.switch, self.ports, self.vlan = port
        self.address, self.address6 = self.address_in(0), self.address_in(0, ipv6=True)
        self.interface: str = shell.defaultIntf().name
        self.node = node
        self.port = self.ports[0]
        self.switch_interface = switch_interface
        self.namespace = NetworkNamespace(shell.pid)
        self._traffic = traffic
        self._processes: list[subprocess.Popen[Any]] = []
        self._vlans: dict[int, VlanInterface] = {}
        self._with_ipv6: set[str] = set()
        self.namespace.sysctl("net.ipv4.igmp_max_memberships", 4096)
        if self.vlan:
            shell.setIP(self.address, 16)
            self.run("ip", "route", "replace", V4.multicast, "dev", self.interface)  # it went with the old address

    def __repr__(self) -> str:
        return self.name

    def use_igmp(self, version: int) -> None:
        """Speak IGMP version 1, 2 or 3 from now on."""
        self._force("net.ipv4.conf.{}.force_igmp_version", version % 3)

    def use_mld(self, version: int) -> None:
        """Speak MLD version 1 or 2 from now on."""
        self._force("net.ipv6.conf.{}.force_mld_version", version % 2)

    def _force(self, setting: str, value: int) -> None:
        for interface in ("default", self.interface, *(each.name for each in self._vlans.values())):
            self.namespace.sysctl(setting.format(interface), value)

    def interface_in(self, vlan: int, ipv6: bool = False) -> str:
        """Its interface in a VLAN: its own for 0 and for its access port's. It is set up at first use, as is IPv6."""
        vlan = 0 if vlan == self.vlan else vlan
        if vlan and vlan not in self._vlans:
            with self.namespace.entered():
                name = self._vlans.setdefault(vlan, VlanInterface(self.interface, vlan)).name
            self.run("ip", "address", "add", f"{self.address_in(vlan)}/16", "dev", name)
            self.run("ip", "link", "set", name, "up")
        name = self._vlans[vlan].name if vlan else self.interface
        if ipv6 and name not in self._with_ipv6:
            if vlan:
                self.interface_in(0, ipv6)  # so that the untagged interface's routes come first
            for setting in ("accept_dad", "router_solicitations", "disable_ipv6"):
                try:
                    self.namespace.sysctl(f"net.ipv6.conf.{name}.{setting}", 0)
                except FileNotFoundError:
                    raise UnavailableError("this kernel has no IPv6") from None
            self.run("ip", "address", "replace", f"{self.address_in(vlan, ipv6)}/64", "dev", name, "nodad")
            self._with_ipv6.add(name)
        return name

    def address_in(self, vlan: int, ipv6: bool = False) -> str:
        """Its address in a VLAN. Each VLAN has a subnet: in VLAN 10, h5 is 100.10.0.5 and fd00:10::5."""
        vlan = vlan or self.vlan
        if ipv6:
            return str(ipaddress.IPv6Address(f"fd00:{vlan}::") + self._number)
        own = self._number if self._number <= 0xFFFF else 0xFFFF - self._serial  # for a switch's further hosts
        return str(_FIRST_IN_VLANS + (vlan << 16) + own) if vlan else self.address

    def group_name(self, group: str) -> str:
        """What the controller calls a group that this host uses. On an access port, an untagged one is in its VLAN."""
        (vlan, _), address, _ = parts_of(check_group(group))
        return name_in(vlan or self.vlan, address)

    def uses_vlan(self, vlan: int) -> bool:
        """Whether it can be in a VLAN. On an access port, it is in another only once it has an interface there."""
        return self.vlan in (0, vlan) or vlan in self._vlans

    def address_for(self, group: str) -> str:
        """The address from which it sends to a group."""
        vlan, family = parts_of(group).subnet
        return self.address_in(vlan, family is V6)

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
        group = check_group(group)
        include, exclude = ([parse_source(source, group) for source in each] for each in (include, exclude))
        try:
            file = None if record is None else Path(record).open("wb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot write {record}: {error.strerror}") from None
        recording = JitterBuffer(file) if file and rtp else file
        connection, index = self._socket(group)
        receiver = Receiver(connection, self.address_for(group), group, port, include, exclude, sink, recording, index)
        self._traffic.recorders.append(receiver)
        return receiver

    def connect(self, group: str, port: int = PORT, ttl: int = 1) -> socket.socket:
        """A UDP socket that sends to a group."""
        group = check_group(group)
        (connection, _), ((_, family), address, _) = self._socket(group), parts_of(group)
        hops = socket.IP_MULTICAST_TTL if family is V4 else socket.IPV6_MULTICAST_HOPS
        connection.setsockopt(SOCKETS[family][1], hops, ttl)
        if family is V6:
            connection.bind((self.address_for(group), 0))
        connection.connect((address, port))
        return connection

    def _socket(self, group: str) -> tuple[socket.socket, int]:
        """A UDP socket on the interface in the group's VLAN, and that interface's index."""
        vlan, family = parts_of(group).subnet
        name = self.interface_in(vlan, family is V6)
        with self.namespace.entered():
            connection = socket.socket(SOCKETS[family][0], socket.SOCK_DGRAM)
            if vlan or family is V6:  # otherwise the host's routes decide, and may choose another source address
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
            return connection, socket.if_nametoindex(name)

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
        least = least_size(parts_of(check_group(group)).subnet.family)
        if not (rate > 0 and size >= least):
            raise InputError(f"rate must be above 0 and size at least {least}, not {rate} and {size}")
        if payloads is None:
            payloads = itertools.repeat(bytes(size - least), round(300 * rate) if count is None else count)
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
        for interface in self._vlans.values():
            interface.close()
        self.namespace.close()
