"""Take a script's steps on the model switches, mend everything, and check what the controller has made of it."""

import contextlib

from obsta_ryu.base.vlans import name_in
from obsta_ryu.control.operator import overrides, views
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.control.streams.admission import MEASURING_TIME
from obsta_ryu.control.streams.states import OBSTRUCTED
from obsta_ryu.errors import InputError
from obsta_ryu.forwarding.pipeline import SAMPLE, Priority, channel_of
from obsta_ryu.forwarding.rules import Delete, FlowKey, PutFlow, Read
from obsta_ryu.sharing.planner import REVIEW
from tests.model import frames
from tests.model.crowd import cables
from tests.model.world import HOST_PORTS, host
from tests.search.oracle import CHANGES, MDNS, WatchedWorld, key_of
from tests.search.tables import Finding, follow

PACKET_PAUSE = 1.0  # seconds; less than the silence after which a second sender takes over
MOVE_TIME = 1.0  # seconds within which a viewer that has moved must have been heard
MEND_TIME = 60  # seconds within which all must be right again


class Walk:
    def __init__(self, script):
        self.script = script
        self.settings = dict(script.settings)
        self.world = world = WatchedWorld(script.graph, script.seed, **script.settings)
        self.cables = cables(world)
        self.hosts = [host(dpid, number) for dpid in world.switches for number in HOST_PORTS]
        self.away = set()  # switches without a control connection
        self.unanswered = set()  # switches whose next reply to a request is lost
        self.second_senders = {}  # by group
        self.contested = set()  # the groups that have had one, so that the controller may be listening for silence
        self.static = set()
        self.routers = set()
        self.mbps, self.mbps_since = 0.5, (world.now, 0)  # of each source; the time and the bytes at its last change
        world.ignore = self._loses_reply
        world._bytes_of = lambda flow: self._bytes_sent()
        world.introduce(self.hosts[::3])
        for port, group in script.members:
            world.join(port, group)
        world.sources = dict(script.sources)
        world.network_changed()
        self.wait(2)

    def run(self):
        for step in self.script.steps:
            self.take(step)
        self.finish()

    def take(self, step):
        self.world.random.seed(step.seed)
        getattr(self, step.kind)(*step.arguments)
        self.move(step.moves)
        if step.seconds is not None:
            self.wait(step.seconds)

    # Time

    def move(self, count):
        world = self.world
        with world.congestion():
            for _ in range(0, count, 5):
                world.send_checked(world.random.choice(list(world.sources)))
                world.steps(5)
        self._check()

    def wait(self, seconds):
        world, end = self.world, self.world.now + seconds
        world.send(sender := world.random.choice(self.hosts), self._mdns(sender))
        with world.congestion():
            for group in world.sources:
                world.send_checked(group)
            world.run(0)
        while True:
            for group, source in world.sources.items():
                if group in self.contested or not world.served[group].copies:
                    world.send_checked(group)
                if group in self.second_senders:
                    self._send_second(group, source)
            world.run(max(min(PACKET_PAUSE, end - world.now), 0))
            self._check()
            if world.now >= end:
                return

    def _mdns(self, port):
        return name_in(self.world.own_vlan(port), MDNS)

    def _send_second(self, group, source):
        """Send from the second port, but only beside a first sender that has its tree, which must keep it."""
        if self.world.served[group].copies:
            self.world.send(self.second_senders[group], group, frames.address(source))

    def _check(self):
        self.world.check_packets()
        self.world.check_order()
        self.world.catch_up()

    def _bytes_sent(self):
        since, count = self.mbps_since
        return int(count + self.mbps * (self.world.now - since) / 8e-6)

    # Hosts

    def join(self, port, group):
        if self.world.is_up(port):
            if group not in self.world.members[port]:  # the tables may be serving it for reasons of their own
                self.world.excused.add((port, group))
            self.world.join(port, group)

    def leave(self, port, group):
        if self.world.is_up(port):
            self.world.leave(port, group)

    def host_port(self, port):
        world = self.world
        for group, source in world.sources.items():
            world.excused |= {(each, group) for each in (self.hosts if port == source else [port])}
            if port == source:
                self.second_senders.pop(group, None)
        members = world.edge.members(port)
        for each in (world.cut, world.dead):
            each.difference_update(members)
        world.set_ports(members, not world.is_up(port))
        for member in members if len(members) > 1 else ():
            world.cable_changed([member])
        world.network_changed()

    def bond_member(self, bond, index, by_lacp):
        """Fail one member of a bond while the other works, or mend it. The host may use another member from now on."""
        world, members = self.world, self.world.edge.members(bond)
        if len(members) < 2 or not world.is_working(members[1 - index]):
            return
        member, sound = members[index], self._is_sound()
        if member in world.dead or (by_lacp and world.is_working(member)):
            world.set_live([member], member in world.dead)
        else:
            world.set_ports([member], not world.is_working(member))
        world.edge.turn += 1
        served = {group for group, delivery in world.served.items() if bond in delivery.copies}
        world.cable_changed([member])
        world.network_changed()
        if sound:
            self.wait(0)
            lost = [g for g in served if world.is_owed(bond, g) and bond not in world.served[g].copies]
            if lost and self._is_sound():
                raise Finding("bond", f"{bond} lacks {lost} since {member} has changed")

    def migrate(self, old, group, new, unplugged):
        """Move a viewer, which does not report by itself. Its old port may go down, as a bond's active leg does."""
        world, machine, vlan = self.world, b"\x02\xff" + frames.mac(old)[2:], frames.parts(group)[0]
        movable = world.wants(old, group) and group not in world.members[new] and new != world.sources[group]
        if not (movable and world.is_up(old) and world.is_up(new) and world.edge.config.allows(new, vlan)):
            return
        world.inject(old, frames.tagged(frames.rarp(machine), vlan))
        self.wait(0.1)
        noticed = (world.settings.unicast or unplugged) and self._is_sound() and self._is_heard(old, group)
        world.members[old].remove(group)
        world.members[new].add(group)
        world.excused.add((new, group))
        if unplugged:
            self.host_port(old)
        world.inject(new, frames.tagged(frames.rarp(machine), vlan))
        if noticed:
            for _ in range(4):  # hosts answer between two waits
                self.wait(MOVE_TIME / 4)
            if self._is_sound() and not self._is_heard(new, group):
                raise Finding("move", f"nobody has asked {new} for {group}, which has moved from {old}")

    def _is_heard(self, port, group):
        return any(
            member.port == port and not member.static for member in self.world.controller.membership.members(group)
        )

    def _is_sound(self):
        """Whether the controller hears every host, and can have its rules installed."""
        world = self.world
        connected = world.is_calm and world.to_switch.keys() == world.switches.keys()
        hampered = (
            world.deaf or world.mute or world.hanging or any(each.table_limits for each in world.switches.values())
        )
        forwarding = all(map(world.controller.host_ports.is_forwarding, filter(world.is_up, self.hosts)))
        return connected and forwarding and not hampered and views.topology(world.controller)["ready"]

    def second_sender(self, port, group):
        source = self.world.sources[group]
        allowed = self.world.edge.config.allows(port, frames.parts(group)[0])
        if port != source and allowed and not any(each == group for _, each in self.world.excused):
            self.second_senders[group] = port
            self.contested.add(group)
            self._send_second(group, source)

    def pim_hello(self, port):
        self.routers.add(port)
        self.world.inject(port, frames.pim_hello(frames.address(port)))

    # The operator

    def _override(self, check, *arguments):
        if self.world.running:
            with contextlib.suppress(InputError):  # as for a link that it does not know
                self.world.override(check, *arguments)

    def _pair(self, cable):
        return [end.switch for end in self.cables[cable]]

    def weight(self, cable, weight):
        self._override(overrides.set_weight, *self._pair(cable), weight)

    def drain_link(self, cable):
        self.world.may_reorder()
        drained = tuple(self._pair(cable)) in self.world.controller.topology.drained_links
        self._override(overrides.drain_link, *self._pair(cable), not drained)
        self.move(1)

    def drain_switch(self, dpid):
        self.world.may_reorder()
        self._override(overrides.drain_switch, dpid, dpid not in self.world.controller.topology.drained_switches)
        self.move(1)

    def static_join(self, port, group):
        self.static.add((port, group))
        self._override(overrides.add_static_join, port, group)

    # Links

    def _is_up(self, ends):
        return ends[0].number in self.world.ports[ends[0].switch]

    def _link_changed(self, ends, returned, silently=False):
        world = self.world
        if any(key.startswith("drain") for key in world.controller.overrides):  # it may offer a way off a drained link
            world.may_reorder()
        world.cable_changed(ends, silently)
        world.check_return(ends) if returned else world.network_changed()

    def carrier(self, cable):
        world, ends = self.world, self.cables[cable]
        up = not self._is_up(ends)
        world.dead.difference_update(ends)
        world.set_ports(ends, up)
        self._link_changed(ends, up and ends[0] not in world.cut)
        if ends[0] in world.cut:
            world.cable_changed(ends, silently=True)

    def flap(self, cable):
        for _ in range(2):
            self.carrier(cable)
            self.move(self.world.random.choice((0, 5, 15, 40)))

    def bfd(self, cable):
        world, ends = self.world, self.cables[cable]
        if self._is_up(ends):
            world.set_live(ends, live := ends[0] in world.dead)
            self._link_changed(ends, live)

    def silent_cut(self, cable):
        world, ends = self.world, self.cables[cable]
        if ends[0] not in world.dead:
            world.cut ^= set(ends)
            self._link_changed(ends, False, silently=True)

    # Switches

    def connection(self, dpid):
        self.away ^= {dpid}
        if dpid in self.world.to_switch:
            self.world.disconnect(dpid)
        self._connect()

    def _connect(self):
        world = self.world
        for dpid in sorted(world.switches.keys() - world.to_switch.keys() - self.away) if world.running else ():
            world.deaf.discard(dpid)
            world.mute.discard(dpid)
            world.connect(dpid)

    def stall(self, dpid):
        """Make a switch stop reading or answering, until its connection is closed and a step connects it again."""
        self.world.random.choice((self.world.deaf, self.world.mute)).add(dpid)

    def stall_at_edit(self, dpid):
        self.world.hanging.add(dpid)

    def reconnect(self):
        """Connect the switches whose connections the controller has closed."""
        self._connect()

    def fill_table(self, dpid, table, free):
        switch = self.world.switches[dpid]
        if table == "groups":
            switch.group_limit = len(switch.groups) + free
        else:
            switch.table_limits[table] = switch.count_flows(table) + free

    def empty_switch(self, dpid):
        world, switch = self.world, self.world.switches[dpid]
        if dpid in world.to_switch:
            world.disconnect(dpid)
        for table in (switch.flows, switch.groups, switch.meters, switch.removed):
            table.clear()
        self._damage(dpid)
        self._connect()

    def wipe_groups(self, dpid):
        switch = self.world.switches[dpid]
        switch.groups.clear()
        switch.delete_flows(
            lambda _, flow: flow.note.group is not None or any(o.failover_group for o in flow.note.outputs)
        )
        self._damage(dpid)

    def _damage(self, dpid):
        """Note that a switch has lost rules. Second senders stop, since a stream without its root is anybody's."""
        world = self.world
        world.damaged.add(dpid)
        self.second_senders.clear()
        world.may_reorder()
        world.network_changed()

    def lose_reply(self, dpid):
        self.unanswered.add(dpid)

    def _loses_reply(self, dpid, message):
        lost = dpid in self.unanswered and isinstance(message, Read)
        if lost:
            self.unanswered.remove(dpid)
        return lost

    # The controller

    def stop(self):
        self.world.stop_controller()

    def restart(self, *setting):
        kept = self.world.controller.overrides
        self._change(*setting)
        self.world.start_controller(connect=[])
        overrides.replace_all(self.world.controller, kept, quietly=True)
        self._connect()

    def reload(self, *setting):
        if self.world.running:
            self._change(*setting)
            self.world.reload()

    def _change(self, name=None, value=None):
        if name:
            self.settings[name] = value
            self.world.may_reorder()
            for switch in self.world.switches.values():  # the old and the new form of a flow may match together
                switch.break_tie = self.world.random.choice
            given = self.world._given | self.settings
            self.world.settings = parse_settings({name: str(value) for name, value in given.items()})

    def mend(self):
        world = self.world
        for cable, ends in enumerate(self.cables):
            if not self._is_up(ends):
                self.carrier(cable)
            if ends[0] in world.dead:
                self.bfd(cable)
            if ends[0] in world.cut:
                self.silent_cut(cable)
        for port in self.hosts:
            if not world.is_up(port):
                self.host_port(port)
            for index, member in enumerate(world.edge.members(port)):
                if not world.is_working(member):
                    self.bond_member(port, index, by_lacp=False)
        for switch in world.switches.values():
            switch.table_limits, switch.group_limit = {}, float("inf")
        for state in (self.away, self.unanswered, world.deaf, world.mute, world.hanging):
            state.clear()
        self._connect()

    # The end

    def finish(self):
        world = self.world
        self.mend()
        if not world.running:
            self.restart()
        self.second_senders.clear()
        self.mbps, self.mbps_since = 0.25, (world.now, self._bytes_sent())
        for port in self.hosts:
            for group in sorted(world.members[port]):
                world.join(port, group)  # as it would answer the next query
        self._converge(self._faults)
        self.restart()  # which forgets those who left while nobody heard them
        self._converge(self._faults, self._strangers)
        self._check_restart_changes_nothing()
        for port in set(world.sources.values()):
            self.host_port(port)
        self._converge(self._leftovers)

    def _converge(self, *checks):
        for _ in range(MEND_TIME // 2):
            self._connect()
            self.wait(2)
            if not (faults := [fault for check in checks for fault in check()]):
                return
        raise Finding("stuck", "; ".join(faults))

    def _faults(self):
        world, controller = self.world, self.world.controller
        if not (
            views.topology(controller)["ready"] and world.is_calm and len(controller.topology.up) == len(self.cables)
        ):
            yield "the controller is not ready"
            return
        for dpid in controller.fabric.switches:
            held = world.flows(dpid) + world.groups(dpid) + world.meters(dpid)
            if {entry.key: entry for entry in held} != world.as_sent(dpid):
                yield f"s{dpid} does not hold what is wanted"
        for group in world.sources:
            stream = world.stream_of(group)
            if not (stream and self._is_at_rest(stream) and stream.ingress == world.sources[group]):
                yield f"{group} is not settled"
                continue
            served = {*world.served[group].copies, *stream.reservation.waiting}
            if lacking := [port for port in self.hosts if world.wants(port, group) and port not in served]:
                yield f"{lacking} lack {group}"
            if abs((stream.gauge.mbps or self.mbps) - self.mbps) > 0.2:
                yield f"{group} is measured at {stream.gauge.mbps} Mbit/s"
        one, *others = sorted(world.answering)
        neighbours = {port for port in self.hosts if world.shares_vlan(one, port)} - {one}
        if lacking := neighbours - world.reached(one, self._mdns(one)).keys():
            yield f"{lacking} lack the flood"
        for other in neighbours.intersection(others) if world.settings.unicast else ():
            world.introduce([one, other], world.own_vlan(one))
            if follow(world, one, frames.plain(frames.mac(one), frames.mac(other), 0)).copies != {other: 1}:
                yield f"{one} does not reach {other}"

    def _is_at_rest(self, stream):
        """Whether a stream is settled, or could leave a drained link only by taking another's bandwidth."""
        topology = self.world.controller.topology
        draining = topology.drained_links or topology.drained_switches
        return stream.settled or (draining and stream.state is OBSTRUCTED and stream.reservation.reserved_path)

    def _strangers(self):
        for group, delivery in self.world.served.items():
            for port in delivery.copies.keys() - self.routers:
                if not (self.world.wants(port, group) or (port, group) in self.static):
                    yield f"{port} gets {group}"

    def _check_restart_changes_nothing(self):
        self.wait(2)  # for what is being retired
        watched = [stream for stream in self.world.controller.sources if stream.reservation.members]
        if len(watched) == 1 and watched[0].reservation.held_down and not watched[0].adopted_on:
            self.wait(MEASURING_TIME + REVIEW + 2)  # it began to rest among others, and its algorithm may owe it a move
        if changes := self.stream_changes(lambda: (self.restart(), self.wait(4))):
            raise Finding("replaced", f"a restart with nothing changed sent {changes[0]}")

    def stream_changes(self, action):
        """Run an action, and return the messages that change a rule of a stream meanwhile."""
        changes = []

        def note(dpid, message):
            key = key_of(message) if isinstance(message, CHANGES) else FlowKey(0, 0, b"")
            if isinstance(message, PutFlow) and self._only_samples(dpid, message.flow):
                return
            if isinstance(message, Delete) and isinstance(key, FlowKey) and self._has_timed_out(dpid, key):
                return
            if not isinstance(key, FlowKey) or channel_of(key) or (key.table and key.priority == Priority.LANE):
                changes.append(f"{message} to s{dpid}")

        self.world.ignore = note
        action()
        self.world.ignore = self._loses_reply
        return changes

    def _has_timed_out(self, dpid, key):
        return key not in {flow.key for flow in self.world.flows(dpid)}

    def _only_samples(self, dpid, flow):
        """Whether a flow only turns its copy for the controller on or off, as a duplicate source makes it do."""
        outputs = flow.outputs[1:] if SAMPLE in flow.outputs else (SAMPLE, *flow.outputs)
        return flow._replace(outputs=outputs) in self.world.flows(dpid)

    def _leftovers(self):
        world = self.world
        if world.controller.sources.by_group:
            yield "a stream outlasts its source"
        for dpid, switch in world.controller.fabric.switches.items():
            flows = [flow for flow in world.flows(dpid) if flow not in world.controller.fabric.fixed_flows]
            left = [flow for flow in flows if flow.key.priority in (Priority.ROOT, Priority.REPLICA, Priority.LANE)]
            if (
                left := left
                + world.groups(dpid)
                + world.meters(dpid)
                + [*switch.group_ids.used, *switch.meter_ids.used]
            ):
                yield f"s{dpid} is left with {left[0]}"
        if world.controller.fabric.lanes.ids.used or world.controller.fabric.replica_ids.used:
            yield "ids are left in use"
