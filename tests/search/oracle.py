"""The rule "never worse than no controller", checked at each message that changes a table.

Whom the tables served before the message, they must serve after it, exactly once. No time is excused. A loss is, if:

- the receiver has left, or its port or its source's has been down;
- a link had changed without the controller's being able to know, and that alone explains the loss;
- the packets meet a switch that has lost rules, which could not yet be put back;
- admission has refused the receiver, and its stream is not of the highest priority.
"""

import copy
import math
from collections import defaultdict

from obsta_ryu.control import events
from obsta_ryu.forwarding.pipeline import Channel, Priority
from obsta_ryu.forwarding.rules import Delete, FlowKey, Port, PutFlow, PutGroup, PutMeter
from obsta_ryu.sharing.planner import RELIEVED
from tests.model import frames
from tests.search.delays import SlowWorld
from tests.search.tables import Finding, cable_of, follow

MDNS = "224.0.0.251"
CHANGES = (PutFlow, PutGroup, PutMeter, Delete)


def key_of(message):
    return message.key if isinstance(message, Delete) else getattr(message, message.__slots__[0]).key


class WatchedWorld(SlowWorld):
    def __init__(self, graph, seed=0, **settings):
        self.sources = {}  # each group's port
        self.served = {}  # each group's `Delivery`
        self.excused = set()  # (port, group) that are owed nothing until the controller has caught up with them
        self.damaged = set()  # switches that have lost rules
        self.hanging = set()  # switches that stop reading when they are next sent an edit of a tree
        self.running = True
        self.checked = 0  # deliveries that had to outlast a message
        self._tick = 0  # counts the controller's batches
        self._known_since = {}  # by cable that has changed: the batch from which the controller could know
        self._silently = set()  # those of them whose change no switch reports
        self._sent_at = {}  # by the id of a message
        self._owed = []  # packets on their way: the number, the group, and who must get it
        self._may_repeat = (
            set()
        )  # packets that were on their way when a receiver was cut off and attached again in place
        self._sent_of = defaultdict(list)  # the numbers of each group's packets, since the last check
        self._paths = defaultdict(dict)  # by group in `keep_order` and receiver: its path, while nothing may change it
        super().__init__(graph, seed, **settings)

    def channel(self, group):
        return Channel(frames.sender(frames.address(self.sources[group]), group), group)

    def stream_of(self, group):
        return self.controller.sources.get(self.channel(group)) if self.running else None

    def deliver(self, group, **supposing):
        source = self.sources[group]
        return follow(self, source, frames.data(frames.address(source), group, 0), **supposing)

    def wants(self, port, group):
        allowed = self.edge.config.allows(port, frames.parts(group)[0])
        return group in self.members[port] and port != self.sources[group] and allowed

    def own_vlan(self, port):
        """The VLAN of a host's untagged frames."""
        return self.edge.config.access.get(port, 0)

    def shares_vlan(self, sender, other):
        return self.edge.config.allows(other, self.own_vlan(sender))

    def is_owed(self, port, group):
        return self.wants(port, group) and (port, group) not in self.excused

    # What the controller can know

    def cable_changed(self, ends, silently=False):
        cable = frozenset(ends)
        self._known_since[cable] = math.inf
        (self._silently.add if silently else self._silently.discard)(cable)
        for paths in self._paths.values():
            for port in [port for port, path in paths.items() if not cable.isdisjoint(path)]:
                del paths[port]

    def _advance(self):
        if not self.running:
            return
        for cable in [cable for cable, since in self._known_since.items() if since == math.inf]:
            if self._has_learnt(cable):
                self._known_since[cable] = self._tick + 1
        self._tick += 1
        self.sent.clear()
        super()._advance()
        for dpid, (_, message, _) in self.sent:
            if isinstance(message, CHANGES):
                self._sent_at[id(message)] = self._tick, message
            if dpid in self.hanging and self._edits_tree(dpid, message):
                self.hanging.remove(dpid)
                self.deaf.add(dpid)
        for stream in self.controller.sources if self.controller.fabric.closed else ():
            if self.now < stream.cut_off_until:
                self._may_repeat.update(self._sent_of[stream.channel.group])
        if self.settings.stream_rates and self.settings.link_capacity:
            for stream in self.controller.sources:
                if stream.reservation.declared and stream.reason == RELIEVED and stream.update:
                    self._paths.pop(stream.channel.group, None)
                if stream.reservation.waiting and not stream.reservation.priority:
                    self.excused |= {(port, stream.channel.group) for port in stream.reservation.waiting}

    def _edits_tree(self, dpid, message):
        if isinstance(message, PutFlow) and message.flow.key.priority in (Priority.ROOT, Priority.REPLICA):
            return any(flow.key == message.flow.key for flow in self.flows(dpid))
        return isinstance(message, PutGroup) and message.replace

    def _has_learnt(self, cable):
        reports = (events.PortChanged, events.Connected)
        queues = [self.to_controller[end.switch] for end in cable if end.switch in self.to_controller]
        if any(isinstance(event, reports) for queue in queues for event in queue):
            return False
        if cable in self._silently:
            topology = self.controller.topology
            return (topology.link_at.get(min(cable)) in topology.up) == cable.isdisjoint(self.cut)
        return bool(queues)

    def start_controller(self, connect=None):
        self.running = True
        super().start_controller(connect)

    def stop_controller(self):
        super().stop_controller()
        self.running = False

    def _run(self, seconds):
        if self.running:
            super()._run(seconds)
        else:
            while self.step():
                pass
            self.now += seconds

    # Checks

    def _execute(self, dpid, outgoing):
        message, switch = outgoing.message, self.switches[dpid]
        sent_at, _ = self._sent_at.pop(id(message), (0, None))
        if not (self.sources and isinstance(message, CHANGES)):
            super()._execute(dpid, outgoing)
            return
        before = copy.copy(switch)
        before.flows, before.groups, before.failover = dict(switch.flows), dict(switch.groups), set(switch.failover)
        super()._execute(dpid, outgoing)
        key = key_of(message)
        if isinstance(key, FlowKey) and not Priority.VLAN_FLOOD < key.priority > Priority.PATH:
            self.check_no_loop()
            return
        for group, was in self.served.items():
            if any(port.switch == dpid for port in was.entered):
                now = self.served[group] = self.deliver(group)
                self._check_once(group, now)
                owed = {port for port in was.copies if self.is_owed(port, group)}
                self.checked += len(owed)
                if lost := owed - now.copies.keys():
                    self._judge(group, lost, sent_at, {dpid: before}, f"{message} to s{dpid}")
                if was.copies.keys() - now.copies.keys():
                    self._owed = [
                        (n, g, ports & now.copies.keys() if g == group else ports) for n, g, ports in self._owed
                    ]

    def _check_once(self, group, delivery):
        if twice := [port for port, count in delivery.copies.items() if count > 1]:
            raise Finding("duplicate", f"{twice} get {group} twice")
        if self.sources[group] in delivery.copies:
            raise Finding("reflection", f"{group} goes back to its source's bond")
        if delivery.leaks:
            raise Finding("leak", f"{sorted(delivery.leaks)} get {group}, whose VLAN they may not use")

    def _judge(self, group, lost, sent_at, before, cause):
        unknown = {cable for cable, since in self._known_since.items() if since > sent_at}
        hoped = self.deliver(group, whole=unknown)
        after, self.switches = self.switches, self.switches | before
        feared = self.deliver(group, broken=unknown)
        self.switches = after
        lost = (lost & feared.copies.keys()) - hoped.copies.keys()
        if lost and self.damaged.isdisjoint(port.switch for port in hoped.entered):
            raise Finding("loss", f"{sorted(lost)} lose {group} by {cause}")
        self._owed.clear()

    def network_changed(self):
        """Note whom the tables serve after a fault, which may cost the packets that are on their way."""
        self._owed.clear()
        self.served = {group: self.deliver(group) for group in self.sources}
        for group, delivery in self.served.items():
            self._check_once(group, delivery)

    def check_return(self, ends):
        """Check that a link that comes back takes the frames that a fast-failover group sends over it again."""
        before = self.served
        self.network_changed()
        for group, now in self.served.items():
            lost = [port for port in before[group].copies.keys() - now.copies.keys() if self.is_owed(port, group)]
            admits = {
                Port(end.switch, flow.key.match.in_port)
                for end in ends
                for flow in self.flows(end.switch)
                if flow.key.priority == Priority.ADMIT_TUNNEL
            }
            if lost and any(end.switch not in self.damaged for end in now.entered.intersection(ends) - admits):
                raise Finding("return", f"{lost} lose {group} when the link {ends} returns")

    def check_no_loop(self):
        """Check that no frame arrives twice. A silently cut link may return at any moment, so it counts as whole."""
        silent = {cable_of(self, port) for port in self.cut if port.number in self.ports[port.switch]}
        one, other = self.random.sample(sorted(self.answering), 2)
        probes = [frames.data(frames.address(one), MDNS, 0)]
        if self.settings.unicast:
            probes.append(frames.plain(frames.mac(one), frames.mac(other), 0))
        for frame in probes:
            copies, *_, leaks = follow(self, one, frame, whole=silent)
            if max(copies.values(), default=0) > 1 or one in copies:
                raise Finding("loop", f"a frame from {one} arrives twice, or comes back")
            if strangers := leaks or [port for port in copies if not self.shares_vlan(one, port)]:
                raise Finding("leak", f"a frame from {one} reaches {sorted(strangers)}")

    def send_checked(self, group):
        self._sent_of[group].append(number := self.send(self.sources[group], group))
        self._owed.append((number, group, set(self.served[group].copies)))

    def check_packets(self):
        """Check the delivery of the packets that were on their way while the tables changed."""
        if self.in_flight:
            return
        for number, group, ports in self._owed:
            if lost := [port for port in ports if self.is_owed(port, group) and not self.received[port][number]]:
                raise Finding("loss in flight", f"{lost} did not get a packet of {group}")
        for port, counts in self.received.items():
            if any(count > 1 + (number in self._may_repeat) for number, count in counts.items()):
                raise Finding("duplicate", f"{port} got a packet twice")
        for noted in (self._owed, self._sent_of, self._may_repeat):
            noted.clear()
        self.received.clear()

    def may_reorder(self):
        self._paths.clear()

    def check_order(self):
        """Check that each receiver in `keep_order` keeps the path that it has been settled on."""
        profiles = self.settings.parsed_profiles()
        for group, delivery in self.served.items():
            paths, stream = self._paths[group], self.stream_of(group)
            for port in list(paths):
                if not (profiles.of(group).keep_order and self.is_owed(port, group) and port in delivery.paths):
                    del paths[port]
                elif delivery.paths[port] != paths[port]:
                    raise Finding("order", f"{port} gets {group} by {delivery.paths[port]}, and did by {paths[port]}")
            settled = stream and stream.settled and not stream.tree.in_doubt  # or a move may be yet to arrive
            if profiles.of(group).keep_order and settled and self.is_calm and not self._drain_may_wait:
                paths |= {port: path for port, path in delivery.paths.items() if self.is_owed(port, group)}

    @property
    def _drain_may_wait(self):
        """Whether a drain may be waiting for a link that the controller has yet to find."""
        topology = self.controller.topology
        working = {end for end in self.cables if end.number in self.ports[end.switch] and end not in self.cut}
        return bool((topology.drained_links or topology.drained_switches) and working - topology.link_ends)

    @property
    def is_calm(self):
        """Whether the controller is running, and has heard and said all that there is."""
        queues = (*self.to_switch.values(), *self.to_controller.values())
        busy = any(queues) or self.in_flight or math.inf in self._known_since.values()
        return self.running and not (busy or self.damaged or self.controller.recovery.active)

    def catch_up(self):
        """End the excuses that no longer hold."""
        switches = self.controller.fabric.switches if self.running else {}
        for dpid in [dpid for dpid in self.damaged if dpid in self.to_switch and dpid in switches]:
            held = {entry.key for entry in self.flows(dpid) + self.groups(dpid)}
            wanted = {key for key in switches[dpid].wanted if isinstance(key, FlowKey | int)}
            if switches[dpid].ready and not self.to_switch[dpid] and held >= wanted:
                self.damaged.remove(dpid)
        for port, group in list(self.excused) if self.is_calm else ():
            stream, members = self.stream_of(group), self.controller.membership.members(group)
            heard = port.switch in self.to_switch and any(member.port == port for member in members)
            if stream and stream.settled and heard and stream.tree.route.serves(port) and self.wants(port, group):
                self.excused.remove((port, group))
