"""Bonds with LACP on Open vSwitch, judged by the frames on each member and at each host."""

import itertools
from collections import Counter

import pytest

from obsta_ryu.emulation import Emulation
from obsta_ryu.emulation.bonds import wait_lacp
from obsta_ryu.emulation.host_ports import Wiring
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.errors import InputError
from obsta_ryu.machine.processes import wait_until
from tests.network.support import PROMPT_HOSTS, aside, controlling, line, ping, ring
from tests.network.wires import FLOWS, MDNS, UNTAGGED, Wires, assert_audits_agree, mac_of, send_flows, wait_trees

LONG = 60_000  # packets, of a sender that is stopped
GROUPS = (f"239.1.{n >> 8}.{n & 255}" for n in itertools.count(1))


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "fast_failover"])
def fast_failover(request):
    return request.param


@pytest.fixture(scope="module")
def emulation(ovs, fast_failover):
    """h2 is on a bond, and h3 on a bond that is an access port of VLAN 10."""
    settings = {"unicast": True, "fast_failover": fast_failover, **PROMPT_HOSTS}
    settings["forward_bpdus"] = not fast_failover  # which takes 2.5 s at the start, so once is enough
    hosts = ["s1", "s2", "s2", "s3"]
    with Emulation(ring(3), hosts, bonds=["h2", "h3"], access_ports={"h3": 10}, settings=settings) as running:
        plain, bonded, _, access = running.hosts
        plain.interface_in(10)
        for host in (bonded, access):
            ping(plain, host.address, 1)
        yield running
        print(running.log())
        assert "Traceback" not in running.log()


class Traffic:
    """Streams, mDNS and many unicast flows, each way between a plain host and each of the bonds."""

    def __init__(self, emulation):
        self._network = emulation._network
        plain, bonded, beside, access = emulation.hosts
        self.wires, self._ports = Wires(emulation.hosts), self._network.tap()
        streams = []
        for host in (bonded, access):
            for source, viewer in 2 * ((plain, host), (host, plain)):
                viewer.join(group := host.group_name(next(GROUPS)))
                streams.append((source, viewer, group))
        wait_trees(emulation, [(source, [viewer], group) for source, viewer, group in streams])
        self.senders = {}  # each with its host, and the tag that each other host should see
        for source, viewer, group in streams:
            self._add(source.send(group, rate=50, size=100), source, access in (source, viewer), viewer)
        self._add(plain.send(MDNS, rate=50), plain, False, bonded, beside)
        self._add(bonded.send(MDNS, rate=50), bonded, False, plain, beside)
        self._add(plain.send(f"vlan10:{MDNS}", rate=50), plain, True, bonded, beside, access)
        self._add(access.send(MDNS, rate=50), access, True, plain, bonded, beside)
        self.flows = {}  # from each bond
        for host in (bonded, access):
            self._add(send_flows(plain, host.address, LONG, 200), plain, host.vlan, host)
            self.flows[host] = send_flows(host, plain.address_in(host.vlan), LONG, 200)
            self._add(self.flows[host], host, host.vlan, plain)

    def _add(self, sender, source, in_vlan, *viewers):
        self.senders[sender] = source, {host: 10 if in_vlan and not host.vlan else UNTAGGED for host in viewers}

    def wait_whole(self, timeout=15):
        """Waits until a run of new packets of every sender, and one of every flow, has arrived without a gap."""
        for sender, first in [(sender, sender.sent) for sender in self.senders]:
            length = FLOWS if sender in self.flows.values() else 5
            for host in self.senders[sender][1]:

                def whole(sender=sender, host=host, first=first, length=length):
                    new = {number for number in self.wires.numbers(host, sender) if number >= first}
                    return bool(new) and new >= set(range(max(new) - length + 1, max(new) + 1))

                wait_until(whole, f"the packets from {self.senders[sender][0]} at {host}", timeout, 0.02)

    def wait_both_members(self):
        """Waits until each bond's host sends on both members."""
        for host, sender in self.flows.items():
            members, first = {cable.b.interface for cable in self._network.members[host.name].values()}, sender.sent

            def used(sender=sender, first=first):
                return {frame.interface for frame in self._ports.frames(sender) if frame.number >= first}

            wait_until(lambda members=members: members <= used(), f"both members of {host}", 15, 0.02)

    def stop(self):
        """Stops, and checks that nothing came twice, and that no member brought a bond what it had sent."""
        for sender in self.senders:
            sender.stop()
        for sender, (source, viewers) in self.senders.items():
            for host in viewers:
                assert Counter(self.wires.numbers(host, sender)).most_common(1)[0][1] == 1
            returns = {cable.a.interface for cable in self._network.members.get(source.name, {}).values()}
            assert [frame for frame in self._ports.frames(sender) if frame.interface in returns] == []

    def expect_all(self):
        """Stops, and checks that each packet came once where it should, and nowhere else."""
        self.stop()
        for sender, (_, tags) in self.senders.items():
            self.wires.expect(sender, tags)


@pytest.fixture
def traffic(emulation):
    yield (started := Traffic(emulation))
    for sender in started.senders:
        sender.close()
    emulation._network.traffic.clear()


def test_everything_arrives_once_also_through_a_restart(emulation, traffic, fast_failover, obsta):
    traffic.wait_both_members()
    traffic.wait_whole()
    emulation.stop_controller()
    emulation.start_controller()
    assert_audits_agree(emulation)
    traffic.expect_all()
    trees = [tree for each in emulation.api.get("groups") for tree in each["trees"]]
    kinds = [entry.type for switch in emulation.graph for entry in emulation.group_entries(switch)]
    assert len(kinds) - kinds.count("ff") * fast_failover == sum(len(tree["branch_nodes"]) for tree in trees)
    plain, *others = emulation.hosts
    for host in (others[0], others[2]):
        for ends in itertools.permutations([plain.address_in(host.vlan), host.address]):
            assert "delivered" in obsta("trace", *ends, "--api", emulation.api.address)[1]


def test_either_member_fails_and_returns(emulation, traffic, fast_failover):
    """LACP takes 3 s to notice silence, so that is tried once: on one bond's first member, and the other's second."""
    hosts = list(traffic.flows)
    for ports, silent in (((1, 2), not fast_failover), ((2, 1), False), ((1, 2), False)):
        for host, port in zip(hosts, ports, strict=True):
            emulation.fail_member(host, port, silent=silent)
        emulation._observer.wait_ready()
        traffic.wait_whole()
        for host, port in zip(hosts, ports, strict=True):
            emulation.restore_member(host, port)
        emulation._observer.wait_ready()
        wait_lacp(emulation._network.ovs, 8)  # the next round shows that the member is back in use
    traffic.wait_whole()
    traffic.stop()
    with pytest.raises(InputError, match="h1 is not on a bond"):
        emulation.fail_member("h1", 1)
    with pytest.raises(InputError, match="has the ports 1 and 2, not 3"):
        emulation.fail_member("h2", 3)


@aside
def test_without_the_setting_a_bond_loses_flows_and_gets_mdns_twice(ovs):
    with (
        EmulatedNetwork(line(2), wiring=Wiring(bonds=("h2",))) as network,
        controlling(network, bonds="", unicast=True, forward_bpdus=False),
    ):
        plain, bonded = network.hosts_as_given()
        for host, peer in itertools.permutations((plain, bonded)):
            host.run("ip", "neighbour", "add", peer.address, "lladdr", mac_of(peer).hex(":"), "dev", host.interface)
        wires, flows = Wires([plain, bonded]), send_flows(bonded, plain.address, 10 * FLOWS)
        flows.wait()
        (mdns := plain.send(MDNS, count=20)).wait()
        wait_until(lambda: wires.numbers(bonded, mdns).count(19) == 2, "mDNS to arrive twice", 5)
        assert 0 < len(set(wires.numbers(plain, flows))) < 9 * FLOWS
