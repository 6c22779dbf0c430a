"""An emulated network in which each switch is an Open vSwitch of its own, as in a real one.

In Mininet one daemon is all the switches. When any link changes, it reads the state of every interface anew, and
forwards nothing anywhere meanwhile. That pause grows with the network, and can be longer than a failover.
"""

import contextlib
import ipaddress

from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.emulation.network import OPENFLOW_PORT, EmulatedNetwork
from obsta_ryu.emulation.ovs import OpenVSwitch
from obsta_ryu.machine import processes

CONTROL_NETWORK = ipaddress.IPv4Network("10.255.0.0/16")


class SwitchesApart(EmulatedNetwork):
    """A network with a daemon for each switch. All works as usual, but the switches' tables cannot be read."""

    def __enter__(self):
        self._homes = {}  # by interface
        super().__enter__()
        with contextlib.ExitStack() as stack:
            stack.push(self)

            self.ovs.vsctl(*(word for bridge in self.bridges.values() for word in ("--", "del-br", bridge)))
            for (node, bridge), ends in zip(self.bridges.items(), CONTROL_NETWORK.subnets(new_prefix=30), strict=False):
                self._move(node, bridge, *ends.hosts())
            stack.pop_all()
        return self

    def _move(self, node, bridge, controller_address, switch_address):
        namespace, folder = self.cleanup.enter_context(contextlib.closing(NetworkNamespace())), self.folder / bridge
        folder.mkdir()
        namespace.silence_ipv6()
        ovs = OpenVSwitch(namespace, folder)
        self.cleanup.callback(ovs.stop)
        ovs.start(kernel_datapath=False)
        pid = (folder / "ovs-vswitchd.pid").read_text().strip()
        ports = {each.name: number for each, number in self.mininet[bridge].ports.items() if each.name != "lo"}
        outside = [
            *(f"link set {name} netns {pid}" for name in ports),
            f"link add {bridge}-c up type veth peer name control netns {pid}",
            f"address add {controller_address}/30 dev {bridge}-c",
        ]
        inside = [
            f"address add {switch_address}/30 dev control",
            *(f"link set {name} up" for name in (*ports, "control")),
        ]
        for place, commands in ((self.namespace, outside), (namespace, inside)):
            (folder / "commands").write_text("\n".join([*commands, ""]))
            with place.entered():
                processes.run(["ip", "-batch", folder / "commands"])
        self._homes |= dict.fromkeys(ports, namespace)
        settings = "datapath_type=netdev fail_mode=secure protocols=OpenFlow13"
        more = f"other-config:disable-in-band=true other-config:datapath-id={self.dpids[node]:016x}"
        steps = [
            f"add-br {bridge} -- set bridge {bridge} {settings} {more}",
            *(f"add-port {bridge} {name} -- set interface {name} ofport_request={n}" for name, n in ports.items()),
            f"set-controller {bridge} tcp:{controller_address}:{OPENFLOW_PORT}",
        ]
        ovs.vsctl(*" -- ".join(steps).split())
        ovs.enlarge_port_buffers()

    def run(self, *command):
        """Run a command in the namespace of the interface that it names, if it names one."""
        with next(filter(None, map(self._homes.get, command)), self.namespace).entered():
            return processes.run(command)
