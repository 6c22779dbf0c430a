"""The real core, model switches and hosts, with every message and packet moved one step at a time.

A seeded choice decides what happens next, so messages take effect in any order that barriers allow, with
packets in flight between them.
"""

import random
from collections import Counter, defaultdict, deque

import networkx as nx

from obsta_ryu.control import events
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.operator import overrides
from obsta_ryu.control.port_config import PortConfig
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.forwarding import pipeline, segment
from obsta_ryu.forwarding.rules import (
    Barrier,
    Disconnect,
    Group,
    Meter,
    Port,
    PortCounters,
    PutFlow,
    PutGroup,
    PutMeter,
    Read,
    ReadCounters,
    ReadTables,
    ReadTraffic,
    ReadUsage,
    Tables,
    Traffic,
    Usage,
)
from obsta_ryu.openflow.encode import encode
from tests.model import frames
from tests.model.edge import Edge
from tests.model.frames import address
from tests.model.switch import CONTROLLER, ModelSwitch, Refusal

GROUP = "239.1.1.1"
# Every kind of channel: a group, and the priority in its packets' tags
KINDS = [(GROUP, 0), ("ff15::1", 0), (f"vlan10:{GROUP}", 5), ("vlan4094:ff15::1", 0), (GROUP, 3)]
HOST_PORTS = (1, 2)
MAX_HOPS = 100
FLOOD = (pipeline.Priority.FLOOD_STATE, pipeline.Priority.PIM, pipeline.Priority.VLAN_IN_USE)


def host(dpid, number=1):
    return Port(dpid, number)


def _shows_storms(key):
    from_link = key.priority in (pipeline.Priority.ADMIT_TUNNEL, pipeline.Priority.KNOWN_SENDER)
    return segment.is_flood(key) or (from_link and not key.match.eth_src)


class World:
    def __init__(self, graph, seed=0, say_live=True, **settings):
        """`graph` has positive integers for nodes, and may have parallel links."""
        self.random = random.Random(seed)
        self.say_live = say_live
        settings = self._given = {"query_response_interval": 0.1} | settings  # model hosts answer at once
        self.settings = parse_settings({name: str(value) for name, value in settings.items()})
        self.graph = nx.Graph(graph)
        for *_, link in self.graph.edges(data=True):
            link.setdefault("weight", 1.0)
        self.now = 1000.0
        self.switches = {dpid: ModelSwitch() for dpid in graph}
        self.ports = {dpid: set(HOST_PORTS) for dpid in graph}
        self.cables = {}
        for ends in graph.edges():
            a, b = (Port(dpid, max(self.ports[dpid]) + 1) for dpid in ends)
            self.cables |= {a: b, b: a}
            for end in (a, b):
                self.ports[end.switch].add(end.number)
        self.edge = Edge(PortConfig(self.settings, Inventory(self.graph)), self.is_working)
        for bond, members in self.edge.config.bonds.items():
            self.ports[bond.switch].update(members)
        self.cut = set()  # ports that send nothing, though they are up
        self.dead = set()  # ports that are up, but not live
        for dpid, switch in self.switches.items():
            switch.is_live = lambda number, dpid=dpid: number in self.ports[dpid] and (dpid, number) not in self.dead
        self.full = set()  # ports whose queue has room for nothing but data
        self.arrived, self.left = Counter(), Counter()  # frames, by port
        self.ignore = lambda dpid, message: False
        self.packet_in_length = None
        self.deaf = set()  # switches that have stopped reading
        self.mute = set()  # switches that never answer a barrier
        self.refuse = lambda dpid, message: False
        self.to_switch, self.to_controller = {}, {}
        self.in_flight = []
        self.members = defaultdict(set)
        self.answering = {}  # by port: the host there that answers ARP, named by the port on which it was first seen
        self.received = defaultdict(Counter)  # by host port, of packet numbers
        self.captured = defaultdict(list)  # by host port, other frames
        self.queries = Counter()  # by host port, VLAN, and whether they are MLD's
        self.crossed = Counter()  # of (from, to) by data packets
        self.sent = []  # (dpid, Outgoing)
        self.log = []
        self.packets = 0
        self.priorities = {}  # by group
        self._as_sent = {}  # by number: a packet, from its tag on
        self.rates = {}  # Mbit/s by group, which the roots' counters show though no packet is sent
        self.policed = 0  # what every meter says it has dropped
        self.speeds = {}  # by port
        self.on_step = lambda: None
        self.start_controller()
        self.run(0.6)

    def is_working(self, port):
        return self.switches[port.switch].is_live(port.number)

    def is_up(self, port):
        """Whether a port has a carrier, or any member of a bond has."""
        return any(member.number in self.ports[port.switch] for member in self.edge.members(port))

    # The controller and its connections

    def start_controller(self, connect=None):
        self.to_switch, self.to_controller = {}, {}
        self.controller = Controller(self.settings, Inventory(self.graph), self.random.randbytes(32))
        for dpid in self.switches if connect is None else connect:
            self.connect(dpid)

    def restart_with(self, **settings):
        """Restart the controller with other settings. The old and the new form of a flow may then both match."""
        self.settings = parse_settings({name: str(value) for name, value in (self._given | settings).items()})
        for switch in self.switches.values():
            switch.break_tie = self.random.choice
        self.start_controller()

    def reload(self):
        """Hand the connections to a new core, with the messages that the switches have yet to act on."""
        unfinished, kept = self.to_switch, self.controller.overrides
        self.start_controller(connect=list(unfinished))
        overrides.replace_all(self.controller, kept, quietly=True)
        for dpid, queue in unfinished.items():  # their answers are taken for another app's
            self.to_switch[dpid] = [each._replace(sequence=None) for each in queue]

    def override(self, check, *arguments, **named):
        """Check and apply an override as the API does. `check` is a function of `overrides`."""
        overrides.apply(self.controller, check(self.controller, *arguments, **named))

    def stop_controller(self):
        self.to_switch, self.to_controller = {}, {}

    def connect(self, dpid):
        self.to_switch[dpid] = []
        speeds = {port.number: speed for port, speed in self.speeds.items() if port.switch == dpid}
        up = frozenset(self.ports[dpid])
        live = frozenset(filter(self.switches[dpid].is_live, up if self.say_live else ()))
        self.to_controller[dpid] = deque([events.Connected(dpid, up, None, speeds, live)])

    def disconnect(self, dpid):
        del self.to_switch[dpid], self.to_controller[dpid]
        if dpid in self.controller.fabric.switches:
            self.controller.handle(events.Disconnected(dpid), self.now)

    def tell(self, dpid, event):
        if dpid in self.to_controller:
            self.to_controller[dpid].append(event)

    def _handle(self, event):
        self.controller.handle(event, self.now)
        self._advance()

    def _advance(self):
        output = self.controller.advance(self.now)
        self.log += [record.text for record in output.records]
        for dpid, batch in output.messages.items():
            self.sent += [(dpid, outgoing) for outgoing in batch]
            if any(isinstance(outgoing.message, Disconnect) for outgoing in batch):
                self.disconnect(dpid)
            elif dpid in self.to_switch:
                self.to_switch[dpid] += batch

    # Single steps

    def _switch_step(self, dpid):
        queue = self.to_switch[dpid]
        free = next((i for i, item in enumerate(queue) if isinstance(item.message, Barrier)), len(queue))
        self._execute(dpid, queue.pop(self.random.randrange(free) if free else 0))

    def _execute(self, dpid, outgoing):
        (sequence, message, _), switch = outgoing, self.switches[dpid]
        if self.ignore(dpid, message) or (sequence is None and isinstance(message, Barrier | Read)):
            pass
        elif isinstance(message, Barrier):
            if dpid not in self.mute:
                self.tell(dpid, events.BarrierAnswered(dpid, sequence))
        elif isinstance(message, ReadTables):
            meters = self.meters(dpid) if message.meters else ()
            flows, groups = (self.flows(dpid), self.groups(dpid)) if message.rules else ([], [])
            packets = {flow.note.key: flow.packets for flow in switch.flows.values()} if message.rules else {}
            self.tell(dpid, events.Replied(dpid, sequence, Tables(flows, groups, packets, True, meters)))
        elif isinstance(message, ReadUsage):
            flows = [flow for flow in switch.flows.values() if pipeline.channel_of(flow.note.key)]
            counts = {f.note.key: self._bytes_of(f) for f in flows if f.note.key.match.in_port == message.port}
            self.tell(dpid, events.Replied(dpid, sequence, Usage(counts, dict.fromkeys(switch.meters, self.policed))))
        elif isinstance(message, ReadCounters):
            self.tell(dpid, events.Replied(dpid, sequence, self._counters(dpid)))
        elif isinstance(message, ReadTraffic):
            packets = {flow.note.key: flow.packets for flow in switch.flows.values() if _shows_storms(flow.note.key)}
            self.tell(dpid, events.Replied(dpid, sequence, Traffic(self._counters(dpid), packets)))
        else:
            try:
                if self.refuse(dpid, message):
                    raise Refusal("EPERM")
                note = next(
                    (getattr(message, name) for name in ("flow", "group", "meter") if hasattr(message, name)), 0
                )
                self._emit(dpid, None, switch.execute(encode(message, 0), self.now, note), 0)
            except Refusal as refusal:
                if sequence is not None:
                    self.tell(dpid, events.Refused(dpid, sequence, str(refusal)))

    def _counters(self, dpid):
        return {n: PortCounters(self.left[dpid, n], self.arrived[dpid, n], 0, 0, 0) for n in self.ports[dpid]}

    def _bytes_of(self, flow):
        return int(flow.bytes)

    def _report_removals(self):
        """Report the removed flows as late as Open vSwitch may: after any barrier."""
        for dpid, switch in self.switches.items():
            while switch.removed:
                if (flow := switch.removed.pop()).report_removal:
                    self.tell(dpid, events.FlowRemoved(dpid, flow.key, idle=False))

    def _packet_step(self):
        port, frame, hops = self.in_flight.pop(self.random.randrange(len(self.in_flight)))
        assert hops < MAX_HOPS, "a packet loops"
        if port.number in self.ports[port.switch]:
            self.arrived[port] += 1
            self._emit(port.switch, port, self.switches[port.switch].forward(port.number, frame, self.now), hops)

    def _emit(self, dpid, in_port, copies, hops):
        for number, frame in copies:
            port, packet = Port(dpid, number), frames.read_data(frame)
            if number == CONTROLLER:
                self.tell(dpid, events.PacketIn(in_port, frame[: self.packet_in_length], frame.cookie))
            elif number not in self.ports[dpid] or port in self.cut or (port in self.full and not packet):
                pass
            elif port in self.cables:
                self.left[port] += 1
                self.crossed[dpid, self.cables[port].switch] += (
                    packet is not None or frames.read_plain(frame) is not None
                )
                self.in_flight.append((self.cables[port], frame, hops + 1))
            else:
                self.left[port] += 1
                self._reach_host(*self.edge.from_wire(port, frame), hops)

    def _reach_host(self, port, frame, hops):
        if packet := frames.read_data(frame):
            assert frame[:6] == frames.data("0.0.0.0", packet[0], 0)[:6]
            as_sent = frame[:12] + self._as_sent.get(packet[1], frame[12:])
            if port in self.edge.config.access:  # which loses the priority with the tag
                assert frames.untagged(frame) == frames.untagged(as_sent)
            else:
                assert frame == as_sent
            self.received[port][packet[1]] += 1
        elif (number := frames.read_plain(frame)) is not None:
            self.received[port][number] += 1
        elif port in self.answering and frames.asks_for(frames.untagged(frame)[1], self.answering[port]):
            self.inject(port, frames.tagged(frames.arp(self.answering[port], frame[6:12]), frames.untagged(frame)[0]))
        elif subnet := frames.queried(frame):
            self.queries[(port, *subnet)] += 1
            self._hear_query(port, subnet, frame)
        else:
            self.captured[port].append(frame)

    def step(self):
        """Do one thing. False if there is nothing to do."""
        choices = [("switch", d) for d, queue in self.to_switch.items() if queue and d not in self.deaf]
        choices += [("controller", dpid) for dpid, queue in self.to_controller.items() if queue]
        if not choices and not self.in_flight:
            return False
        if choices:
            kind, dpid = self.random.choice(choices)
            if kind == "switch":
                self._switch_step(dpid)
            else:
                self._handle(self.to_controller[dpid].popleft())
            self.on_step()
        for _ in range(self.random.choice((0, 1, 3, 20)) if choices else 1):
            if self.in_flight:
                self._packet_step()
        return True

    def steps(self, count):
        """Take some steps, in which the clock moves by a few milliseconds: much is left unfinished."""
        self.now += 0.003
        self._report_removals()
        self._advance()
        for _ in range(count):
            self.step()

    def run(self, seconds):
        """Finish everything that is due within this time."""
        end = self.now + seconds
        while True:
            self._report_removals()
            self._advance()
            while self.step():
                pass
            if self.now >= end:
                return
            before, self.now = self.now, max(self.now, min(self.controller.next_deadline, end))
            for dpid, switch in self.switches.items():
                for flow in switch.flows.values() if self.rates else ():
                    if (channel := pipeline.channel_of(flow.note.key)) and self.rates.get(channel.group):
                        flow.bytes += self.rates[channel.group] * (self.now - before) / 8e-6
                        flow.hit = self.now
                for flow in switch.expire(self.now):
                    self.tell(dpid, events.FlowRemoved(dpid, flow.key, idle=True))

    # Hosts

    def inject(self, port, frame):
        self.inject_as_is(*self.edge.to_wire(port, frame))

    def inject_as_is(self, port, frame):
        self.in_flight.append((port, frame, 0))

    def _hear_query(self, port, subnet, frame):
        self._answer_query(port, subnet)

    def _answer_query(self, port, subnet):
        if groups := [g for g in self.members[port] if (frames.parts(g)[0], frames.is_ipv6(g)) == subnet]:
            self.inject(port, frames.report(address(port), frames.IS_EXCLUDE, groups))

    def join(self, port, group=GROUP):
        self.members[port].add(group)
        self._report(port, frames.TO_EXCLUDE, group)

    def leave(self, port, group=GROUP):
        self.members[port].discard(group)
        self._report(port, frames.TO_INCLUDE, group)

    def _report(self, port, record_type, group):
        port, frame = self.edge.to_wire(port, frames.report(address(port), record_type, [group]))
        self._emit(port.switch, port, self.switches[port.switch].forward(port.number, frame, self.now), 0)

    def send(self, port, group=GROUP, source=None):
        self.packets += 1
        frame = frames.data(source or address(port), group, self.packets, priority=self.priorities.get(group, 0))
        self._as_sent[self.packets] = frame[12:]
        self.inject(port, frame)
        return self.packets

    def reached(self, port, group=GROUP, source=None):
        """Send one packet, and return who got it how often."""
        self.crossed.clear()
        return self._who_got(self.send(port, group, source))

    def _who_got(self, number):
        self.run(0)
        return {receiver: counts[number] for receiver, counts in self.received.items() if counts[number]}

    def send_plain(self, port, to=frames.BROADCAST, source=None, vlan=0, priority=0):
        self.packets += 1
        self.inject(port, frames.tagged(frames.plain(source or frames.mac(port), to, self.packets), vlan, priority))
        return self.packets

    def reached_plain(self, port, to=frames.BROADCAST, source=None, vlan=0, priority=0):
        """As `reached`, for a frame that is not IP."""
        self.crossed.clear()
        return self._who_got(self.send_plain(port, to, source, vlan, priority))

    def introduce(self, ports, vlan=0):
        """Have these hosts send ARP, and answer it from now on."""
        for port in ports:
            self.answering[port] = port
            self.inject(port, frames.tagged(frames.arp(port), vlan))
        self.run(0.1)

    def stream(self, source, receivers, group=GROUP):
        for receiver in receivers:
            self.join(receiver, group)
        self.send(source, group)
        self.run(0.1)

    # Faults

    def ends(self, one, other):
        """The two ports of the first cable between two switches."""
        return next((a, b) for a, b in self.cables.items() if (a.switch, b.switch) == (one, other))

    def plug(self, one, other):
        """Add a cable on new ports, and return its ends."""
        ends = []
        for dpid in (one, other):
            taken = self.ports[dpid] | {port.number for port in (*self.cables, *ends) if port.switch == dpid}
            ends.append(Port(dpid, max(taken) + 1))
        a, b = ends
        self.cables |= {a: b, b: a}
        self.set_ports(ends, up=True)
        return a, b

    def set_ports(self, ports, up):
        for port in ports:
            (self.ports[port.switch].add if up else self.ports[port.switch].discard)(port.number)
            self.tell(port.switch, events.PortChanged(port, up, live=up and self.say_live))

    def set_live(self, ports, live):
        """Make a silent cut that BFD has noticed, or end it."""
        for port in ports:
            for each in (self.cut, self.dead):
                (each.discard if live else each.add)(port)
            self.tell(port.switch, events.PortChanged(port, True, live=live and self.say_live))

    def plant(self, dpid, entry):
        kind = {Group: PutGroup, Meter: PutMeter}.get(type(entry))
        message = kind(entry, replace=False) if kind else PutFlow(entry)
        self.switches[dpid].execute(encode(message, 0), self.now, entry)

    # Inspection

    def flows(self, dpid):
        return [flow.note for flow in self.switches[dpid].flows.values()]

    def groups(self, dpid):
        return [note for _, note in self.switches[dpid].groups.values()]

    def meters(self, dpid):
        return list(self.switches[dpid].meters.values())

    def links_used(self):
        """Return the links that the last packet of `reached` has crossed."""
        return set(+self.crossed)

    def logged(self, text):
        return [line for line in self.log if text in line]

    def as_sent(self, dpid):
        """The entries that the controller wants a switch to hold, with the members that it has chosen for bonds."""
        switch = self.controller.fabric.switches[dpid]
        return {key: switch.port_map.to_members(entry) for key, entry in switch.wanted.items()}

    def assert_tables_as_wanted(self):
        for dpid in self.controller.fabric.switches:
            held = {entry.key: entry for entry in self.flows(dpid) + self.groups(dpid) + self.meters(dpid)}
            assert held == self.as_sent(dpid)

    def assert_nothing_left(self):
        """Check that no rule, id or reservation is left, once every source has gone."""
        fabric = self.controller.fabric
        for dpid in self.switches:
            links = [p.number for p in self.controller.topology.link_at if p.switch == dpid]
            fixed = fabric.fixed_flows_of(dpid) + [pipeline.admit_flow(fabric.table, n) for n in links]
            held = {flow for flow in self.flows(dpid) if not (flow.key.priority in FLOOD or segment.is_flood(flow.key))}
            assert held == set(fixed)
            assert self.groups(dpid) == self.meters(dpid) == []
            assert fabric.switches[dpid].group_ids.used == set()
        assert fabric.lanes.ids.used == set()
        assert fabric.lanes.rules == fabric.bypass_lanes.rules == 0
        assert fabric.replica_ids.used == set()
        assert self.controller.sources.by_group == {}
        assert self.controller.admission.planner.loads.load == {}


def weighted(seed, nodes=12, links=22):
    """A connected random graph."""
    choose = random.Random(seed)
    graph = nx.Graph((node, choose.randrange(1, node)) for node in range(2, nodes + 1))
    while graph.number_of_edges() < links:
        graph.add_edge(*choose.sample(range(1, nodes + 1), 2))
    nx.set_edge_attributes(graph, {link: choose.uniform(0.1, 1) for link in graph.edges}, "weight")
    return graph


def ring(size):
    return nx.cycle_graph(range(1, size + 1))


def line(size):
    return nx.path_graph(range(1, size + 1))
