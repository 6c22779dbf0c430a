"""Failures on Open vSwitch. A ring of six carries a stream from s1 through s2 to s3."""

import networkx as nx
import pytest

from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.forwarding.addresses import COOKIE
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network import support
from tests.network.support import (
    PROMPT_HOSTS,
    assert_exactly_once,
    burst,
    controlling,
    disconnect,
    line,
    links_taken,
    raw_socket,
    ring,
    set_up_tree,
    take_address,
    wait_log,
)

SHORT, LONG = {(1, 2), (2, 3)}, {(1, 6), (6, 5), (5, 4), (4, 3)}


class Ring:
    def __init__(self, network, controller):
        self.network, self.controller = network, controller
        self.source, self.member = network.host("s1"), network.host("s3")
        (self.receiver,), _ = set_up_tree(controller, self.source, [self.member])

    def expect(self, links):
        def edges():
            return set(map(tuple, self.controller.wait_tree(self.source, GROUP, [self.member])["edges"]))

        wait_until(lambda: edges() == links, f"the tree {links}", 30)
        self.flowing()
        assert links_taken(self.network, self.source, [self.receiver]) == links

    def flowing(self):
        sender = self.source.send(GROUP, rate=100)
        self.receiver.wait_for(sender)
        assert_exactly_once(sender, [self.receiver], start=self.receiver.arrivals(sender)[0][0])

    def control(self, switch, connected):
        if connected:
            self.network.set_control(switch, connected=True)
            self.controller.wait_ready()
        else:
            disconnect(self.controller, switch)


SETTINGS = {"algorithm": "spt", "probe_interval": 0.3, **PROMPT_HOSTS}


@pytest.fixture(scope="module")
def shared_ring(ovs):
    with EmulatedNetwork(ring(6)) as network, controlling(network, **SETTINGS) as controller:
        yield network, controller


@pytest.fixture
def six(shared_ring):
    """For tests that leave the network as they found it."""
    network, controller = shared_ring
    controller.wait_ready()
    controller.log_file.write_text("")
    yield Ring(network, controller)
    network.traffic.clear()
    print(controller.log()[-6000:])
    assert "Traceback" not in controller.log()


@pytest.fixture
def own_six(emulate):
    return Ring(*emulate(ring(6), **SETTINGS))


def test_link_goes_and_returns_and_the_network_splits_and_heals(six):
    six.network.set_link("s2", "s3", up=False)
    six.expect(LONG)
    six.network.set_link("s4", "s5", up=False)
    assert six.controller.wait_tree(six.source, GROUP, [])["waiting"] == [{"switch": 3, "port": 1}]
    six.network.set_link("s2", "s3", up=True)
    six.expect(SHORT)
    six.network.set_link("s4", "s5", up=True)


def test_host_port_goes_and_returns(six):
    six.network.run("ip", "link", "set", six.member.switch_interface, "down")
    six.controller.wait_tree(six.source, GROUP, [])
    six.network.run("ip", "link", "set", six.member.switch_interface, "up")
    six.expect(SHORT)


def test_link_dies_silently(six):
    interface = six.network.links_between("s1", "s2")[0].a.interface
    six.network.run("tc", "qdisc", "replace", "dev", interface, "root", "pfifo", "limit", "0")
    six.expect(LONG)
    assert "does not return our probes" in six.controller.log()
    six.network.run("tc", "qdisc", "del", "dev", interface, "root")
    six.expect(SHORT)


def test_switch_goes_and_returns(six):
    six.network.ovs.vsctl("del-br", "s2")
    six.expect(LONG)
    bridge = f"add-br s2 -- set bridge s2 datapath_type=netdev fail_mode=secure other-config:datapath-id={2:016}"
    ports = [f"-- add-port s2 s2-eth{n} -- set interface s2-eth{n} ofport_request={n}" for n in (1, 2, 3)]
    six.network.ovs.vsctl(*" ".join([bridge, *ports]).split())
    six.control("s2", connected=True)
    six.expect(SHORT)


def test_lost_control_connection_loses_no_packet(six):
    sender = six.source.send(GROUP)
    for switch in ("s2", "s3"):
        six.control(switch, connected=False)
    late = six.network.host("s6").join(GROUP)
    late.wait_for(sender)
    wait_until(lambda count=sender.sent + 1500: sender.sent > count, "ten rounds of probes")
    six.network.set_control("s2", connected=True)
    six.control("s3", connected=True)
    assert_exactly_once(sender, [six.receiver])
    assert "is down" not in six.controller.log()


def test_empty_and_stale_tables(six):
    ofctl = six.network.ovs.ofctl

    def table(switch):
        return support.table(six.network, switch)

    def spoil():
        ofctl("add-flow", "s1", f"cookie={COOKIE},priority=65000,ip,nw_dst={GROUP},actions=drop")
        ofctl("mod-group", "s1", f"group_id={before[1][0].id},type=all,bucket=output:3")
        ofctl("add-group", "s1", f"group_id={before[1][0].id + 9},type=all")

    def empty():
        ofctl("del-flows", "s1")
        ofctl("del-groups", "s1")

    wait_until(lambda: support.holders(six.network) == ([1, 3], [1]), "the rules of earlier trees to go")
    before = table("s1")
    for damage in (spoil, empty):
        six.control("s1", connected=False)
        damage()
        assert table("s1") != before
        six.control("s1", connected=True)
        assert table("s1") == before
        six.expect(SHORT)
    before = table("s2")
    ofctl("del-flows", "s2")  # under a live connection
    wait_until(lambda: table("s2") == before, "the rules to return")
    six.expect(SHORT)


def test_source_moves(own_six):
    six = own_six
    moved = six.network.host("s4")
    take_address(moved, six.source.address)
    six.source = moved
    original, rival = six.network.host("s1").send(GROUP, rate=200, count=600), moved.send(GROUP, rate=100)
    original.wait()
    assert_exactly_once(original, [six.receiver])
    assert "also comes from s4 port 1" in six.controller.log()
    six.expect({(4, 3)})
    rival.stop()
    assert six.receiver.arrivals(rival)[0][1] > original.times[-1] + 1.9


def test_full_flow_table(own_six):
    six = own_six
    six.network.limit_table("s2", free=0)
    sender = six.source.send(GROUP)
    receiver = six.source.join("239.2.2.2")
    backward = six.member.send("239.2.2.2", rate=100)
    wait_log(six.controller, "switch s2 refused a flow")
    wait_log(six.controller, "receivers 1, links 4")
    backward.stop()
    assert links_taken(six.network, six.member, [receiver], "239.2.2.2") == {(b, a) for a, b in LONG}
    assert_exactly_once(sender, [six.receiver])


def test_parallel_links(emulate):
    graph = nx.MultiGraph([("s1", "s2"), ("s1", "s2"), ("s2", "s3")])
    three = Ring(*emulate(graph))
    for index in (0, 1):
        three.network.set_link("s1", "s2", up=False, index=index)
        wait_log(three.controller, "is down", index + 1)
        three.expect(SHORT)
        three.network.set_link("s1", "s2", up=True, index=index)
        three.controller.wait_ready()


def test_hosts_can_neither_inject_nor_forge_nor_flood(own_six):
    six = own_six
    network, attacker, accomplice = six.network, six.network.host("s2"), six.network.host("s5")
    with raw_socket(attacker, 0x88CC) as one, raw_socket(accomplice, 0x88CC) as other:
        probes = one.recv(2000), other.recv(2000)
        for _ in range(3):
            one.send(probes[1])
            other.send(probes[0])
        one.send(probes[1][:-4] + b"00\0\0")
        wait_log(six.controller, "a link probe that is not ours")
        assert len(six.controller.api.get("topology")["links"]) == 6

        tap = network.tap()
        sender = burst(six.source, [six.receiver])
        tunnelled = next(frame for frame in tap.frames(sender) if frame.eth_dst.startswith("0e:b5:7a"))
        addresses = bytes.fromhex((tunnelled.eth_dst + tunnelled.eth_src).replace(":", ""))
        for _ in range(5):
            one.send(addresses + frames.data(six.source.address, GROUP, 0)[12:])
        wait_until(lambda: [f.packets for f in network.flows("s2") if f.priority == 60080] == [5], "the drops", 20)

        malformed = frames.report(attacker.address, frames.TO_EXCLUDE, [GROUP])[:-1] + b"\xff"

        def flood():
            for _ in range(100):
                one.send(malformed)
            return "packet_in_rate" in six.controller.log()

        wait_until(flood, "the flood to be noticed", 30, 0.01)
    joined = accomplice.join(GROUP)
    six.controller.wait_tree(six.source, GROUP, [six.member, accomplice])
    burst(six.source, [six.receiver, joined])
    assert six.controller.log().count("checksum is wrong") <= 4


def test_tls(ovs, keys):
    with EmulatedNetwork(line(2)) as network:
        controller = ControllerProcess(network)
        with controller.config_file.open("a") as file:
            file.write(f"[DEFAULT]\nctl_privkey = {keys}/controller.key\nctl_cert = {keys}/controller.pem\n")
            file.write(f"ca_certs = {keys}/switch.pem\nofp_ssl_listen_port = 6653\n")

        def identify_as(name):
            network.ovs.vsctl("set-ssl", *(keys / each for each in (f"{name}.key", f"{name}.pem", "controller.pem")))
            for switch in ("s1", "s2"):
                network.ovs.vsctl("set-controller", switch, "ssl:127.0.0.1:6653")

        identify_as("stranger")
        controller.start()
        wait_log(controller, "CERTIFICATE_VERIFY_FAILED")
        assert controller.api.get("topology")["switches"] == []
        identify_as("switch")
        network.reconnect()
        controller.wait_ready()
        receivers, _ = set_up_tree(controller, network.host("s1"), [network.host("s2")])
        burst(network.host("s1"), receivers)
