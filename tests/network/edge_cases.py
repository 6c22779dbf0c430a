"""What happens at the edge of a network: each case acts on a `Site`, and returns what the hosts saw.

The tests judge these results, and `benchmarks.edge` prints them beside a plain switch's. A time is infinite if the
awaited thing did not happen.
"""

import contextlib
import itertools
import math
import re
import signal
import subprocess
import tempfile
import time
from collections import Counter
from typing import NamedTuple

from obsta_ryu.base.families import V6, family_of
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine.processes import wait_until
from tests.network import programs
from tests.network.neighbours import seconds_until, silence
from tests.network.programs import holds

MDNS = "224.0.0.251"
PATIENCE = 8  # seconds for a storm to end, after which a case pulls the cables, or for routers to agree
PORT_TEST = 1.2  # seconds in which the controller has tested a new port, and lets it forward
NO_ROUTINE_QUERY = {"query_interval": 1000}  # which would bring a stream back by chance
LEASED = "10.0.9.9"

# Loops


class Loop(NamedTuple):
    cables: list  # that close it
    senders: list  # each a host, and its name for the group of mDNS


def neighbour_in_vlan_10(site, rstp):
    """The last host's own switch, with uplinks to s1 and s3 that carry only VLAN 10."""
    timers = "other_config:rstp-forward-delay=4", "other_config:rstp-max-age=6"  # the least that 802.1D allows
    bridge = site.bridge("trunked", *(("rstp_enable=true", *timers) if rstp else ()))
    site.move(site.hosts[-1], bridge, "tag=10", "other_config:rstp-port-admin-edge=true")
    uplinks = [site.connect(switch, bridge, "trunks=10") for switch in ("s1", "s3")]
    return Loop(uplinks, [(site.hosts[0], f"vlan10:{MDNS}"), (site.hosts[-1], MDNS)])


def without_rstp(site):
    loop = neighbour_in_vlan_10(site, rstp=False)
    site.plug(*loop.cables)
    time.sleep(PORT_TEST)
    return loop


def ip_bridge(site):
    """A switch that passes only IPv4, and so none of the controller's probes."""
    bridge = site.bridge("filter", "fail_mode=secure")
    site.network.ovs.ofctl("add-flow", bridge, "ip,actions=NORMAL")
    return bridge


def passing_only_ip(site):
    bridge = ip_bridge(site)
    site.move(site.hosts[-1], bridge)
    uplinks = [site.connect(switch, bridge) for switch in ("s1", "s3")]
    site.plug(*uplinks)
    time.sleep(PORT_TEST)
    return Loop(uplinks, [(site.hosts[0], MDNS), (site.hosts[-1], MDNS)])


def late_cable(site, delay=6):
    """A cable from s1 to s3 that at first passes nothing. After five seconds a port is only rarely probed."""
    cable = site.connect("s1", "s3")
    for end in cable:
        silence(site.network.run, end)
    site.plug(cable)
    time.sleep(delay)
    for end in cable:
        silence(site.network.run, end, False)
    return Loop([cable], [(site.hosts[0], MDNS)])


def behind_one_port(site, bridge=None):
    """The last host's own switch, which has one uplink, and gets a cable to itself."""
    bridge = bridge or site.bridge("looped")
    site.move(site.hosts[-1], bridge)
    site.plug(site.connect("s3", bridge))
    cable = site.connect(bridge, bridge)
    time.sleep(PORT_TEST)
    site.plug(cable)
    return Loop([cable], [(site.hosts[-1], MDNS)])


def only_ip_behind_one_port(site):
    return behind_one_port(site, ip_bridge(site))


LOOPS = without_rstp, passing_only_ip, late_cable, behind_one_port, only_ip_behind_one_port


class Storm(NamedTuple):
    seconds: float
    frames: int  # that a bystander got, with the controller's few probes


def storm(site, loop, patience=PATIENCE):
    """Send one datagram from each side of a loop, and wait for quiet at the second host."""
    bystander = site.hosts[1]
    before = site.frames_to(bystander)
    for host, group in loop.senders:
        host.send(group, count=1, size=100).wait()
    seconds = seconds_until(lambda: site.is_quiet(bystander), patience, 0)
    frames = site.frames_to(bystander) - before
    if seconds > patience:
        site.unplug(*loop.cables)
    return Storm(seconds, frames)


def frames_after_restart(site, loop):
    """Restart the controller, and keep sending from each side of a loop. Returns what the second host got meanwhile."""
    bystander = site.hosts[1]
    before = site.frames_to(bystander)
    senders = [host.send(group, rate=5, size=100) for host, group in loop.senders]
    site.controller.revive()
    time.sleep(2)
    for sender in senders:
        sender.stop()
    return site.frames_to(bystander) - before


def copies(site, loop):
    """How often a datagram crosses to or from a neighbour, in the worse direction. A storm counts as infinite."""
    counts = []
    for (source, group), (listener, _) in itertools.permutations(loop.senders):
        tap, sender = listener.tap(), source.send(group, count=1, size=100)
        if not site.is_quiet(site.hosts[1]):
            site.unplug(*loop.cables)
            return math.inf
        seconds_until(lambda tap=tap, sender=sender: tap.frames(sender), 2)
        tap.close()
        counts.append(sum(frame.interface == listener.interface for frame in tap.frames(sender)))
    return max(counts) if max(counts) > 1 else min(counts)


def wait_rstp(site, loop):
    """Wait until the neighbour forwards on an uplink and is undecided about none. Returns those that forward."""

    def forwarding():
        shown = site.network.ovs.appctl("rstp/show", "trunked")
        ports = {cable: re.search(rf"{cable.far} +(\w+) +(\w+)", shown).groups() for cable in loop.cables}
        designated = [cable for cable, (role, _) in ports.items() if role == "Designated"]
        return all(ports[cable][1] == "Forwarding" for cable in designated) and designated

    return wait_until(forwarding, "the neighbour's RSTP", 30, 0.1)


def stream_copies(site, receiver):
    """The most copies that a viewer behind the neighbour gets of a packet of a stream, or 0 if it misses one."""
    sender = site.hosts[0].send(f"vlan10:{GROUP}", rate=100, size=100)
    seconds_until(lambda: receiver.arrivals(sender), 15)
    first = sender.sent
    time.sleep(0.3)
    sender.stop()
    seconds_until(lambda: not receiver.delivery(sender, first).lost, 1)
    counts = Counter(number for number, _ in receiver.arrivals(sender))
    return 0 if receiver.delivery(sender, first).lost else max(counts.values())


def beside_rstp(site, plugged_first):
    """Take a site that has not started through a life with an RSTP neighbour. Yields each stage, and a count of copies.

    It ends early if there is a storm.
    """
    loop, controller = neighbour_in_vlan_10(site, rstp=True), site.controller
    if not plugged_first:
        site.start()
    site.plug(*loop.cables)
    if plugged_first:
        wait_rstp(site, loop)  # which hears nothing, and so forwards on both
    source, group = loop.senders[0]
    listener, steady = site.hosts[1].join(group), source.send(group, rate=10, size=100)
    if plugged_first:
        site.start()
        seconds_until(lambda: len(wait_rstp(site, loop)) == 1, 3)
    active = wait_rstp(site, loop)[0]
    yield "at first", (most := copies(site, loop))
    if most > 1:
        return
    viewer = site.hosts[-1].join(GROUP)
    yield "of a stream", stream_copies(site, viewer)
    if controller:
        controller.kill()
        yield "with the controller dead", copies(site, loop)
        controller.revive()
        yield "after its restart", copies(site, loop)
    site.unplug(active)
    wait_until(lambda: active not in wait_rstp(site, loop), "the other uplink")
    yield "after an uplink fails", copies(site, loop)
    yield "of a stream after that", stream_copies(site, viewer)
    steady.stop()
    yield "at a bystander throughout", max(Counter(number for number, _ in listener.arrivals(steady)).values())


class Surplus(NamedTuple):
    copies: int
    ended: bool


def extra_copies(site, cable, rate=300):
    """Plug a cable in under flooded traffic. Returns the extra copies that a host got, and whether they ended."""
    source, listener = site.hosts[:2]
    receiver, sender = listener.join(MDNS), source.send(MDNS, rate=rate, size=100)
    receiver.wait_for(sender)
    site.plug(cable)
    time.sleep(1.5)
    sender.stop()
    ended = seconds_until(lambda: site.is_quiet(listener), 1, 0) < 1
    if not ended:
        site.unplug(cable)
    receiver.leave()
    numbers = [number for number, _ in receiver.arrivals(sender)]
    return Surplus(len(numbers) - len(set(numbers)), ended)


# Hosts that are plugged in


def replug(site, host, is_unplugged=lambda: True):
    site.set_carrier(host.switch_interface, up=False)
    wait_until(is_unplugged, "the host to notice that its cable is out", 10)
    time.sleep(0.3)
    site.set_carrier(host.switch_interface, up=True)


def mac_of(host):
    return host.run("ip", "-brief", "link", "show", host.interface).split()[2]


def remember(peer, host):
    """Have a peer send to a host without asking for its MAC address."""
    peer.run("ip", "neighbour", "replace", host.address, "lladdr", mac_of(host), "dev", peer.interface)


def addresses_kept(site, detector, tries, patience=9):
    """Plug a host with conflict detection in again while a peer sends to it. Returns how often it kept its address."""
    peer, *_, host = site.hosts
    remember(peer, host)
    kept = 0
    with Pings(peer, host.address):
        for _ in range(tries):
            site.set_carrier(host.switch_interface, up=False)
            host.run("ip", "-4", "address", "flush", "dev", host.interface)
            with detector(host):
                time.sleep(0.4)
                site.set_carrier(host.switch_interface, up=True)
                kept += seconds_until(lambda: holds(host, host.address), patience) < patience
    return kept


def lease_times(site, server, client, tries):
    """The seconds from link-up to a lease, for a client that is running already."""
    first, *_, host = site.hosts
    host.run("ip", "-4", "address", "flush", "dev", host.interface)
    times = []
    with server(first, LEASED), client(host):
        wait_until(lambda: holds(host, LEASED), "the first lease", 20)
        for _ in range(tries):
            replug(site, host, lambda: not holds(host, LEASED))
            times.append(seconds_until(lambda: holds(host, LEASED), 15))
    return times


def udhcpc_times(site, tries):
    """The seconds from link-up to a lease from dnsmasq, for a client that starts then."""
    first, *_, host = site.hosts
    times = []
    with programs.dnsmasq(first, LEASED):
        for _ in range(tries):
            replug(site, host)
            start = time.monotonic()
            programs.udhcpc(host)
            times.append(time.monotonic() - start)
    return times


def duplicates_detected(site, count=12):
    """A host comes up with IPv6 addresses that another has. Returns how many of them Linux finds to be in use."""
    owner, *_, host = site.hosts
    owner.interface_in(0, ipv6=True)
    host.run("ip", "link", "set", host.interface, "down")
    for name, value in (("disable_ipv6", 0), ("accept_dad", 1)):
        host.namespace.sysctl(f"net.ipv6.conf.{host.interface}.{name}", value)
    for number in range(1, count + 1):
        owner.run("ip", "address", "replace", f"fd00:dad::{number}/64", "dev", owner.interface, "nodad")
        host.run("ip", "address", "add", f"fd00:dad::{number}/64", "dev", host.interface)
    time.sleep(0.3)
    host.run("ip", "link", "set", host.interface, "up")

    def having(*flags):
        return host.run("ip", "-6", "address", "show", "dev", host.interface, *flags).count("fd00:dad:")

    wait_until(lambda: having("tentative") == having("dadfailed"), "duplicate address detection", 10, 0.1)
    return having("dadfailed")


# Routers


class Pings:
    """A hundred pings a second, as a context manager. Afterwards `gap` is the longest time without an answer."""

    def __init__(self, host, address):
        self._command = host, ("ping", "-n", "-D", "-i", 0.01, "-c", 30_000, address)

    def __enter__(self):
        host, command = self._command
        self._output = tempfile.TemporaryFile("w+")
        self._process = host.spawn(*command, stdout=self._output, stderr=subprocess.DEVNULL)
        return self

    def __exit__(self, *_):
        end = time.time()
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        with self._output as output:
            output.seek(0)
            times = [*map(float, re.findall(r"\[([\d.]+)\] \d+ bytes from", output.read())), end]
        self.gap = max((later - earlier for earlier, later in itertools.pairwise(times)), default=math.inf)


class Handover(NamedTuple):
    two_masters: float  # seconds
    gap: float  # in a client's pings


def handovers(site, router, address, interval, patience=PATIENCE):
    """A better router starts, fails with its port up, and returns. Returns the three handovers.

    After the failure only the gap counts, since the failed router cannot know that it is master no more.
    """
    client, worse, better = site.hosts
    if family_of(address) is V6:
        for host in site.hosts:
            host.interface_in(0, ipv6=True)

    def set_silent(silent):
        silence(better.run, better.interface, silent)
        silence(site.network.run, better.switch_interface, silent)

    def handover(change, new, old=None):
        with Pings(client, address) as pings:
            time.sleep(0.2)
            change()
            wait_until(lambda: holds(new, address), "the new master", 20, 0.002)
            both = seconds_until(lambda: not (old and holds(old, address)), patience, 0.002)
            seconds_until(lambda: answers(client, address), patience)
            time.sleep(interval + 0.2)  # a last advert of the old master may have drawn the traffic back
        return Handover(both, pings.gap)

    with contextlib.ExitStack() as stack:
        stack.enter_context(router(worse, address, 100, interval))
        wait_until(lambda: holds(worse, address) and answers(client, address), "the first master", 20)
        return [
            handover(lambda: stack.enter_context(router(better, address, 200, interval)), better, worse),
            handover(lambda: set_silent(True), worse),
            handover(lambda: set_silent(False), better, worse),
        ]


def answers(client, address):
    return client.spawn("ping", "-n", "-c", 1, "-W", 0.2, address, stdout=subprocess.DEVNULL).wait() == 0


# Viewers that move


class Move(NamedTuple):
    act: object  # makes the move
    old_uplink: str  # the interface on which the stream came before


def migration(site):
    """The last host is a virtual machine that goes from a hypervisor on s2 to one on s3."""
    viewer, old, new = site.hosts[-1], site.bridge("old"), site.bridge("new")
    uplinks = site.connect("s2", old), site.connect("s3", new)
    site.move(viewer, old)
    site.plug(*uplinks)

    def migrate():
        site.move(viewer, new)
        programs.announce_migration(viewer)

    return Move(migrate, uplinks[0].far)


def failover(site):
    """The last host is behind an active-backup bond with legs on s2 and s3, and the first leg loses its carrier."""
    bridge, first, second = site.bridge("bonded"), site.cable(), site.cable()
    bond = f"add-bond {bridge} bond {first.far} {second.far} bond_mode=active-backup"
    site.vsctl(
        f"add-port s2 {first.near}", f"add-port s3 {second.near}", f"{bond} other_config:bond-primary={first.far}"
    )
    site.move(site.hosts[-1], bridge)
    site.plug(first, second)
    return Move(lambda: site.unplug(first), first.far)


class Absence(NamedTuple):
    away: float  # seconds without the stream
    lingers: float  # seconds after the move for which the old port got it
    duplicates: int


def absence(site, mover, rest, patience=20, linger=20):
    """Move a viewer while it gets a stream. `linger` is how long to wait for the old port to lose it.

    The viewer must have no report left to send, so it first rests for longer than `query_response_interval`, and than
    the second in which Linux repeats a join.
    """
    source, viewer, move = site.hosts[0], site.hosts[-1], mover(site)
    wait_until(lambda: answers(viewer, source.address), "the viewer's hypervisor to be connected", 20)
    receiver, sender = viewer.join(GROUP), source.send(GROUP, rate=100, size=100)
    receiver.wait_for(sender)
    time.sleep(rest)
    tap, start, first = site.network.tap(), time.time(), sender.sent
    move.act()
    moved = sender.sent
    back = seconds_until(lambda: receiver.arrivals(sender)[-1][0] > moved + 10, patience, 0.05) < patience

    def last_on_old_port():
        return max((frame.time for frame in tap.frames(sender) if frame.interface == move.old_uplink), default=start)

    def has_stopped():
        return time.time() - last_on_old_port() > 0.5

    seconds_until(has_stopped, start + linger - time.time(), 0.2)
    lingers = last_on_old_port() - start if has_stopped() else math.inf
    sender.stop()
    delivery = receiver.delivery(sender, first - 10)
    return Absence(delivery.longest_gap if back else math.inf, lingers, len(delivery.duplicated))
