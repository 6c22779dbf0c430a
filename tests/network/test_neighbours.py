"""Hosts that detect conflicts, ask for addresses or run VRRP, on Open vSwitch.

Each case runs with a stand-in, and with the real program if that is installed.
"""

import math
import socket
import subprocess
import time
from contextlib import ExitStack

import pytest

from obsta_ryu.machine.processes import wait_until
from tests.network import edge_cases, programs
from tests.network.edge_cases import mac_of, remember
from tests.network.neighbours import site
from tests.network.support import aside, ping

pytestmark = pytest.mark.usefixtures("ovs")
UNICAST = {"unicast": True}


def real(*values, needs):
    return pytest.param(*values, marks=pytest.mark.skipif(not programs.installed(*needs), reason=f"needs {needs}"))


@aside
@pytest.mark.parametrize(
    "detector", [programs.ConflictDetector, real(programs.networkd_detecting_conflicts, needs=[programs.NETWORKD])]
)
def test_a_host_that_is_plugged_in_again_keeps_its_address(detector):
    with site(UNICAST) as place:
        assert edge_cases.addresses_kept(place, detector, tries=1, patience=15) == 1


@aside
def test_silent_hosts_are_found_and_kept_whatever_their_rp_filter():
    with site({**UNICAST, "host_timeout": 4}, ["s1", "s2", "s3", "s3", "s3"]) as place, ExitStack() as stack:
        peer, thief, *silent = place.hosts
        for rp_filter, host in enumerate(silent):
            for interface in ("all", host.interface):
                host.namespace.sysctl(f"net.ipv4.conf.{interface}.rp_filter", rp_filter)
            assert "default" not in host.run("ip", "route")
            remember(peer, host)
            stack.enter_context(udp_socket(host)).bind((host.address, 9))  # or it would answer by ICMP
            stack.enter_context(udp_socket(peer)).sendto(b"", (host.address, 9))

        def known():
            return {(host["mac"], host["address"]) for host in place.controller.api.get("hosts")}

        wanted = {(mac_of(host), host.address) for host in silent}
        wait_until(lambda: wanted <= known(), "the silent hosts to be found", 10)
        thief.run("ip", "link", "set", thief.interface, "address", mac_of(silent[1]))
        thief.spawn("ping", "-i", 0.2, "-c", 50, peer.address, stdout=subprocess.DEVNULL)
        time.sleep(4.5)
        assert place.problems()["address-in-use"] > 0
        assert "is forgotten" not in place.log()
        for host in silent:
            ping(peer, host.address)


def udp_socket(host):
    with host.namespace.entered():
        return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)


@pytest.mark.parametrize(
    ("router", "address"),
    [
        (programs.VirtualRouter, "10.0.0.100"),
        real(programs.keepalived, "10.0.0.100", needs=["keepalived"]),
        real(programs.keepalived, "fd00::100", needs=["keepalived"]),
    ],
)
def test_vrrp_has_one_master_after_a_preemption_and_a_failure(router, address):
    with site(UNICAST) as place:
        for handover in edge_cases.handovers(place, router, address, interval=0.2):
            assert handover.two_masters < math.inf
            assert handover.gap < edge_cases.PATIENCE
        assert "address-in-use" not in place.problems()


@pytest.mark.parametrize(
    ("server", "client"),
    [
        (programs.AddressServer, programs.AddressClient),
        real(programs.dnsmasq, programs.networkd_asking_dhcp, needs=["dnsmasq", programs.NETWORKD]),
    ],
)
def test_an_edge_port_passes_the_first_request_for_an_address(server, client):
    with site({**UNICAST, "edge_ports": "s3:1"}) as place:
        assert max(edge_cases.lease_times(place, server, client, tries=2)) < 2  # a second request comes after 3 s
        assert edge_cases.duplicates_detected(place) == 12
