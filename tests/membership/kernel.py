"""Capture the IGMP and MLD that Linux sends, into kernel.json.

    sudo .venv/bin/python -m tests.membership.kernel

A host joins and leaves groups, and a bridge is its querier. Each has a network namespace of its own. Every step below
has what is asked of the kernel, and beside it the messages that RFC 3376 and RFC 3810 then require. Comments say where
Linux sends more. The capture decodes nothing, so the file holds whatever the kernel sent.
"""

import contextlib
import json
import socket
import struct
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.membership.packets import Query, Record, RecordType

FILE = Path(__file__).with_suffix(".json")

STEP_TIME = 3.0  # seconds in which all the messages of a step are sent
RESPONSE_TIME, LAST_MEMBER_TIME, QUERY_INTERVAL = 1.5, 0.3, 90  # the querier's settings, in seconds
ROBUSTNESS = 2  # which Linux's bridge always announces
HOST_MAC, BRIDGE_MAC = "02:00:00:00:00:02", "02:00:00:00:00:01"
ETH_P_ALL = 3
# The socket options of RFC 3678, as Linux numbers them.
JOIN, BLOCK, UNBLOCK, LEAVE, JOIN_SOURCE, LEAVE_SOURCE = range(42, 48)


class Addresses(NamedTuple):
    querier: str
    host: str
    group: str
    source_specific: str
    sources: tuple[str, str]
    always_joined: tuple[str, ...] = ()


V4 = Addresses("192.0.2.1", "192.0.2.2", "239.129.2.3", "232.4.5.6", ("198.51.100.7", "203.0.113.8"))
V6 = Addresses("fe80::1", "fe80::2", "ff15::1:203", "ff35::8000:6", ("2001:db8::7", "2001:db8::8"), ("ff02::1:ff00:2",))


class Protocol(NamedTuple):
    addresses: Addresses
    version: int  # as the kernel's settings name it

    @property
    def is_mld(self):
        return self.addresses is V6

    @property
    def igmp_version(self):
        """The version of IGMP that it corresponds to."""
        return self.version + self.is_mld


PROTOCOLS = {
    "IGMPv1": Protocol(V4, 1),
    "IGMPv2": Protocol(V4, 2),
    "IGMPv3": Protocol(V4, 3),
    "MLDv1": Protocol(V6, 1),
    "MLDv2": Protocol(V6, 2),
}


class Step(NamedTuple):
    name: str
    request: tuple | None  # a socket option with its group and source, or None to start the querier
    records: list[Record]  # that the host must report
    queries: tuple[Query, ...] = ()


def steps(protocol):
    querier, _, group, specific, (one, other), always_joined = protocol.addresses
    version = protocol.igmp_version

    def query(group, seconds, *sources):
        if version == 3:
            return Query(querier, 3, group, seconds, sources, False, ROBUSTNESS, QUERY_INTERVAL)
        return Query(querier, version, group, seconds)

    joined = [Record(RecordType.IS_EX, each) for each in (group, *always_joined)]
    general = query(None, RESPONSE_TIME if version > 1 else 10)  # a query of version 1 has no time, and means 10 s
    left, last_member = Record(RecordType.TO_IN, group), query(group, LAST_MEMBER_TIME)
    if version < 3:
        # After an older leave, Linux's bridge also brings its next general query forward, and the host answers that.
        leave = Step("leave", (LEAVE, group), [left, *joined[1:]], (last_member, general))
        return [
            Step("join", (JOIN, group), joined[:1]),
            Step("general query", None, joined, (general,)),
            *[leave] * (version == 2),
        ]
    return [
        Step("join", (JOIN, group), [Record(RecordType.TO_EX, group)]),
        Step("block a source", (BLOCK, group, one), [Record(RecordType.BLOCK, group, (one,))]),
        Step("unblock it", (UNBLOCK, group, one), [Record(RecordType.ALLOW, group, (one,))]),
        Step("join a source", (JOIN_SOURCE, specific, one), [Record(RecordType.ALLOW, specific, (one,))]),
        Step("join another", (JOIN_SOURCE, specific, other), [Record(RecordType.ALLOW, specific, (other,))]),
        Step("general query", None, [*joined, Record(RecordType.IS_IN, specific, (one, other))], (general,)),
        Step(
            "leave a source",
            (LEAVE_SOURCE, specific, one),
            [Record(RecordType.BLOCK, specific, (one,))],
            (query(specific, LAST_MEMBER_TIME, one),),
        ),
        # Linux's bridge sets the S flag when it repeats this query.
        Step("leave", (LEAVE, group), [left], (last_member, last_member._replace(suppress=True))),
    ]


def ip(namespace, command, *pass_fds):
    with namespace.entered():
        subprocess.run(["ip", *command.split()], check=True, pass_fds=pass_fds)


def connect(protocol, host, bridge):
    """Join the host's eth0 to the bridge br0, whose querier is still off."""
    for namespace in host, bridge:
        namespace.sysctl("net.ipv6.conf.default.addr_gen_mode", 1)  # no address but the one that is given below
        namespace.sysctl("net.ipv6.conf.default.accept_dad", 0)
    with bridge.entered(), open("/proc/thread-self/ns/net") as far:
        peer = f"peer name port netns /proc/self/fd/{far.fileno()}"
        ip(host, f"link add eth0 address {HOST_MAC} type veth {peer}", far.fileno())
    kind, family, prefix = ("mld", "ipv6", 64) if protocol.is_mld else ("igmp", "ipv4", 24)
    host.sysctl(f"net.{family}.conf.eth0.force_{kind}_version", protocol.version)
    host.sysctl(f"net.{family}.conf.eth0.{'mldv1' if protocol.is_mld else 'igmpv2'}_unsolicited_report_interval", 500)
    # The bridge has no IGMPv1, but a query of version 2 with no time is one of version 1 (RFC 2236, section 4).
    version, response_time = (2, 0) if protocol.igmp_version == 1 else (protocol.version, RESPONSE_TIME)
    times = {
        "query_response_interval": response_time,
        "last_member_interval": LAST_MEMBER_TIME,
        "query_interval": QUERY_INTERVAL,
        "startup_query_interval": QUERY_INTERVAL,
    }
    options = " ".join(f"mcast_{name} {round(100 * seconds)}" for name, seconds in times.items())
    options += f" mcast_{kind}_version {version} mcast_query_use_ifaddr 1"
    ip(bridge, f"link add br0 up address {BRIDGE_MAC} type bridge {options}")
    ip(bridge, "link set port up master br0")
    ip(bridge, f"address add {protocol.addresses.querier}/{prefix} dev br0")
    ip(host, "link set eth0 up")
    ip(host, f"address add {protocol.addresses.host}/{prefix} dev eth0")


def ask(member, interface, option, *addresses):
    """Set a socket option that takes a `group_req` or a `group_source_req`."""
    level, offset = (socket.IPPROTO_IPV6, 8) if member.family == socket.AF_INET6 else (socket.IPPROTO_IP, 4)
    head = struct.pack("H", member.family).ljust(offset, b"\0")
    storages = [(head + socket.inet_pton(member.family, each)).ljust(128, b"\0") for each in addresses]
    member.setsockopt(level, option, struct.pack("I0L", interface) + b"".join(storages))


def is_wanted(protocol, frame):
    """Whether it is the host's IGMP or MLD, or a query. The bridge reports groups of its own too."""
    if protocol.is_mld:  # MLD alone has a hop-by-hop header
        is_membership, is_query = frame[12:14] == b"\x86\xdd" and frame[20] == 0, frame[62:63] == b"\x82"
    else:
        is_membership, is_query = frame[12:14] == b"\x08\0" and frame[23] == 2, frame[38:39] == b"\x11"
    return is_membership and (is_query or frame[6:12].hex(":") == HOST_MAC)


def listen(wire, seconds):
    """The frames that cross the wire in this time, without repetitions."""
    time.sleep(seconds)
    frames = []
    with contextlib.suppress(BlockingIOError):
        while True:
            frames.append(wire.recv(2000, socket.MSG_DONTWAIT))
    return list(dict.fromkeys(frames))


def capture(protocol):
    """The frames of each step, in hexadecimal."""
    with contextlib.ExitStack() as stack:
        host, bridge = (stack.enter_context(contextlib.closing(NetworkNamespace())) for _ in range(2))
        connect(protocol, host, bridge)
        time.sleep(STEP_TIME)  # for the reports of an interface that has come up
        with host.entered():
            family = socket.AF_INET6 if protocol.is_mld else socket.AF_INET
            member = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            wire = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
            wire.bind(("eth0", ETH_P_ALL))
            interface = socket.if_nametoindex("eth0")
        captured = {}
        for step in steps(protocol):
            if step.request:
                ask(member, interface, *step.request)
            else:
                ip(bridge, "link set br0 type bridge mcast_querier 1")
            frames = listen(wire, STEP_TIME + max((query.response_time for query in step.queries), default=0))
            captured[step.name] = [frame.hex() for frame in frames if is_wanted(protocol, frame)]
        return captured


if __name__ == "__main__":
    FILE.write_text(json.dumps({name: capture(protocol) for name, protocol in PROTOCOLS.items()}, indent=1) + "\n")
