#!/usr/bin/env python3
"""A ring of four switches in plain Mininet, for a controller that you have started. It needs none of obsta-ryu.

.venv/bin/ryu-manager obsta_ryu.app                   # in one terminal
sudo .venv/bin/python mininet_scripts/plain.py        # in another

Like any Mininet, it uses the machine's own Open vSwitch, which must be running.
"""

import argparse
from functools import partial

from mininet.cli import CLI
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topo import Topo


class Ring(Topo):
    """Switches s1 to sN in a loop. The host hN, at 10.0.0.N, is on port 1 of sN."""

    def build(self, size=4):
        switches = [self.addSwitch(f"s{n}") for n in range(1, size + 1)]
        for n, switch in enumerate(switches, 1):
            self.addLink(self.addHost(f"h{n}"), switch)
        for one, other in zip(switches, switches[1:] + switches[:1], strict=True):
            self.addLink(one, other)


def run(ip, port, datapath):
    # Mininet turns in-band control off, unless it is given inband=True. On a ring, that would end in a storm.
    net = Mininet(
        Ring(),
        switch=partial(OVSSwitch, protocols="OpenFlow13", failMode="secure", datapath=datapath),
        controller=partial(RemoteController, ip=ip, port=port),
    )
    try:
        net.start()
        for host in net.hosts:
            # Without a route for multicast, a host can neither join nor send.
            host.cmd(f"ip route add 224.0.0.0/4 dev {host.defaultIntf()}")
            # The userspace datapath does not finish the checksums that a virtual cable leaves to hardware.
            host.cmd(f"ethtool -K {host.defaultIntf()} tx off")
        CLI(net)
    finally:
        net.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ip", default="127.0.0.1", help="the controller's address (default: %(default)s)")
    parser.add_argument("--port", type=int, default=6653, help="its port (default: %(default)s)")
    parser.add_argument("--datapath", choices=("user", "kernel"), default="user", help="kernel needs its module")
    flags = parser.parse_args()
    setLogLevel("info")
    run(flags.ip, flags.port, flags.datapath)
