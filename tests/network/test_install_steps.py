"""On a ring of bridges that the manual's own commands have set up, nothing circles."""

import contextlib
import re
import socket
import time

import pytest

from obsta_ryu.emulation.network import OPENFLOW_PORT, EmulatedNetwork
from obsta_ryu.machine.processes import wait_until
from tests.manual import ROOT, blocks
from tests.network.support import controlling, ring, wait_switch

CONTROLLER = "10.0.0.100"
WARNING = "The usual cause is in-band control"
QUIET, STORM = 200, 2000  # frames on the links: the most that half a second of probes makes, and the least of a storm


def install_guide(number):
    """The commands of the section "Connect the switches", for a bridge that has its ports."""
    page = ROOT / "docs" / "guides" / "install.md"
    section = page.read_text().partition("## Connect the switches")[2].partition("\n## ")[0]
    steps = [block for block in blocks(page, "sh") if "ovs-vsctl" in block and block.split("\n")[0] in section]
    script = "".join(steps).replace("=0x1", f"=0x{number}").replace("CONTROLLER", CONTROLLER)
    return f"ovs-vsctl add-br BRIDGE -- set bridge BRIDGE datapath_type=netdev\n{script}".replace(
        "BRIDGE", f"s{number}"
    )


def tutorial(number):
    """The tutorial's loop that makes the bridges, with the controller at an address that hosts can send to."""
    (block,) = (block for block in blocks(ROOT / "docs" / "tutorial.md", "sh") if "add-br" in block)
    body = re.search(r"(?s); do\n(.*?)done", block)[1]
    return body.replace("br$n", "s$n").replace("$n", str(number)).replace("127.0.0.1", CONTROLLER)


@pytest.fixture(scope="module")
def site(ovs):
    """A ring of three and its controller, whose machine is also a host on s1."""
    with EmulatedNetwork(ring(3)) as network:
        network.run("ip", "link", "add", "card", "up", "type", "veth", "peer", "name", "s1-eth4")
        network.run("ip", "link", "set", "s1-eth4", "up")
        network.run("ip", "address", "add", f"{CONTROLLER}/8", "dev", "card")
        # The switches' ports share the machine's namespace, and must not answer for it.
        network.namespace.sysctl("net.ipv4.conf.all.arp_ignore", 1)
        # The host reaches the controller by a router, which has not spoken lately.
        host = network.host("s2")
        host.run("ip", "neighbour", "add", "10.0.0.254", "lladdr", "02:00:00:00:00:fe", "dev", host.interface)
        host.run("ip", "route", "add", CONTROLLER, "via", "10.0.0.254")
        with controlling(network, unicast=True) as controller:
            yield network, controller


def rebuild(network, controller, commands):
    """Replace each bridge by one that the commands make, and wait until the controller has the ring again."""
    for bridge in network.bridges:
        network.ovs.vsctl("del-br", bridge)
        wait_switch(controller, bridge, ready=False)
    for bridge, number in network.dpids.items():
        network.run("sh", "-ec", commands(number).replace("sudo ", ""))
        for port in range(1, 5 if number == 1 else 4):
            name = f"{bridge}-eth{port}"
            network.ovs.vsctl("add-port", bridge, name, "--", "set", "interface", name, f"ofport_request={port}")
    for bridge in network.bridges:
        wait_switch(controller, bridge)
    controller.wait_ready()


def on_links(network):
    counters = network.counters()
    return sum(counters[end.interface].packets for link in network.links for end in link)


def in_half_a_second(network):
    before = on_links(network)
    time.sleep(0.5)
    return on_links(network) - before


def send_syn(network):
    with network.host("s2").namespace.entered(), socket.socket() as connection:
        connection.setblocking(False)
        connection.connect_ex((CONTROLLER, OPENFLOW_PORT))


def send_ping(network):
    """Ping an address that nobody has, so that no answer teaches a bridge anything."""
    network.run("ip", "neighbour", "flush", "dev", "card")
    network.run("sh", "-c", "ping -n -c 1 -W 0.1 10.0.0.200; ip neighbour flush dev card")


def set_in_band(network, on):
    option = f"other-config:disable-in-band={'false' if on else 'true'}"
    network.ovs.vsctl(*(word for bridge in network.bridges for word in ("--", "set", "bridge", bridge, option)))
    network.ovs.wait_cache()


@pytest.mark.parametrize("commands", [install_guide, tutorial])
def test_nothing_circles(site, commands):
    network, controller = site
    warnings = controller.log().count(WARNING)
    rebuild(network, controller, commands)
    for send in (send_syn, send_ping):
        send(network)
        assert in_half_a_second(network) < QUIET
    assert controller.log().count(WARNING) == warnings


@contextlib.contextmanager
def storm(network, send):
    """Turn in-band control on, and see that one packet starts a storm. The manual's option then ends it."""
    set_in_band(network, True)
    try:
        assert in_half_a_second(network) < QUIET
        send(network)
        enough = on_links(network) + STORM
        wait_until(lambda: on_links(network) > enough, "a storm", 3)
        yield
    finally:
        set_in_band(network, False)
    wait_until(lambda: in_half_a_second(network) < QUIET, "the storm's end", 3)


def test_with_in_band_control_the_same_packets_circle_and_the_log_says_so(site):
    network, controller = site
    rebuild(network, controller, install_guide)
    assert WARNING not in controller.log()
    with storm(network, send_syn):
        wait_until(lambda: WARNING in controller.log(), "the warning", 10)
    with storm(network, send_ping):
        pass
