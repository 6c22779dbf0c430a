"""The flood and unicast on Open vSwitch, with the hosts' own stacks and real programs."""

import random
import shutil
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest

from obsta_ryu.datasets import default_source
from obsta_ryu.emulation import video
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.traffic import Sender
from obsta_ryu.machine.processes import wait_until
from tests.network.support import (
    assert_exactly_once,
    burst,
    holders,
    line,
    ping,
    ring,
    set_up_tree,
    wait_log,
    wait_takeover,
)

MDNS = "224.0.0.251"


def flooded_once(source, others, group=MDNS):
    taps = [host.tap() for host in others]
    sender = source.send(group, count=50)
    sender.wait()
    wait_until(lambda: all(len(tap.frames(sender)) >= 50 for tap in taps), "the flood", 10)
    assert [sorted(frame.number for frame in tap.frames(sender)) for tap in taps] == [list(range(50))] * len(taps)


def settled(network, controller):
    controller.wait_ready()
    network.ovs.wait_cache()


def test_link_local_groups_on_a_network_with_loops(emulate):
    network, controller = emulate(nx.complete_graph(["s1", "s2", "s3", "s4"]), packet_in_rate=20)
    source, *others = network.hosts.values()
    for group in ("224.0.0.1", "224.0.0.18", MDNS):
        flooded_once(source, others, group)
    assert controller.api.get("statistics")["problems"] == {}
    network.set_link("s1", "s2", up=False)
    settled(network, controller)
    controller.kill()
    flooded_once(source, others)
    assert holders(network)[1] == []

    network.ovs.ofctl("add-flow", "s3", f"priority=2,ip,nw_dst={MDNS},actions=drop")
    network.ovs.wait_cache()
    tap, sender = others[1].tap(), source.send(MDNS, count=20)
    sender.wait()
    flooded_once(source, others, "224.0.0.5")
    assert tap.frames(sender) == []


@pytest.mark.parametrize("priority", [0, 32768])
def test_beside_a_normal_flow(emulate, priority):
    network, controller = emulate(line(3))
    source, bystander, member = network.hosts.values()
    for bridge in network.bridges.values():
        network.ovs.ofctl("add-flow", bridge, f"priority={priority},actions=NORMAL")
    network.ovs.wait_cache()
    flooded_once(source, [bystander, member])
    ping(source, member.address)
    tap = bystander.tap()
    assert tap.frames(burst(source, set_up_tree(controller, source, [member])[0])) == []


@pytest.mark.parametrize("unicast", [False, True])
def test_no_frame_loops_on_a_new_cable_or_when_a_dead_link_returns(emulate, unicast):
    network, controller = emulate(ring(4), unicast=unicast, probe_interval=0.3)
    source, *others = network.hosts.values()
    receivers, sender = [host.join(MDNS) for host in others], source.send(MDNS, rate=300)
    for one, other in (("s1", "s3"), ("s2", "s2")):
        network.run(*f"ip link add {one}-a up type veth peer name {other}-b".split())
        network.run("ip", "link", "set", f"{other}-b", "up")
        network.ovs.vsctl("add-port", one, f"{one}-a", "--", "add-port", other, f"{other}-b")
    wait_log(controller, "the link between s1 port 4 and s3 port 4 is up")
    settled(network, controller)
    receivers[0].wait_for(sender)
    assert all(receiver.delivery(sender, stop=sender.sent - 30).exactly_once for receiver in receivers)

    (cable,) = network.links_between("s1", "s2")
    for end in cable:
        network.run("tc", "qdisc", "replace", "dev", end.interface, "root", "pfifo", "limit", "0")
    wait_log(controller, "it does not return our probes")
    for receiver in receivers:
        receiver.wait_for(sender)
    wait_until(
        lambda: sum("CONTROLLER" in f.actions for f in network.flows("s1") if f.priority == 1) > unicast, "its tests"
    )
    controller.kill()  # so that nothing but the rules stands in the way of a loop
    start = sender.sent
    for end in cable:
        network.run("tc", "qdisc", "del", "dev", end.interface, "root")
    wait_until(lambda: sender.sent > start + 200, "more packets")
    assert_exactly_once(sender, receivers, start)
    assert [receiver.delivery(sender).duplicated for receiver in receivers] == [[]] * 3


def test_the_bridges_own_port(emulate, obsta):
    network, controller = emulate(ring(3), unicast=True)
    far = network.host("s2")
    for command in ("addr add 10.0.0.100/8 dev s1", "link set s1 up", "route add 224.0.0.0/4 dev s1"):
        network.run("ip", *command.split())
    wait_until(lambda: 0xFFFFFFFE in controller.api.get("topology")["switches"][0]["host_ports"], "the port")
    settled(network, controller)
    ping(far, "10.0.0.100")
    with network.entered():
        joined, sending = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
    with joined:
        joined.bind(("239.2.2.2", 5004))
        joined.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton("239.2.2.2") + bytes(4))
        joined.settimeout(10)
        far.send("239.2.2.2", rate=20)
        assert joined.recv(4) == b"obst"
        wait_log(controller, "+s1:LOCAL")
        assert obsta("trace", "239.2.2.2", "s1:LOCAL", "--api", controller.api.address)[1].split()[-1] == "LOCAL"
    receiver = far.join(GROUP)
    wait_until(lambda: controller.api.get("groups", group=GROUP), "the join")
    sending.connect((GROUP, 5004))
    sender = Sender(sending, 200, [b""] * 50)
    sender.wait()
    assert_exactly_once(sender, [receiver])
    assert "source on port LOCAL" in obsta("show", "tree", GROUP, "--api", controller.api.address)[1]


@pytest.fixture
def five(emulate):
    return emulate(ring(5), unicast=True)


def mac_of(host):
    return host.run("ip", "-brief", "link", "show", host.interface).split()[2]


def test_hosts_talk_through_a_drain_and_without_the_controller_and_through_its_restart(five, obsta):
    network, controller = five
    one, other = network.host("s1"), network.host("s3")

    def path():
        status, output, _ = obsta("trace", one.address, other.address, "--api", controller.api.address)
        return [line.split()[0] for line in output.splitlines()[2:]] if status == 0 else None

    ping(one, other.address)
    assert path() == ["s1", "s2", "s3"]
    shown = obsta("show", "hosts", "--api", controller.api.address)[1].splitlines()
    assert [line.split()[:4] for line in shown[1:]] == [[mac_of(h), h.address, h.node, "1"] for h in (one, other)]
    pings = one.spawn(
        "ping", "-n", "-i", 0.005, "-w", 60, other.address, stdout=(log := network.folder / "ping").open("w")
    )
    controller.api.request("PUT", "switches", {"switch": "s2", "drained": True})
    wait_until(lambda: path() == ["s1", "s5", "s4", "s3"], "the drain")
    controller.wait_ready()
    controller.kill()
    other.run("ip", "neigh", "flush", "all")
    ping(other, one.address)
    controller.start()
    wait_takeover(controller)
    wait_until(lambda: path() == ["s1", "s2", "s3"], "the shortest path")
    pings.send_signal(2)
    pings.wait()
    answered = [
        int(line.split("icmp_seq=")[1].split()[0]) for line in log.read_text().splitlines() if "icmp_seq" in line
    ]
    assert len(answered) > 200
    assert sorted(answered) == list(range(1, len(answered) + 1))
    assert holders(network)[1] == []


def test_a_host_moves_but_a_live_ones_address_cannot_be_taken(five, obsta):
    network, controller = five
    one, victim, thief = network.host("s1"), network.host("s3"), network.host("s4")
    ping(one, victim.address)
    thief.run("ip", "link", "set", thief.interface, "address", mac_of(victim))
    thief.spawn("ping", "-i", 0.2, "-c", 300, one.address, stdout=subprocess.DEVNULL)
    wait_until(lambda: controller.api.get("statistics")["problems"].get("address-in-use", 0) >= 5, "its tries", 30)
    assert "is forgotten" not in controller.log()
    ping(one, victim.address)
    assert "refused: frames from" in obsta("trace", "s4:1", one.address, "--api", controller.api.address)[1]
    victim.run("ip", "addr", "flush", victim.interface)  # it has gone, though its port is up
    wait_log(controller, "it has gone from its port")
    ping(one, thief.address)


def test_ipv6_and_ageing(emulate):
    network, controller = emulate(ring(4), unicast=True, host_timeout=4)
    one, other, mute, _ = network.hosts.values()
    for number, host in enumerate((one, other), 1):
        host.run("ip", "addr", "flush", host.interface)
        for name, value in (("accept_dad", 0), ("router_solicitations", 0), ("disable_ipv6", 0)):
            host.namespace.sysctl(f"net.ipv6.conf.{host.interface}.{name}", value)
        host.run("ip", "addr", "add", f"fd00::{number}/64", "dev", host.interface)
    ping(one, "fd00::2")
    for _ in range(2):  # long enough for the others to age out too, if they did not answer
        before = controller.log().count("it is silent")
        mute.run("ip", "addr", "replace", f"{mute.address}/8", "dev", mute.interface)
        mute.spawn("ping", "-c", 1, "-W", 0.1, "10.9.9.9", stdout=subprocess.DEVNULL).wait()
        mute.run("ip", "addr", "flush", mute.interface)
        wait_log(controller, "it is silent", before + 1)
    assert [host["mac"] for host in controller.api.get("hosts")] == [mac_of(one), mac_of(other)]
    assert controller.log().count("is forgotten") == 2


def test_rtsp(five):
    network, _ = five
    camera, viewer, clip, copy = (
        network.host("s1"),
        network.host("s3"),
        network.folder / "a.ts",
        network.folder / "b.ts",
    )
    video.make_clip(clip, 2)
    url = f"rtsp://{viewer.address}:8554/live"
    server = viewer.spawn(*video.FFMPEG, "-rtsp_flags", "listen", "-i", url, "-c", "copy", copy)
    wait_until(lambda: ":8554" in viewer.run("ss", "-Hltn"), "the server")
    camera.run(*video.FFMPEG, "-re", "-i", clip, "-c", "copy", "-f", "rtsp", "-rtsp_transport", "tcp", url)
    server.wait(30)
    assert video.judge(video.decode_source(clip), video.decode(copy)).whole


@pytest.mark.skipif(not shutil.which("avahi-daemon"), reason="avahi-daemon is not installed")
@pytest.mark.parametrize("unicast", [False, True])
def test_two_avahi_daemons_find_each_other(emulate, unicast, tmp_path):
    network, _ = emulate(ring(5), unicast=unicast)
    hosts = network.host("s1"), network.host("s3")
    for host in hosts:
        (folder := tmp_path / host.name).mkdir()
        (folder / "conf").write_text(f"[server]\nhost-name={host}\nuse-ipv6=no\nenable-dbus=no\n")
        script = f"mount --bind {folder} /run && exec avahi-daemon -f {folder}/conf --no-drop-root --no-chroot"
        host.spawn("unshare", "--mount", "sh", "-c", script)

    def resolve(asking, name):
        with socket.socket(socket.AF_UNIX) as connection:
            if connection.connect_ex(str(tmp_path / asking.name / "avahi-daemon" / "socket")):
                return ""
            connection.sendall(f"RESOLVE-HOSTNAME-IPV4 {name}.local\n".encode())
            return connection.recv(200).decode()

    for one, other in (hosts, hosts[::-1]):
        wait_until(lambda one=one, other=other: resolve(one, other).endswith(f" {other.address}\n"), "the name", 30)


@pytest.mark.parametrize(("name", "count"), [("UsSignal", 61), ("TataNld", 20)])
def test_pingall_beside_a_video_and_after_a_failure(emulate, zoo, name, count):
    graph = zoo(name)
    origin = default_source(graph)
    nodes = random.Random(1).sample(sorted(nx.node_connected_component(graph, origin) - {origin}), count - 1)
    network, controller = emulate(graph, [origin, *nodes], unicast=True, slot=3600)
    source, viewers, clip = network.host(origin), [network.host(node) for node in nodes[:3]], network.folder / "clip.ts"
    _, tree = set_up_tree(controller, source, viewers)
    video.make_clip(clip, 4, bits_per_second=500_000)
    original, losses = video.decode_source(clip), []

    def spare(link):
        """It carries the flood, but not the video, and there is a way around it."""
        ends = network.nodes[link["a"]], network.nodes[link["b"]]
        on_tree = [link["a"], link["b"]] in map(sorted, tree["edges"])
        return link["flood"] and not on_tree and len(network.links_between(*ends)) == 1 and ends not in bridges

    def unicast_packets(link):
        flows = network.flows(network.nodes[link["a"]])
        return sum(f.packets for f in flows if f.priority == 50020 and f.actions == f"output:{link['a_port']}")

    def ping_all():
        """As Mininet's `pingall`, which takes minutes here because it sends one at a time."""

        def lost(host):
            others = " ".join(other.address for other in network.hosts.values() if other is not host)
            output = host.run("sh", "-c", f"for address in {others}; do ping -n -c1 -W5 $address; done; true")
            return count - 1 - output.count(" 1 received, 0% packet loss")

        with ThreadPoolExecutor(10) as pool:
            losses.append(sum(pool.map(lost, network.hosts.values())))

    def ping_fail_and_ping():
        ping_all()
        link = max(filter(spare, controller.api.get("topology")["links"]), key=unicast_packets)
        assert unicast_packets(link) > 0
        network.set_link(network.nodes[link["a"]], network.nodes[link["b"]], up=False)
        settled(network, controller)
        for host in network.hosts.values():
            host.run("ip", "neigh", "flush", "all")
        ping_all()

    bridges = {ends for bridge in nx.bridges(nx.Graph(graph)) for ends in (bridge, bridge[::-1])}
    pinging = threading.Thread(target=ping_fail_and_ping, daemon=True)
    pinging.start()
    while pinging.is_alive():
        receivers = [host.join(GROUP, record=network.folder / f"{host}.ts") for host in viewers]
        video.stream(source, clip, GROUP).communicate()
        receivers[0].wait_quiet(0.3)
        for host, receiver in zip(viewers, receivers, strict=True):
            receiver.leave()
            assert video.judge(original, video.decode(network.folder / f"{host}.ts")).whole
    assert losses == [0, 0]
    assert [line for line in controller.log().splitlines() if "WARNING" in line and "a port is down" not in line] == []
    assert len(controller.api.get("hosts")) == count
