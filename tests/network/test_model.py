"""The model switch against Open vSwitch: the same messages, the same frames, the same result."""

import random
import socket
import struct

import networkx as nx
import pytest
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from obsta_ryu.base.vlans import with_tag
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.vlans import ETH_P_ALL, TAG_SPACE, packet_socket, tag_in
from obsta_ryu.forwarding.rules import Barrier, Port, PutFlow, PutGroup
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.openflow.encode import encode
from tests.model import frames
from tests.model.switch import CONTROLLER, ModelSwitch, Refusal
from tests.model.world import GROUP, KINDS, World, address, host, weighted
from tests.network.support import line
from tests.openflow.test_wire import DATAPATH, applying, theirs

PORTS = range(1, 13)


class RealSwitch:
    """Frames are put through the tables by packet-outs, and caught at the hosts and on the connection."""

    def __init__(self, network):
        self.connection = socket.socket(socket.AF_UNIX)
        self.connection.connect(str(network.folder / "s1.mgmt"))
        self.stream = self.connection.makefile("rb")
        self.taps = {}
        for each in network.hosts.values():
            with each.namespace.entered():
                self.taps[each.port] = packet_socket()
            self.taps[each.port].bind((each.interface, ETH_P_ALL))
        self.exchange(struct.pack("!BBHI", 4, 0, 8, 0) + theirs(parser.OFPSetConfig(DATAPATH, 0, 0xFFFF)))

    def exchange(self, message):
        """The (type, body) pairs that the switch sends before it answers a barrier."""
        self.connection.sendall(message + encode(Barrier(), 0))
        answers = []
        while True:
            _, kind, length, _ = struct.unpack("!BBHI", self.stream.read(8))
            body = self.stream.read(length - 8)
            if kind == of.OFPT_BARRIER_REPLY:
                return answers
            answers.append((kind, body))

    def forward(self, in_port, frame, expected):
        actions = [parser.OFPActionOutput(of.OFPP_TABLE)]
        answers = self.exchange(theirs(parser.OFPPacketOut(DATAPATH, of.OFP_NO_BUFFER, in_port, actions, frame)))
        sent = []

        def collect():
            answers.extend(self.exchange(b""))
            while answers:
                kind, body = answers.pop()
                assert kind == of.OFPT_PACKET_IN
                (length,) = struct.unpack_from("!4xH", body)
                sent.append((CONTROLLER, body[-length:]))
            for port, tap in self.taps.items():
                try:
                    while True:
                        copy, ancillary, *_ = tap.recvmsg(2000, TAG_SPACE, socket.MSG_DONTWAIT)
                        sent.append((port, with_tag(copy, tag_in(ancillary))))
                except BlockingIOError:
                    pass
            return len(sent) >= expected

        wait_until(collect, "the copies that the model makes", 10, 0.001)
        return sent

    def close(self):
        for each in (self.stream, self.connection, *self.taps.values()):
            each.close()


@pytest.fixture
def both(ovs):
    with EmulatedNetwork(line(1), ["s1"] * len(PORTS)) as network:
        real, model = RealSwitch(network), ModelSwitch()

        def execute(message):
            refused = any(kind == of.OFPT_ERROR for kind, _ in real.exchange(message))
            try:
                model.execute(message)
            except Refusal:
                assert refused
            else:
                assert not refused
            return refused

        def forward(in_port, frame):
            expected = sorted(model.forward(in_port, frame))
            assert sorted(real.forward(in_port, frame, len(expected))) == expected
            return expected

        yield execute, forward
        real.close()


def test_the_corners_of_the_specification(both):
    execute, forward = both
    frame, output = frames.data("10.0.0.1", GROUP, 1), parser.OFPActionOutput
    first, second = (parser.OFPActionSetField(eth_dst=f"02:00:00:00:00:0{n}") for n in (1, 2))

    def flow(actions):
        return theirs(parser.OFPFlowMod(DATAPATH, match=parser.OFPMatch(in_port=1), instructions=applying(actions)))

    def group(command, *buckets):
        return theirs(
            parser.OFPGroupMod(DATAPATH, command, of.OFPGT_ALL, 5, [parser.OFPBucket(actions=b) for b in buckets])
        )

    def copies():
        return [(port, copy[5]) for port, copy in forward(1, frame)]

    execute(flow([output(2), first, output(3), second, output(1), output(of.OFPP_IN_PORT)]))
    assert copies() == [(1, 2), (2, frame[5]), (3, 1)]
    assert execute(flow([parser.OFPActionGroup(5)]))
    assert execute(group(of.OFPGC_MODIFY))
    execute(group(of.OFPGC_ADD, [output(2), first, output(3), second], [output(1)], [output(4)]))
    assert execute(group(of.OFPGC_ADD))
    execute(flow([parser.OFPActionGroup(5)]))
    assert copies() == [(3, 2), (4, frame[5])]
    execute(group(of.OFPGC_DELETE))
    execute(group(of.OFPGC_ADD, [output(4)]))
    assert copies() == []


@pytest.mark.parametrize("fast_failover", [False, True])
def test_the_tables_of_a_busy_switch(both, fast_failover):
    execute, forward = both
    limit = ",".join(f"s{dpid}:2=untagged+16-20" for dpid in weighted(4))
    world, choose = World(weighted(4), fast_failover=fast_failover, port_vlans=limit), random.Random(4)
    busiest = max(world.graph, key=world.graph.degree)
    switch, seen = world.switches[busiest], []
    original = switch.forward
    switch.forward = lambda port, frame, now: seen.append((port, frame)) or original(port, frame, now)
    for number in range(25):
        source, *receivers = map(host, choose.sample(list(world.graph), 5))
        like, priority = KINDS[number % len(KINDS)]
        world.priorities[group := frames.beside(like, f"239.0.0.{number}", f"ff15::1:{number}")] = priority
        world.stream(source, receivers, group)
        world.reached(source, group)
    world.run(1)
    for message in [PutGroup(g, replace=False) for g in world.groups(busiest)] + list(
        map(PutFlow, world.flows(busiest))
    ):
        assert not execute(encode(message, 0))
    seen += [(choose.choice(PORTS), frame) for _, frame in seen]
    for group in ("224.0.0.251", "vlan10:224.0.0.251", "vlan20:ff02::fb", "vlan21:ff32::1", "ff01::1", "vlan7:ff08::1"):
        frame = frames.data(address(host(busiest)), group, 0)
        seen += [(1, frame), (2, frame), (1, frames.tagged(frame, 10, kind=0x88A8))]
    assert {len(forward(port, frame)) for port, frame in seen} >= {0, 1, 2}


@pytest.mark.parametrize("unicast", [False, True])
def test_the_tables_of_a_switch_with_access_ports_and_a_bond(both, unicast):
    execute, forward = both
    world = World(
        nx.path_graph([1, 2, 3]),
        unicast=unicast,
        access_ports="s2:1=10, s2:2=10, s2:6=20",
        port_vlans="s2:2=20",
        bonds="s2:1+5, s2:7+8",
    )
    world.set_ports([Port(2, 6)], up=True)
    world.run(1)
    switch, seen = world.switches[2], []
    original = switch.forward
    switch.forward = lambda port, frame, now: seen.append((port, frame)) or original(port, frame, now)
    for vlan, ports in ((10, [host(2), host(2, 2)]), (20, [host(2, 2), Port(2, 6)])):
        ports += [host(1), Port(2, 7)]
        world.introduce(ports, vlan)
        for number, source in enumerate(ports * 2):
            world.priorities[group := f"vlan{vlan}:239.0.0.{number}"] = 5 * (number >= len(ports))
            world.stream(source, ports, group)
            for world.edge.turn in (0, 1):
                world.reached(source, group)
                world.reached(source, f"vlan{vlan}:224.0.0.251")
                world.reached_plain(source, frames.mac(ports[0]), vlan=vlan)
                world.inject(source, frames.bpdu(source))
    world.run(1)
    for message in [*(PutGroup(g, replace=False) for g in world.groups(2)), *map(PutFlow, world.flows(2))]:
        assert not execute(encode(message, 0))
    seen += [(1, frames.tagged(frames.plain(frames.mac(host(2)), frames.BROADCAST, 0), 10))]
    assert {len(forward(port, frame)) for port, frame in dict.fromkeys(seen)} >= {0, 1, 3, 4}
