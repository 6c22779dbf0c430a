"""Mininet's own tree of switches, built with none of our code, and served by a given `ryu-manager`.

Run it inside private network, PID and mount namespaces: python stock_network.py RYU_MANAGER
"""

import subprocess
import sys
from functools import partial

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topolib import TreeTopo

RECEIVE = """
import socket
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.bind(("239.1.1.1", 5004))
s.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton("239.1.1.1") + bytes(4))
s.settimeout(60)
numbers = [int(s.recv(99)) for _ in range(200)][-100:]
print(numbers == list(range(numbers[0], numbers[0] + 100)))
"""
SEND = """
import socket, time
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for number in range(6000):
    s.sendto(b"%d" % number, ("239.1.1.1", 5004))
    time.sleep(0.01)
"""

for command in (
    "ip link set lo up",
    "ovsdb-tool create",
    "ovsdb-server --detach --remote=punix:db.sock",
    "ovs-vsctl --no-wait init",
    "ovs-vswitchd --detach --disable-system",
):
    subprocess.run(command.split(), check=True)
subprocess.Popen([sys.argv[1], "obsta_ryu.app"])
Mininet.inited = True  # or it would raise the whole machine's limits
switch = partial(OVSSwitch, datapath="user", protocols="OpenFlow13")
network = Mininet(TreeTopo(depth=2, fanout=2), switch=switch, controller=partial(RemoteController, port=6653))
network.start()
for host in network.hosts:
    host.cmd(f"ethtool -K {host.intf()} tx off; ip route add 224.0.0.0/4 dev {host.intf()}")
source, *others = network.hosts
receivers = [host.popen([sys.executable, "-c", RECEIVE], text=True) for host in others]
source.popen([sys.executable, "-c", SEND])
print("received in order:", *(receiver.communicate()[0].strip() for receiver in receivers))
