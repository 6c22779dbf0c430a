"""What the tests of access ports and bonds share: more kinds of numbered packets, and taps on the hosts' wires."""

import contextlib
import itertools
import re
import socket
import time
from collections import Counter

from obsta_ryu.base.vlans import vlan_of
from obsta_ryu.emulation.scenario import announce
from obsta_ryu.emulation.traffic import PORT, Recorder, Sender
from obsta_ryu.emulation.vlans import ETH_P_ALL, packet_socket
from obsta_ryu.errors import ObstaError
from obsta_ryu.forwarding.addresses import ECHO_REPLY, mac_text
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.support import raw_socket

MDNS = "224.0.0.251"
FLOWS = 32
UNTAGGED = None  # a tag with id 0 is VLAN 0


def mac_of(host):
    return bytes.fromhex(host.run("ip", "-brief", "link", "show", host.interface).split()[2].replace(":", ""))


def assert_audits_agree(emulation):
    """Routine audits are slow, so this takes one flow from each switch. The audit for that must find nothing else."""

    def findings():
        return re.findall(r"altered our rules on switch \S+ \((.*)\)", emulation.log())

    for bridge in emulation._network.bridges.values():
        emulation._network.ovs.ofctl("del-flows", bridge, f"table=1,dl_dst={mac_text(ECHO_REPLY)}")
    wait_until(lambda: len(findings()) >= len(emulation.graph), "the audits", 20)
    assert findings() == ["1 removed"] * len(emulation.graph)


def wait_trees(emulation, trees):
    """As `wait_tree` for each source, receivers and group. The switches' cache takes 0.5 s, and is waited for once."""
    for source, _, group in trees:
        announce(emulation._observer, source, group)
    found = [emulation._observer.wait_tree(source, group, hosts, cache=False) for source, hosts, group in trees]
    emulation._network.ovs.wait_cache()
    return found


class Outlet(contextlib.ExitStack):
    """Stands in for a sender's socket."""

    def __init__(self, send, *sockets):
        super().__init__()
        self.send = send
        for each in sockets:
            self.enter_context(each)


def send_crafted(host, group, to=None, priority=0, count=20):
    """Send IPv4 packets of 100 bytes past the host's stack, tagged as the name says. `to` replaces the MAC address."""
    wire, model = raw_socket(host, 0), frames.data(host.address, group, 0, 64, priority)
    head = (to or model[:6]) + mac_of(host) + model[12:-72]
    return Sender(Outlet(lambda numbered: wire.send(head + numbered), wire), 500, [bytes(60)] * count)


def send_flows(host, address, count, rate=1000):
    """Send unicast packets of 100 bytes from FLOWS ports in turn, so that a bond spreads them over its members."""
    with host.namespace.entered():
        sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(FLOWS)]
    turns = itertools.cycle(sockets)
    outlet = Outlet(lambda numbered: next(turns).sendto(numbered, (address, PORT)), *sockets)
    return Sender(outlet, rate, itertools.repeat(bytes(60), count))


class Wires:
    """Taps on some hosts."""

    def __init__(self, hosts):
        self._taps = {host: host.tap() for host in hosts}

    def frames(self, host, sender):
        return [frame for frame in self._taps[host].frames(sender) if frame.interface == host.interface]

    def numbers(self, host, sender):
        return [frame.number for frame in self.frames(host, sender)]

    def expect(self, sender, tags, size=None):
        """Each packet came once to each host in `tags`, with that tag, and none to any other. Waits for the sender."""
        sender.wait()
        assert sender.sent
        with contextlib.suppress(ObstaError):
            wait_until(lambda: all(len(self.frames(host, sender)) >= sender.sent for host in tags), "packets", 3, 0.01)
        time.sleep(max(sender.times[-1] + (0.03 if tags else 0.2) - time.time(), 0))  # for what should not come
        for host in self._taps:
            arrived = self.frames(host, sender)
            wanted = Counter((number, tags[host]) for number in range(sender.sent * (host in tags)))
            got = Counter((frame.number, frame.vlan) for frame in arrived)
            assert got == wanted, f"{host} lacks {list(wanted - got)[:9]}, and has too many of {list(got - wanted)[:9]}"
            assert size is None or {frame.size for frame in arrived} <= {size}


class Capture(Recorder):
    """Every frame that arrives at a host, with its tag's VLAN."""

    def __init__(self, host, network):
        with host.namespace.entered():
            connection = packet_socket()
        connection.bind((host.interface, ETH_P_ALL))
        super().__init__(connection, 200)
        self._frames = []
        network.traffic.recorders.append(self)

    def _record(self, data, arrival, address, tag):
        self._frames.append((vlan_of(tag) if tag else UNTAGGED, data))

    def tags(self, chosen=bool):
        """The tags of the frames for which `chosen` is true."""
        self._catch_up()
        return {vlan for vlan, frame in self._frames[:] if chosen(frame)}
