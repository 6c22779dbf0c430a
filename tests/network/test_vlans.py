"""VLANs and IPv6 on Open vSwitch, with the hosts' own IGMP and MLD.

The hosts' VLAN interfaces are the kernel's where it has 802.1Q.
"""

import pytest

from obsta_ryu.emulation import Emulation
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.vlans import ETH_P_ALL, TAG_SPACE, packet_socket, tag_in
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.support import (
    PROMPT_HOSTS,
    aside,
    assert_exactly_once,
    burst,
    controlling,
    line,
    ping,
    raw_socket,
    ring,
    set_up_tree,
)
from tests.network.test_failover import resumes

NAMES = [f"{vlan}{group}" for group in (GROUP, "ff15::1") for vlan in ("", "vlan10:", "vlan20:")]


@pytest.fixture(scope="module")
def emulation(ovs):
    settings = {"unicast": True, "audit_interval": 0.2, "port_vlans": "s3:2=10-11", **PROMPT_HOSTS}
    with Emulation(ring(4), ["s1", "s2", "s3", "s3", "s4"], settings=settings) as running:
        yield running
        assert "altered our rules" not in running.log(), "each kind of flow is read back as it was written"
        assert "Traceback" not in running.log()


@pytest.fixture
def hosts(emulation):
    """The fourth may use only the VLANs 10 and 11."""
    yield emulation.hosts
    emulation._network.traffic.clear()


def problems(emulation, kind):
    return emulation.api.get("statistics")["problems"].get(kind, 0)


def test_one_address_in_two_vlans_and_untagged_is_three_streams(emulation, hosts):
    source, *others = hosts
    viewers = dict(zip(NAMES, [others[0], others[2], others[3], others[3], others[0], others[1]], strict=True))
    receivers = {group: host.join(group) for group, host in viewers.items()}
    taps = {host: host.tap() for host in others}
    for group, viewer in viewers.items():
        emulation.wait_tree(source, [viewer], group)
    for group, viewer in viewers.items():
        sender = burst(source, [receivers[group]], group)
        on_the_wire = {
            (host, frame.vlan, frame.size)
            for host, tap in taps.items()
            for frame in tap.frames(sender)
            if frame.interface == host.interface
        }
        assert on_the_wire == {(viewer, frames.parts(group)[0] or None, 1500)}
    assert sorted(emulation.api.get("channels")) == sorted(NAMES)
    for group, receiver in receivers.items():
        receiver.leave()
        emulation.wait_tree(source, [], group)


@pytest.mark.parametrize("group", ["239.2.2.2", "ff15::2", "vlan10:239.2.2.2", "vlan10:ff15::2"])
def test_full_frames_keep_their_priority_from_the_first(emulation, hosts, group):
    source, viewer = hosts[0], hosts[2]
    receiver, vlan = viewer.join(group, port=5000), frames.parts(group)[0]
    wait_until(lambda: emulation.api.get("groups", group=group), "the join")
    with viewer.namespace.entered():
        wire = packet_socket()
    with wire, raw_socket(source, 0) as out:
        wire.bind((viewer.interface, ETH_P_ALL))
        wire.settimeout(10)
        for number, priority in enumerate((5, 0, 3, 7)):
            sent = frames.data(
                source.address_for(group), group, number, 1444 if frames.is_ipv6(group) else 1464, priority
            )
            out.send(sent)
            frame = b""
            while len(frame) != 1514:
                frame, ancillary, *_ = wire.recvmsg(2000, TAG_SPACE)
            assert tag_in(ancillary) + frame[12:] == sent[12:]
            if number == 0:  # which came by way of the controller
                emulation.wait_tree(source, [viewer], group)
    wait_until(lambda: receiver.datagrams == 4, f"the datagrams in VLAN {vlan}", 5)


def test_mldv1_source_filters_and_fragments(emulation, hosts):
    one, other, picky, _, old = hosts
    old.use_mld(1)
    older = old.join("ff15::3")
    excluding, including = picky.join("ff15::3", exclude=[one.address6]), picky.join("ff3e::3", include=[one.address6])
    emulation.wait_tree(one, [old], "ff15::3")
    emulation.wait_tree(other, [old, picky], "ff15::3")
    emulation.wait_tree(one, [picky], "ff3e::3")
    emulation.wait_tree(other, [], "ff3e::3")
    assert [member["version"] for member in emulation.api.get("groups", group="FF15::03")[0]["members"]] in (
        [1, 2],
        [2, 1],
    )
    burst(other, [older, excluding], "ff15::3")
    in_fragments = one.send("ff3e::3", count=10, size=4000)
    in_fragments.wait()
    assert_exactly_once(in_fragments, [including])
    older.leave()
    emulation.wait_tree(one, [], "ff15::3")
    old.use_mld(2)
    assert not problems(emulation, "malformed")


def test_unicast_and_the_flood_stay_within_their_vlan(emulation, hosts):
    one, other, _, limited, _ = hosts
    for vlan, peer in ((0, other), (20, other), (10, limited)):
        for host in (one, peer):
            host.interface_in(vlan, ipv6=True)
        for ipv6 in (False, True):  # which takes ARP, and neighbour discovery
            ping(one, peer.address_in(vlan, ipv6))
    known = {(host["switch"], host["port"], host["vlan"]) for host in emulation.api.get("hosts")}
    assert known >= {(2, 1, 0), (2, 1, 20), (3, 2, 10)}
    tap = limited.tap()
    for group, allowed in (("vlan10:ff02::fb", True), ("vlan20:224.0.0.251", False), ("ff02::fb", False)):
        sender = burst(one, [other.join(group)], group)
        assert bool(tap.frames(sender)) == allowed


def test_a_barred_vlan_and_stacked_tags_are_counted_and_go_nowhere(emulation, hosts):
    source, viewer, _, limited, _ = hosts
    receivers = [viewer.join(group, port=5000) for group in ("vlan20:239.4.4.4", "vlan20:224.0.0.251")]
    before = problems(emulation, "vlan-refused")
    with raw_socket(limited, 0) as barred, raw_socket(source, 0) as out:
        for group in ("vlan20:239.4.4.4", "vlan20:224.0.0.251"):
            barred.send(frames.data(limited.address, group, 0))
            for outer in (0x8100, 0x88A8):
                out.send(frames.tagged(frames.data(source.address, group, 0), 0, 1, outer))
    wait_until(lambda: problems(emulation, "vlan-refused") >= before + 2, "the count of barred frames", 10)
    wait_until(lambda: problems(emulation, "stacked-tags") == 4, "the count of stacked tags", 10)
    assert [receiver.datagrams for receiver in receivers] == [0, 0]
    assert "from s1 port 1 are dropped: they have stacked tags" in emulation.log()
    (finding,) = emulation.api.get("trace", group="vlan20:239.4.4.4", receiver="s3:2")
    assert finding["text"] == "port_vlans does not allow VLAN 20 at s3 port 2"


def test_a_restart_and_fast_failover_over_all_kinds(ovs):
    groups = NAMES[:2] + NAMES[3:5]
    with Emulation(ring(5), settings={"fast_failover": True, **PROMPT_HOSTS}) as emulation:
        source, viewers = emulation.host("s1"), [emulation.host("s2"), emulation.host("s3")]
        receivers = {group: [host.join(group) for host in viewers] for group in groups}
        for group in groups:
            emulation.wait_tree(source, viewers, group)
        senders = {group: source.send(group, rate=200) for group in groups}
        emulation.stop_controller()
        emulation.start_controller()
        for group in groups:
            emulation.wait_tree(source, viewers, group)
            assert_exactly_once(senders[group], receivers[group])
            for viewer in viewers:
                (finding,) = emulation.api.get("trace", group=group, receiver=viewer.address_for(group))
                assert finding["code"] == "delivered"
        assert "WARNING" not in emulation.log()
        emulation.stop_controller()
        resumes(emulation, receivers[groups[-1]], lambda: emulation.fail_link("s1", "s2"), groups[-1]).stop()
        for group in groups:
            burst(source, receivers[group], group)


@aside
def test_neighbour_discovery_passes_a_snooping_bridge_that_is_the_querier(ovs):
    with Emulation(line(2), settings={"unicast": True, **PROMPT_HOSTS}) as emulation:
        ours, outside = emulation.hosts
        ours.interface_in(0, ipv6=True)
        outside.namespace.sysctl("net.ipv6.conf.default.disable_ipv6", 0)
        outside.namespace.sysctl("net.ipv6.conf.default.accept_dad", 0)
        timers = "mcast_startup_query_interval 20 mcast_query_interval 100 mcast_query_response_interval 20"
        for command in (
            f"link add br0 type bridge mcast_querier 1 mcast_mld_version 2 {timers}",
            "link set br0 up",
            "address add fe80::2/64 dev br0",
            "address add fd00::2/64 dev br0",
            f"link set {outside.interface} master br0",
        ):
            outside.run("ip", *command.split())
        wait_until(lambda: "grp ff02::1:ff00:1 " in outside.run("bridge", "mdb"), "our report", 20)
        ping(outside, ours.address6)


@aside
def test_the_settings_leave_both_to_a_normal_flow_and_change_under_traffic(emulate):
    network, first = emulate(line(3))
    source, _, viewer = network.hosts_as_given()
    receivers, _ = set_up_tree(first, source, [viewer])
    steady = source.send(GROUP, rate=300)
    first.kill()
    with controlling(network, ipv6=False, vlans=False) as without:
        for bridge in network.bridges.values():
            network.ovs.ofctl("add-flow", bridge, "priority=0,actions=NORMAL")
        network.ovs.wait_cache()
        for group in (NAMES[1], *NAMES[3:5]):
            burst(source, [viewer.join(group)], group)
        assert list(without.api.get("channels")) == [GROUP]
        without.kill()
        with controlling(network):
            assert_exactly_once(steady, receivers)
