"""Open vSwitch as users set it up, and as they get it wrong."""

import re
import sys
import time

import networkx as nx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from obsta_ryu.control.network.discovery import SETTLING_TIME
from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine import processes, sockets
from obsta_ryu.machine.processes import wait_until
from tests.network.support import (
    assert_exactly_once,
    burst,
    controlling,
    fixed_flows,
    line,
    links_taken,
    set_up_tree,
    table,
    wait_log,
    wait_takeover,
)

# s1 - s2 - s3, which branches to s4 and s5
FORK = nx.Graph([("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s3", "s5")])
FORK.nodes["s3"]["label"] = "Hub"


@pytest.fixture(scope="module")
def fork(ovs):
    """No routine audit comes to the help of these tests."""
    with EmulatedNetwork(FORK) as network, controlling(network, audit_interval=3600) as controller:
        receivers, _ = set_up_tree(controller, network.host("s1"), [network.host("s4"), network.host("s5")])
        yield network, controller, receivers


def test_what_the_commands_print_is_what_the_switches_hold(fork, obsta):
    network, controller, receivers = fork

    def run(*words):
        return obsta(*words, "--api", controller.api.address)[1]

    def held():
        return {node: (len(network.flows(node)), len(network.groups(node))) for node in FORK}

    def shown():
        rows = re.findall(r"(?m)^(s\d)(?: \(Hub\))? +\d +ready +(\d+) +(\d+) ", run("show", "switches"))
        return {name: (int(flows), int(groups)) for name, flows, groups in rows}

    wait_until(
        lambda: sum(flows for flows, _ in held().values()) == fixed_flows(5, 4, 5) + 4 + 1, "replaced rules to go", 10
    )
    assert shown() == held()
    flows, groups = map(sum, zip(*held().values(), strict=True))
    links = len(links_taken(network, network.host("s1"), receivers))
    assert (groups, links) == (2, 4)
    *row, _, waiting = run("show", "groups").splitlines()[1].split()
    assert (row, waiting) == ([GROUP, "10.0.0.1", "2", str(links), str(groups), "4.20"], "0")
    assert f"receivers 2, waiting 0, links {links}, branch nodes {groups}," in run("show", "tree")
    assert f"receivers 2, links {links}, branch nodes {groups}," in controller.log()
    for words in (("show", "tree"), ("show", "links"), ("show", "switches"), ("trace", GROUP, "s4:1")):
        assert "s3 (Hub)" in run(*words)
    with sockets.connect(controller.api.address, 10) as connection:
        connection.sendall(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")
        text = connection.makefile().read().partition("\n\n")[2]
    values = {(s.name, *s.labels.values()): s.value for f in text_string_to_metric_families(text) for s in f.samples}
    assert (values["obsta_rules", "flow"], values["obsta_rules", "group"]) == (flows, groups)
    assert (values["obsta_switches", "ready"], values["obsta_links", "up"], values["obsta_trees",]) == (5, 4, 1)


@pytest.mark.parametrize(
    ("switch", "damage"),
    [("s1", "del-groups"), ("s3", "del-groups"), ("s2", "del-flows table=1"), ("s4", f"del-flows ip,nw_dst={GROUP}")],
)
def test_removed_rules_are_put_back(fork, switch, damage):
    network, controller, receivers = fork
    (command, *which), before = damage.split(), table(network, switch)
    network.ovs.ofctl(command, switch, *which)
    wait_log(controller, f"has altered our rules on switch {switch}")
    wait_until(lambda: table(network, switch) == before, "the rules to return", 10)
    sender = network.host("s1").send(GROUP, rate=100)
    for receiver in receivers:
        receiver.wait_for(sender)
    sender.stop()
    burst(network.host("s1"), receivers)


def test_a_viewer_gets_the_stream_again_without_being_asked(fork):
    network, controller, (viewer, _) = fork
    source, host = network.host("s1"), network.host("s4")
    network.ovs.ofctl("add-flow", "s4", "priority=65000,ip,nw_proto=2,actions=drop")  # so that no report restores it
    network.run("ip", "link", "set", host.switch_interface, "down")
    controller.wait_tree(source, GROUP, [network.host("s5")])
    sender = source.send(GROUP, rate=100)
    network.run("ip", "link", "set", host.switch_interface, "up")
    viewer.wait_for(sender, timeout=10)
    sender.stop()
    network.ovs.ofctl("--strict", "del-flows", "s4", "priority=65000,ip,nw_proto=2")


def test_a_changed_group_is_found_by_the_audit_and_nothing_else_is(emulate):
    network, controller = emulate(line(3), audit_interval=0.3, probe_interval=0.3)
    receivers, _ = set_up_tree(controller, network.host("s1"), [network.host("s3")])
    before = table(network, "s1")
    network.ovs.ofctl("mod-group", "s1", f"group_id={before[1][0].id},type=all")
    wait_log(controller, "has altered our rules on switch s1 (1 changed)")
    wait_until(lambda: controller.api.get("statistics")["messages"]["read"] > 30, "more audits", 30)
    assert table(network, "s1") == before
    assert controller.api.get("statistics")["problems"] == {"rules-removed": 1}
    burst(network.host("s1"), receivers)

    second = [sys.executable, "-m", "obsta_ryu", "controller", "--listen-port=6654", "--api=off", "--algorithm=spt"]
    with network.entered(), (log := network.folder / "second.log").open("w") as output:
        network.cleanup.callback(processes.end, processes.spawn(second, stderr=output))
    wait_until(lambda: "listening" in log.read_text(), "the second controller")
    for bridge in network.bridges.values():
        network.ovs.vsctl("set-controller", bridge, "tcp:127.0.0.1:6653", "tcp:127.0.0.1:6654")
    wait_log(controller, "a second obsta controller seems to be connected")
    wait_until(lambda: "a second obsta controller seems" in log.read_text(), "the second to say so too", 30)


def test_two_bridges_with_one_datapath_id(emulate):
    network, controller = emulate(line(2))
    receivers, _ = set_up_tree(controller, network.host("s1"), [network.host("s2")])
    bridge = f"add-br spine1 -- set bridge spine1 datapath_type=netdev other-config:datapath-id={1:016}"
    port = "add-port spine1 spine1-eth1 -- set interface spine1-eth1 type=internal"
    network.ovs.vsctl(*f"{bridge} -- {port} -- set-controller spine1 tcp:127.0.0.1:6653".split())
    wait_log(controller, "two switches have the datapath id 0x1. The one called s1 at 127.0.0.1")
    assert "the one called spine1 at" in controller.log()
    burst(network.host("s1"), receivers)
    assert controller.log().count("switch s1 is ready") == 1


def test_switches_that_wait_for_the_controller_to_call(ovs):
    with EmulatedNetwork(line(2)) as network:
        for number in (1, 2):
            network.ovs.vsctl("set-controller", f"s{number}", f"ptcp:700{number}:127.0.0.1")
        controller = ControllerProcess(network)
        with controller.config_file.open("a") as file:
            file.write("[DEFAULT]\nofp_switch_address_list = 127.0.0.1:7001,127.0.0.1:7002\n")
        controller.start()
        controller.wait_ready()
        burst(network.host("s1"), set_up_tree(controller, network.host("s1"), [network.host("s2")])[0])


def test_a_linux_bridge_is_a_cable_until_a_host_is_heard_on_it(emulate):
    graph = nx.empty_graph(["s1", "s2"])
    network, controller = emulate(graph, ["s1", "s2", "s2"], probe_interval=0.3)
    source, member, other = network.hosts_as_given()
    network.run("ip", "link", "add", "wire", "up", "type", "bridge")
    for switch in graph:
        network.run(*f"ip link add {switch}-wire up type veth peer name wire-{switch}".split())
        network.run(*f"ip link set wire-{switch} up master wire".split())
        network.ovs.vsctl("add-port", switch, f"{switch}-wire")
    wait_log(controller, "the link between s1 port 2 and s2 port 3 is up")
    receivers, _ = set_up_tree(controller, source, [member])
    burst(source, receivers)
    assert "WARNING" not in controller.log()

    time.sleep(SETTLING_TIME)  # a host that is heard sooner does not keep the next probe from proving the link again
    network.ovs.vsctl("del-port", other.switch_interface)
    network.run("ip", "link", "set", other.switch_interface, "master", "wire")
    other.join("239.2.2.2")
    wait_log(controller, "is down: it crosses a bridge that has hosts of its own")

    viewers = [source.join("239.3.3.3"), member.join("239.3.3.3")]
    sender = other.send("239.3.3.3", rate=100)
    wait_until(lambda: any(viewer.arrivals(sender) for viewer in viewers), "the stream from the bridge", 10)
    (served,) = wait_until(
        lambda: controller.api.get("groups", group="239.3.3.3")[0]["trees"][0]["receivers"], "its tree", 10
    )
    viewer = viewers[served["switch"] == member.switch]  # both get the packets that the controller relays at first
    start = sender.sent
    controller.kill()
    controller.start()
    wait_takeover(controller)
    assert_exactly_once(sender, [viewer], start)
    assert controller.log().count("port 3 is up") == 1
