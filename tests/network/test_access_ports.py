"""Access ports on Open vSwitch, judged by the frames on each host's wire."""

import signal

import networkx as nx
import pytest

from obsta_ryu.base.groups import parts_of
from obsta_ryu.emulation import GROUP, Emulation
from obsta_ryu.emulation.host_ports import Wiring
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.machine.processes import wait_until
from tests.model import frames
from tests.network.support import PROMPT_HOSTS, aside, burst, controlling, line, ping, set_up_tree
from tests.network.wires import MDNS, UNTAGGED, Capture, Wires, assert_audits_agree, mac_of, send_crafted, wait_trees

# Each switch's hosts, by their access ports' VLANs. 0 is a trunk. From s1, s2 is a branch node and s3 and s4 leaves.
VLANS = {"s1": (10, 0, 20, 10), "s2": (10, 0, 20), "s3": (10, 0, 20), "s4": (10, 30, 30)}
HYBRID = "h4"  # may use VLAN 20 too, tagged
ROUTERS = "h4_2", "h3_2"  # of VLAN 30


@pytest.fixture(scope="module", params=[True, False], ids=["unicast", "no unicast"])
def unicast(request):
    return request.param


@pytest.fixture(scope="module")
def emulation(ovs, unicast):
    graph = nx.Graph([("s1", "s2"), ("s2", "s3"), ("s2", "s4"), ("s3", "s4", {"weight": 9})])
    nx.set_edge_attributes(graph, {edge: 1 for edge in graph.edges if "s2" in edge}, "weight")
    ports = [(switch, number, vlan) for switch, vlans in VLANS.items() for number, vlan in enumerate(vlans, 1)]
    settings = {
        "access_ports": [f"{switch}:{number}={vlan}" for switch, number, vlan in ports if vlan],
        "port_vlans": "s4:1=20",
        "router_ports": ["s4:2", "vlan30:s3:2"],
        "unicast": unicast,
        "query_interval": 1,
        "robustness": 7,
        **PROMPT_HOSTS,
    }
    with Emulation(graph, [switch for switch, *_ in ports], settings=settings) as running:
        yield running
        print(running.log())
        assert "Traceback" not in running.log()


@pytest.fixture
def wires(emulation):
    """Also checks that no frame at all, be it the controller's own, leaves a plain access port with a tag."""
    plain = {host: Capture(host, emulation._network) for host in emulation.hosts if host.vlan and host.name != HYBRID}
    yield Wires(emulation.hosts)
    tagged = {host: tags for host, capture in plain.items() if (tags := capture.tags() - {UNTAGGED})}
    emulation._network.traffic.clear()
    assert not tagged


def tags_in(emulation, vlan, but):
    """The hosts of a VLAN but one, each with the tag that its frames have."""
    tags = {host: UNTAGGED if host.vlan else vlan or UNTAGGED for host in emulation.hosts if host.vlan in (0, vlan)}
    if vlan == 20:
        tags[emulation.host(HYBRID)] = 20
    return {host: tag for host, tag in tags.items() if host is not but}


def join_all(emulation, address):
    """Has every host join in the VLANs 10 and 20, as far as it is in them. Returns the receivers of each."""
    receivers = {}
    for vlan in (10, 20):
        group, tags = f"vlan{vlan}:{address}", tags_in(emulation, vlan, None)
        receivers[vlan] = {host: host.join(group if tag else address) for host, tag in tags.items()}

        def joined(group=group, tags=tags):
            return [len(each["members"]) for each in emulation.api.get("groups", group=group)] == [len(tags)]

        wait_until(joined, f"the members of {group}", 10, 0.01)
    return receivers


@pytest.mark.parametrize("address", [GROUP, "ff15::1"])
def test_full_frames_of_a_stream_stay_in_their_vlan_from_the_first(emulation, wires, address):
    receivers = join_all(emulation, address)
    trees, vlans = [], (10, 10, 20)
    for name, group, vlan in zip(("h1", "h1_2", "h1_3"), (address, f"vlan10:{address}", address), vlans, strict=True):
        source = emulation.host(name)
        trees.append((source, tags := tags_in(emulation, vlan, source), group))
        wires.expect(source.send(group, count=30), tags, 1500)  # the first of these go by way of the controller
    assert [tree["branch_nodes"] for tree in wait_trees(emulation, trees)] == [[1, 2]] * 3
    for (source, tags, group), vlan in zip(trees, vlans, strict=True):
        wires.expect(burst(source, [receivers[vlan][host] for host in tags], group), tags, 1500)
    assert {f"vlan10:{address}", f"vlan20:{address}"} == {
        each for each in emulation.api.get("channels") if each.endswith(address)
    }


@pytest.mark.parametrize("unicast", [True], ids=["unicast"], indirect=True)
def test_a_leaf_changes_between_tagged_untagged_and_both_under_traffic(emulation, wires):
    source, access, trunk, group = *map(emulation.host, ("h1", "h3", "h3_2")), "vlan10:239.2.2.2"
    staying = access.join(group)
    emulation.wait_tree(source, [access], group)
    for stays, comes in ((access, trunk), (trunk, access)):
        sender, coming = source.send(group), comes.join(group)
        emulation.wait_tree(source, [stays, comes], group)
        first = sender.sent
        coming.wait_for(sender)
        last = sender.sent
        staying.wait_for(sender)
        staying.leave()
        emulation.wait_tree(source, [comes], group)
        sender.stop()
        coming.wait_for(sender)
        assert staying.delivery(sender, stop=last).exactly_once
        assert coming.delivery(sender, first).exactly_once
        wires.expect(source.send(group, count=10), {comes: UNTAGGED if comes.vlan else 10})
        staying = coming


def test_queries_and_reports_have_the_tag_of_their_port(emulation, wires):
    access_router, trunk_router = map(emulation.host, ROUTERS)
    member, access, trunk = map(emulation.host, ("h4_3", "h2", "h2_2"))
    captures = {host: Capture(host, emulation._network) for host in (access_router, trunk_router, access, trunk)}
    for address in ("239.3.3.3", "ff15::3"):
        member.join(address)
        access.join(frames.beside(address, "239.4.4.4", "ff15::4"))

        def reported(host, address=address):
            return captures[host].tags(lambda frame: parts_of(address).packed in frame and not frames.queried(frame))

        wait_until(lambda: reported(access_router) and reported(trunk_router), "the reports", 10, 0.01)
        assert [reported(host) for host in captures] == [{UNTAGGED}, {30}, set(), set()]
    for mld in (False, True):

        def queried(host, mld=mld):
            return captures[host].tags(lambda frame: frames.queried(frame) == (0, mld))

        wait_until(lambda: queried(access) and {10, 30} <= queried(trunk), "the queries", 10, 0.01)
        assert queried(access) == {UNTAGGED}


@pytest.mark.parametrize("address", [MDNS, "ff02::fb"])
def test_the_flood_stays_in_its_vlan(emulation, wires, address):
    for name, vlan, tagged in (("h1", 10, 0), ("h3_3", 20, 0), ("h2_2", 10, 1), ("h2_2", 0, 0), (HYBRID, 20, 1)):
        source = emulation.host(name)
        sender = source.send(f"vlan{vlan}:" * tagged + address, count=20)
        wires.expect(sender, tags_in(emulation, vlan, source), 1500)


def test_unicast_and_broadcast_stay_in_their_vlan(emulation, wires, unicast):
    one, beside, far, trunk, stranger = map(emulation.host, ("h1", "h1_4", "h3", "h3_2", "h3_3"))
    nobody = "100.10.9.9"
    if not unicast:
        for to in (frames.BROADCAST, mac_of(far)):
            wires.expect(send_crafted(one, nobody, to), {})
        return
    for ipv6 in (False, True):
        for host in (one, beside, far, trunk):
            host.interface_in(10, ipv6)
        for peer in (beside, far, trunk):
            ping(one, peer.address_in(10, ipv6), interval=0.01)
    ping(stranger, emulation.host("h1_3").address, interval=0.01)
    for source, name, peer, tag in (
        (one, nobody, beside, UNTAGGED),
        (one, nobody, far, UNTAGGED),
        (one, nobody, trunk, 10),
        (far, nobody, trunk, 10),
        (trunk, f"vlan10:{nobody}", one, UNTAGGED),
        (trunk, f"vlan10:{nobody}", far, UNTAGGED),
    ):
        wires.expect(send_crafted(source, name, mac_of(peer)), {peer: tag})
    wires.expect(send_crafted(one, nobody, frames.BROADCAST), tags_in(emulation, 10, one))
    sender = send_crafted(one, nobody, mac_of(stranger))  # whom VLAN 10 does not know
    wires.expect(sender, tags_in(emulation, 10, one))


def test_tagged_frames_are_refused_unless_port_vlans_lists_the_port(emulation, wires):
    access, hybrid = emulation.host("h1"), emulation.host(HYBRID)
    join_all(emulation, "239.5.5.5")
    before = emulation.api.get("statistics")["problems"].get("vlan-refused", 0)
    refused = [
        send_crafted(host, f"vlan{vlan}:{address}", count=2)
        for host, vlan in ((access, 10), (access, 20), (hybrid, 30))
        for address in ("239.5.5.5", MDNS)
    ]
    wires.expect(hybrid.send("vlan20:239.5.5.5", count=20), tags_in(emulation, 20, hybrid))
    wires.expect(hybrid.send("239.5.5.5", count=20), tags_in(emulation, 10, hybrid))
    for sender in refused:
        wires.expect(sender, {})
    assert emulation.api.get("statistics")["problems"]["vlan-refused"] > before


def test_a_priority_tag_belongs_to_the_ports_vlan(emulation, wires):
    source, trunk = emulation.host("h1"), emulation.host("h3_2")
    tags = tags_in(emulation, 10, source)
    join_all(emulation, "239.6.6.6")
    for address in ("239.6.6.6", MDNS):
        for priority in (5, 0, 3):  # the stream's first packets have a tag, and then one rule serves both kinds
            sender = send_crafted(source, address, priority=priority)
            wires.expect(sender, tags)
            assert {frame.priority for frame in wires.frames(trunk, sender)} == {priority}


def test_a_restart_loses_nothing_and_the_commands_and_audits_agree(emulation, wires, unicast, obsta):
    access, trunk, far = map(emulation.host, ("h1", "h1_2", "h3"))
    streams = {access: "vlan10:239.7.7.7", trunk: "vlan10:ff15::7"}
    for group in streams.values():
        join_all(emulation, group.partition(":")[2])
    trees = [(source, tags_in(emulation, 10, source), group) for source, group in streams.items()]
    wait_trees(emulation, trees)
    senders = {source.send(group, rate=100): tags_in(emulation, 10, source) for source, group in streams.items()}
    senders[access.send(MDNS, rate=100)] = tags_in(emulation, 10, access)
    if unicast:
        ping(access, far.address, 1)
        senders[send_crafted(access, "100.10.9.9", mac_of(far), count=20_000)] = {far: UNTAGGED}
    emulation.stop_controller()
    emulation.start_controller()
    wait_trees(emulation, trees)
    assert_audits_agree(emulation)
    for sender in senders:
        sender.stop()
    for sender, tags in senders.items():
        wires.expect(sender, tags)

    def ask(*words):
        return obsta(*words, "--api", emulation.api.address)[:2]

    for receiver in (far.address, "s3:1", "s3:2", "s1:4"):
        status, output = ask("trace", streams[access], receiver)
        assert (status, "delivered" in output) == (0, True), output
    status, output = ask("trace", streams[access], "s3:3")
    assert (status, "s3 port 3 is an access port of VLAN 20" in output) == (1, True), output
    assert f"({access.address}, vlan10:239.7.7.7): receivers 7" in ask("show", "tree", streams[access])[1]
    if unicast:
        assert "delivered" in ask("trace", access.address, far.address)[1]
        rows = [row.split() for row in ask("show", "hosts")[1].splitlines()]
        assert [row[2:4] + row[-1:] for row in rows if row[0] == mac_of(far).hex(":")] == [["s3", "1", "10"]]


@aside
def test_a_reload_adds_access_ports_beside_a_normal_flow(ovs):
    wiring = Wiring(access_ports=(("h1", 10), ("h2", 10), ("h2_2", 20)))
    with (
        EmulatedNetwork(line(2), ["s1", "s1", "s2", "s2", "s2"], wiring=wiring) as network,
        controlling(network, access_ports="", **PROMPT_HOSTS) as controller,
    ):
        source, trunk, same, other, far_trunk = network.hosts_as_given()
        wires = Wires(network.hosts.values())
        same.join(GROUP)
        other.join(GROUP)
        wait_until(lambda: [len(g["members"]) for g in controller.api.get("groups", group=GROUP)] == [2], "the joins")
        wires.expect(source.send(GROUP, count=20), {same: UNTAGGED, other: UNTAGGED})  # `tag=` alone does nothing
        set_up_tree(controller, trunk, [far_trunk], "vlan10:239.2.2.2")
        steady = trunk.send("vlan10:239.2.2.2", rate=200)

        text, listed = controller.config_file.read_text(), network.settings["access_ports"]
        controller.config_file.write_text(text.replace("access_ports = ", f"access_ports = {listed}"))
        controller.process.send_signal(signal.SIGHUP)
        wait_until(lambda: controller.api.get("groups", group=f"vlan20:{GROUP}"), "the reload and the queries", 20)
        controller.wait_ready()
        for bridge in network.bridges.values():
            network.ovs.ofctl("add-flow", bridge, "priority=0,actions=NORMAL")
        set_up_tree(controller, source, [same], f"vlan10:{GROUP}")
        wires.expect(source.send(GROUP, count=20), {same: UNTAGGED})
        steady.stop()
        wires.expect(steady, {far_trunk: 10})

        in_vlan = {same: UNTAGGED, trunk: 10, far_trunk: 10}
        wires.expect(source.send(MDNS, count=20), in_vlan)
        wires.expect(send_crafted(source, "100.10.9.9", frames.BROADCAST), in_vlan)  # by NORMAL, as are the pings
        far_trunk.interface_in(10)
        for peer in (same, far_trunk):
            ping(source, peer.address_in(10), interval=0.01)
