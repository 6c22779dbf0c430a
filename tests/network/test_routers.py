"""Multicast routers and snooping switches beside Open vSwitch."""

import contextlib
import shutil
import threading
from pathlib import Path

import networkx as nx
import pytest
from os_ken.lib.packet import igmp, ipv4, packet

from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.support import (
    PROMPT_HOSTS,
    assert_exactly_once,
    burst,
    line,
    raw_socket,
    ring,
    wait_log,
    wait_takeover,
)

OUTSIDE, CHANNEL = "192.0.2.7", "239.5.5.5"


class StandIn:
    """A router that forwards one outside channel, for as long as the reports that os-ken's parser reads want it."""

    def __init__(self, host, version):
        self.host, self.version, self.sender, self.reports = host, version, None, []
        host.run("ip", "addr", "add", OUTSIDE, "dev", host.interface)
        host.run("ip", "route", "add", CHANNEL, "dev", host.interface, "src", OUTSIDE)
        self.socket = raw_socket(host, 0x0800)
        threading.Thread(target=self.listen, daemon=True).start()

    def query(self):
        self.socket.send(frames.query(self.host.address, self.version))

    def listen(self):
        with contextlib.suppress(OSError), self.socket:
            while frame := self.socket.recv(2000):
                if frame[23] == 2 and not frames.is_query(frame):
                    self.hear(packet.Packet(frame))

    def hear(self, parsed):
        message = parsed.get_protocol(igmp.igmp)
        if self.version == 3:
            changes = [(record.address, record.type_ != igmp.CHANGE_TO_INCLUDE_MODE) for record in message.records]
        else:
            changes = [
                (message.address, {igmp.IGMP_TYPE_REPORT_V2: True, igmp.IGMP_TYPE_LEAVE: False}[message.msgtype])
            ]
        for group, wanted in changes:
            self.reports.append((parsed.get_protocol(ipv4.ipv4).src, group, wanted))
            if group == CHANNEL and wanted != self.forwarding:
                if wanted:
                    self.sender = self.host.send(CHANNEL, rate=200)
                else:
                    self.sender.close()

    @property
    def forwarding(self):
        return bool(self.sender and self.sender.running)


@pytest.mark.parametrize("version", [2, 3])
def test_two_stand_in_routers(emulate, obsta, version):
    network, controller = emulate(ring(5), **PROMPT_HOSTS)
    routers, viewer, source = (
        [StandIn(network.host(s), version) for s in ("s1", "s2")],
        network.host("s3"),
        network.host("s4"),
    )
    for router in routers:
        router.query()
    wait_log(controller, "is a router port", 2)
    rows = obsta("show", "routers", "--api", controller.api.address)[1].splitlines()[1:]
    assert [row.split() for row in rows] == [
        [f"s{n}", "1", "yes", "no", "query", f"10.0.0.{n}", str(version), "0", "IGMP", "-"] for n in (1, 2)
    ]

    taps, receiver = [router.host.tap() for router in routers], viewer.join(CHANNEL)
    wait_until(lambda: all(router.forwarding and router.sender.sent > 250 for router in routers), "both to forward")
    assert routers[0].reports[0] == (viewer.address, CHANNEL, True)
    (chosen,) = [router for router in routers if receiver.arrivals(router.sender)]
    assert receiver.delivery(chosen.sender, stop=200).exactly_once
    assert [tap.frames(router.sender) for tap in taps for router in routers] == [[]] * 4
    chosen.reports.clear()
    chosen.query()
    wait_until(lambda: chosen.reports, "the answer", 10)
    receiver.leave()
    wait_until(lambda: not any(router.forwarding for router in routers), "both to stop", 10)

    sender = source.send(GROUP, count=50)
    sender.wait()
    wait_until(lambda: all(len(tap.frames(sender)) >= 50 for tap in taps), "the inside stream", 10)
    assert [sorted(frame.number for frame in tap.frames(sender)) for tap in taps] == [list(range(50))] * 2
    assert obsta("trace", GROUP, "s1:1", "--api", controller.api.address)[0] == 0


def test_a_pim_hello_makes_a_router_port_that_outlasts_a_restart(emulate):
    network, controller = emulate(line(3), **PROMPT_HOSTS)
    router, bystander, source = network.hosts.values()
    with raw_socket(router, 0x0800) as out, raw_socket(bystander, 0x0800) as into:
        out.send(hello := frames.pim_hello(router.address))
        while into.recv(2000)[: len(hello)] != hello:
            pass
    wait_log(controller, "s1 port 1 is a router port: 10.0.0.1 is there (pim)")
    tap, sender = router.tap(), source.send(GROUP, rate=200)
    controller.wait_tree(source, GROUP, [router])
    controller.kill()
    controller.start()
    wait_takeover(controller)
    assert [(each["switch"], each["learnt_by"]) for each in controller.api.get("routers")] == [(1, ["restart"])]
    sender.stop()
    wait_until(lambda: sorted(frame.number for frame in tap.frames(sender)) == list(range(sender.sent)), "all of it", 5)


@pytest.mark.parametrize("kind", ["openvswitch", "linux"])
def test_hosts_behind_a_snooping_switch(emulate, kind):
    network, controller = emulate(line(2), ["s1", "s2", "s2", "s2"], **PROMPT_HOSTS)
    far, *behind = network.hosts_as_given()
    network.run("ip", "link", "add", "downward", "up", "type", "veth", "peer", "name", "upward")
    network.run("ip", "link", "set", "upward", "up")
    if kind == "linux":
        network.run("ip", "link", "add", "snoop", "up", "type", "bridge", "mcast_snooping", 1)
    else:
        snooping = "mcast_snooping_enable=true other_config:mcast-snooping-disable-flood-unregistered=true"
        network.ovs.vsctl(*f"add-br snoop -- set bridge snoop datapath_type=netdev {snooping}".split())
    for interface in ("upward", *(host.switch_interface for host in behind)):
        network.ovs.vsctl("--if-exists", "del-port", interface)
        if kind == "linux":
            network.run("ip", "link", "set", interface, "master", "snoop")
        else:
            network.ovs.vsctl("add-port", "snoop", interface)
    network.ovs.vsctl("add-port", "s2", "downward")
    wait_until(lambda: len(controller.api.get("topology")["switches"][1]["host_ports"]) == 1, "the port", 10)
    wait_until(lambda: not controller.api.get("topology")["switches"][1]["held_ports"], "its test")
    behind[1].use_igmp(2)
    receivers = [host.join(f"239.1.1.{n}") for n, host in enumerate((*behind[:2], far), 1)]
    wait_until(lambda: len(controller.api.get("groups")) == 3, "the joins", 10)
    for n, (source, receiver) in enumerate(zip((far, far, behind[2]), receivers, strict=True), 1):
        burst(source, [receiver], f"239.1.1.{n}")
    assert controller.api.get("routers") == []


IGMPPROXY = """phyint outside upstream
    altnet 192.0.2.0/24
phyint {inside} downstream
"""
FRR = """ip pim rp 192.0.2.1 224.0.0.0/4
interface outside
 ip pim
 ip igmp
interface {inside}
 ip pim
 ip igmp
"""


def start_igmpproxy(router, folder):
    (folder / "conf").write_text(IGMPPROXY.format(inside=router.interface))
    router.spawn("igmpproxy", "-n", folder / "conf")


def start_pimd(router, folder):
    (folder / "zebra.conf").touch()
    (folder / "pimd.conf").write_text(FRR.format(inside=router.interface))
    script = """
        mount -t tmpfs none /var/run; mount -t tmpfs none /var/tmp
        mkdir -m 777 /var/run/frr; cp {0}/*.conf /var/run/frr; cd /var/run/frr
        /usr/lib/frr/zebra -f zebra.conf &
        until [ -S zserv.api ]; do sleep 1; done
        /usr/lib/frr/pimd -f pimd.conf
    """
    router.spawn("unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", script.format(folder))


@pytest.mark.skipif(not Path("/proc/net/ip_mr_vif").exists(), reason="this kernel has no multicast routing")
@pytest.mark.parametrize(("program", "start"), [("igmpproxy", start_igmpproxy), ("/usr/lib/frr/pimd", start_pimd)])
def test_a_real_router(emulate, program, start, tmp_path):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    network, controller = emulate(
        nx.path_graph(["s1", "s2"]), ["s1", "s1", "s2"], algorithm="spt", barrier_timeout=30, **PROMPT_HOSTS
    )
    router, outsider, insider = network.hosts_as_given()
    network.ovs.vsctl("del-port", outsider.switch_interface)
    network.run(
        "ip", "link", "set", outsider.switch_interface, "name", "outside", "netns", network.mininet[router.name].pid
    )
    outsider.run("ip", "addr", "del", f"{outsider.address}/8", "dev", outsider.interface)
    outsider.address = OUTSIDE
    for host, command in (
        (outsider, f"addr add {OUTSIDE}/24 dev {outsider.interface}"),
        (outsider, f"route replace default dev {outsider.interface}"),
        (router, "addr add 192.0.2.1/24 dev outside"),
        (router, "link set outside up"),
    ):
        host.run("ip", *command.split())
    router.namespace.sysctl("net.ipv4.ip_forward", 1)
    start(router, tmp_path)
    wait_until(lambda: controller.api.get("routers"), "the router", 200, 1)

    def forwarded(sender):
        """Whether the router's port gets any of the next 20 packets."""
        first = sender.sent
        wait_until(lambda: sender.sent > first + 25, "more packets")
        return any(f.number >= first and f.interface == router.switch_interface for f in tap.frames(sender))

    tap, channel = network.tap(), outsider.send(CHANNEL, rate=10, ttl=8)
    assert not forwarded(channel)
    receiver = insider.join(CHANNEL)
    receiver.wait_for(channel, 60)
    first = channel.sent
    assert forwarded(channel)
    assert receiver.delivery(channel, first, first + 15).exactly_once
    receiver.leave()
    wait_until(lambda: not forwarded(channel), "the router to stop", 30)
    if program == "igmpproxy":  # it forwards from its upstream side only
        return

    receiver, sender = outsider.join(GROUP), insider.send(GROUP, rate=10, ttl=8)
    receiver.wait_for(sender, 60)
    first = sender.sent
    wait_until(lambda: sender.sent > first + 20, "more packets")
    assert_exactly_once(sender, [receiver], first)
