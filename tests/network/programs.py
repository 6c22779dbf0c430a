"""Programs that real hosts run, each with a stand-in that needs nothing installed.

A program runs in its host's network namespace. It has process and mount namespaces of its own, with an empty /run, so
it sees none of the machine's services, and all its processes end with the host.
"""

import contextlib
import fcntl
import select
import shutil
import socket
import struct
import tempfile
import threading
import time
from pathlib import Path

from obsta_ryu.base.families import V4, V6, family_of
from obsta_ryu.emulation.vlans import ETH_P_ALL, packet_socket
from obsta_ryu.machine import processes

NETWORKD = "/lib/systemd/systemd-networkd"
BROADCAST = b"\xff" * 6
ARP, RARP, VRRP = 0x0806, 0x8035, 112
ROUTER_ID = 51
_GET_FLAGS, _RUNNING = 0x8913, 0x40  # of an interface


def installed(*programs):
    return all(map(shutil.which, programs))


def wire(host):
    """A socket for all frames on a host's interface."""
    with host.namespace.entered():
        connection = packet_socket()
    connection.bind((host.interface, ETH_P_ALL))
    return connection


def arp(mac, sender, target, kind=ARP, operation=1, target_mac=bytes(6)):
    head = struct.pack("!HHHBBH", kind, 1, V4.eth_type, 6, 4, operation)
    return (BROADCAST + mac + head + mac + V4.packed(sender) + target_mac + V4.packed(target)).ljust(60, b"\0")


def holds(host, address):
    """Whether a host can use an address now."""
    with host.namespace.entered():
        connection = socket.socket(socket.AF_INET if family_of(address) is V4 else socket.AF_INET6, socket.SOCK_DGRAM)
    with connection, contextlib.suppress(OSError):
        connection.bind((address, 0))
        return True
    return False


def announce_migration(host):
    """Send what QEMU does for a machine that has arrived: five RARP frames, at growing intervals."""
    with wire(host) as connection:
        mac = connection.getsockname()[4]
        for pause in (0, 0.05, 0.15, 0.25, 0.35):
            time.sleep(pause)
            connection.send(arp(mac, "0.0.0.0", "0.0.0.0", RARP, 3, mac))


class Program:
    """A real program, as a context manager. `script` starts it, and finds `config` in /run/config."""

    def __init__(self, host, script, config):
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        # The shell stays as process 1: a program that changes its user would no longer be killed with its parent.
        script = f'mount -t tmpfs tmpfs /run && printf %s "$0" >/run/config && {script}; exit'
        apart = "unshare", "--mount-proc", "--pid", "--kill-child"
        with self._log.open("w") as log:
            self._process = host.spawn(*apart, "sh", "-c", script, config, stdout=log, stderr=log)

    def log(self):
        return self._log.read_text()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        processes.end(self._process)
        if failure:
            print(self.log()[-3000:])
        self._folder.cleanup()


class StandIn:
    """A thread in place of a program, as a context manager. It calls `step` until the context ends."""

    def __init__(self, host):
        self._host, self._wire = host, wire(host)
        self._mac = self._wire.getsockname()[4]
        self._ending = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _run(self):
        while not self._ending:
            self.step()

    def frames(self, seconds):
        """The frames that arrive within this time."""
        deadline = time.monotonic() + seconds
        while not self._ending and (left := deadline - time.monotonic()) > 0:
            if select.select([self._wire], [], [], min(left, 0.05))[0]:
                yield self._wire.recv(2000)

    def send(self, frame):
        with contextlib.suppress(OSError):  # its cable may be out
            self._wire.send(frame)

    def ip(self, command):
        self._host.run("ip", *command.split())

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending = True
        self._thread.join()
        self._wire.close()


class Configurer(StandIn):
    """Gives its host the address that `acquire` returns each time the carrier comes up, until the carrier is lost."""

    def step(self):
        if self._has_carrier():
            if address := self.acquire():
                self.ip(f"address add {address}/8 dev {self._host.interface}")
            while self._has_carrier() and not self._ending:
                list(self.frames(0.01))
            self.ip(f"-4 address flush dev {self._host.interface}")
        list(self.frames(0.001))

    def _has_carrier(self):
        request = struct.pack("16s24x", self._host.interface.encode())
        return struct.unpack_from("H", fcntl.ioctl(self._wire, _GET_FLAGS, request), 16)[0] & _RUNNING


# Address conflict detection


def networkd(host, settings):
    # With /sys read-only it takes itself to be in a container, and does not wait for udev.
    script = (
        "mount -t sysfs -o ro sysfs /sys && mount -t tmpfs tmpfs /etc/systemd && mkdir -p /run/systemd/network && "
        f"install -m 644 /run/config /run/systemd/network/00.network && SYSTEMD_LOG_TARGET=console {NETWORKD}"
    )
    config = f"[Match]\nName={host.interface}\n[Network]\nLinkLocalAddressing=no\nIPv6AcceptRA=no\n{settings}\n"
    return Program(host, script, config)


def networkd_detecting_conflicts(host):
    return networkd(host, f"[Address]\nAddress={host.address}/8\nDuplicateAddressDetection=ipv4")


class ConflictDetector(Configurer):
    """Probes for its host's address before it takes it, as in RFC 5227, 2.1.1, but with shorter pauses."""

    def acquire(self):
        address = self._host.address
        for pause in (0.9, 0.1, 0.1):
            if any(map(self._conflicts, self.frames(pause))):
                return None
            self.send(arp(self._mac, "0.0.0.0", address))
        return None if any(map(self._conflicts, self.frames(0.1))) else address

    def _conflicts(self, frame):
        ours, sender, target = V4.packed(self._host.address), frame[28:32], frame[38:42]
        from_another = frame[12:14] == ARP.to_bytes(2, "big") and frame[22:28] != self._mac
        return from_another and (sender == ours or (not any(sender) and target == ours))


# VRRP


def keepalived(host, address, priority, interval):
    config = f"""
        vrrp_instance router {{
            version 3
            interface {host.interface}
            use_vmac
            virtual_router_id {ROUTER_ID}
            priority {priority}
            advert_int {interval}
            virtual_ipaddress {{
                {"fe80::1" if family_of(address) is V6 else ""}
                {address}
            }}
        }}
    """
    return Program(host, "keepalived --dont-fork --log-console --no-syslog --vrrp --use-file /run/config", config)


class VirtualRouter(StandIn):
    """A router of RFC 5798 for IPv4, which preempts, and as the master sends from the virtual MAC address."""

    MAC = bytes([0, 0, 0x5E, 0, 1, ROUTER_ID])

    def __init__(self, host, address, priority, interval):
        super().__init__(host)
        self._address, self._priority, self._interval = address, priority, interval
        host.namespace.sysctl("net.ipv4.conf.all.arp_ignore", 1)
        self.ip(f"link add vrrp link {host.interface} up address {self.MAC.hex(':')} type macvlan mode private")

    def step(self):
        while self._hears_better((3 + (256 - self._priority) / 256) * self._interval):
            pass
        self.ip(f"address add {self._address}/32 dev vrrp")
        self._advertise()
        self.send(arp(self.MAC, self._address, self._address))
        while not (self._hears_better(self._interval) or self._ending):
            self._advertise()
        self.ip("address flush dev vrrp")

    def _advertise(self):
        head = struct.pack("!BBBBHH", 0x31, ROUTER_ID, self._priority, 1, round(100 * self._interval), 0)
        addresses = V4.packed(self._host.address) + V4.packed("224.0.0.18")
        packet = struct.pack("!BBHIBBH", 0x45, 0xC0, 32, 0, 255, VRRP, 0) + addresses + head + V4.packed(self._address)
        self.send(bytes.fromhex("01005e000012") + self.MAC + b"\x08\0" + packet)  # its peer reads no checksum

    def _hears_better(self, seconds):
        adverts = (frame for frame in self.frames(seconds) if frame[6:14] == self.MAC + b"\x08\0" and frame[23] == VRRP)
        return any(advert[36] > self._priority for advert in adverts)


# DHCP


def dnsmasq(host, address):
    """A server with one address to give."""
    config = f"port=0\nno-ping\ndhcp-authoritative\ndhcp-range={address},{address}\ndhcp-leasefile=/run/leases\n"
    server = Program(host, "dnsmasq --no-daemon --log-facility=- --conf-file=/run/config", config)
    processes.wait_until(lambda: "DHCP, IP range" in server.log(), "dnsmasq", 10)
    return server


def networkd_asking_dhcp(host):
    return networkd(host, "DHCP=ipv4\n[DHCPv4]\nClientIdentifier=mac")


def udhcpc(host):
    """Get a lease, without using it."""
    host.run("udhcpc", "--foreground", "--quit", "--now", "--script", "/bin/true", "--interface", host.interface)


class AddressServer(StandIn):
    """Stands in for a DHCP server with RARP, which also answers a broadcast from a host that has no address."""

    def __init__(self, host, address):
        super().__init__(host)
        self._address = address

    def step(self):
        for frame in self.frames(1):
            if _is_rarp(frame, 3):
                client = frame[6:12]
                self.send(client + arp(self._mac, self._host.address, self._address, RARP, 4, client)[6:])


class AddressClient(Configurer):
    """Asks an `AddressServer` the moment that its carrier is up, and as udhcpc does, again after 3 s."""

    def acquire(self):
        while not self._ending:
            self.send(arp(self._mac, "0.0.0.0", "0.0.0.0", RARP, 3, self._mac))
            for frame in self.frames(3):
                if _is_rarp(frame, 4):
                    return V4.text(frame[38:42])
        return None


def _is_rarp(frame, operation):
    return struct.unpack_from("!H6xH", frame, 12) == (RARP, operation)
