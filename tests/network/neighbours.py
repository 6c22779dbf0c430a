"""A line of three switches, and what may be plugged into it: cables, other people's switches and hypervisors."""

import contextlib
import time
from typing import NamedTuple

from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.network import EmulatedNetwork
from tests.network.support import line

PLAIN = None  # in place of settings: no controller, and a NORMAL flow on each switch


class Cable(NamedTuple):
    near: str  # the names of its two interfaces
    far: str


class Site:
    """Switches s1 to s3, under a controller with these settings or else plain."""

    def __init__(self, network, settings):
        self.network = network
        self.hosts = network.hosts_as_given()
        self.controller = None if settings is PLAIN else ControllerProcess(network, settings)
        self._unicast = settings is not PLAIN and settings.get("unicast")
        self._cables = 0

    def start(self):
        if self.controller:
            self.controller.start()
            self.controller.wait_ready()
        else:
            for bridge in self.network.bridges.values():
                self.vsctl(f"set bridge {bridge} other_config:forward-bpdu=true")
            self.add_normal_flows()

    def add_normal_flows(self):
        """Have Open vSwitch itself forward broadcast and unicast, unless the controller does."""
        if not self._unicast:
            for bridge in self.network.bridges.values():
                self.network.ovs.ofctl("add-flow", bridge, "priority=0,actions=NORMAL")
            self.network.ovs.wait_cache()

    def log(self):
        return self.controller.log() if self.controller else ""

    def problems(self):
        return self.controller.api.get("statistics")["problems"]

    def vsctl(self, *commands):
        self.network.ovs.vsctl(*" -- ".join(commands).split())

    def cable(self):
        """A new cable that has no carrier yet."""
        self._cables += 1
        cable = Cable(f"near{self._cables}", f"far{self._cables}")
        self.network.run("ip", "link", "add", cable.far, "up", "type", "veth", "peer", "name", cable.near)
        return cable

    def connect(self, bridge, other, *columns, ports=None):
        """A cable with no carrier yet, between two bridges. `columns` are those of the other bridge's port."""
        cable = self.cable()
        numbers = [f"set interface {end} ofport_request={n}" for end, n in zip(cable, ports or (), strict=False)]
        self.vsctl(f"add-port {bridge} {cable.near}", f"add-port {other} {cable.far} {' '.join(columns)}", *numbers)
        return cable

    def set_carrier(self, *interfaces, up):
        for interface in interfaces:
            self.network.run("ip", "link", "set", interface, "up" if up else "down")

    def plug(self, *cables):
        self.set_carrier(*(cable.near for cable in cables), up=True)

    def unplug(self, *cables):
        self.set_carrier(*(cable.near for cable in cables), up=False)

    def bridge(self, name, *columns):
        """Add a learning switch that is not ours."""
        self.vsctl(f"add-br {name}", f"set bridge {name} datapath_type=netdev {' '.join(columns)}")
        return name

    def move(self, host, bridge, *columns):
        """Put a host behind a bridge that is not ours. Its carrier stays up."""
        self.network.hosts.pop(host.name, None)  # so that nobody waits for the controller to find its port
        port = host.switch_interface
        self.vsctl(f"del-port {port}", f"add-port {bridge} {port} {' '.join(columns)}")

    def frames_to(self, host):
        return self.network.counters()[host.switch_interface].packets

    def is_quiet(self, host):
        """Whether a host gets no more than a few probes in the next 0.3 s."""
        before = self.frames_to(host)
        time.sleep(0.3)
        return self.frames_to(host) - before < 50


@contextlib.contextmanager
def site(settings, hosts=("s1", "s2", "s3"), start=True, **options):
    with EmulatedNetwork(line(3), hosts, **options) as network:
        place = Site(network, settings)
        if start:
            place.start()
        try:
            yield place
        except BaseException:
            print(place.log()[-6000:])
            raise
        assert "Traceback" not in place.log(), place.log()


def silence(run, interface, silent=True):
    """Have an interface lose all that it sends, or no longer. Its carrier stays up."""
    change = f"replace dev {interface} root pfifo limit 0" if silent else f"del dev {interface} root"
    run("tc", "qdisc", *change.split())


def seconds_until(condition, patience, interval=0.005):
    """How long it takes for a condition to hold, or infinity if that is longer than `patience`."""
    start = time.monotonic()
    while (waited := time.monotonic() - start) < patience:
        if condition():
            return waited
        time.sleep(interval)
    return float("inf")
