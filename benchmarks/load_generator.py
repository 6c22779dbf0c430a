"""A network of stand-in switches and hosts that speaks OpenFlow 1.3 and IGMPv3 to a controller on loopback.

It forwards nothing but link probes. It keeps its tables, so that it can list and count the rules, and tell when a
change has been committed.
"""

import heapq
import itertools
import random
import selectors
import socket
import struct
import time
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

import networkx as nx

from obsta_ryu.forwarding import addresses
from obsta_ryu.forwarding.pipeline import Priority
from tests.model import frames
from tests.model.switch import FAST_FAILOVER, flow_stats

HELLO, ECHO_REQUEST, FEATURES_REQUEST, PACKET_IN, PACKET_OUT, FLOW_MOD, GROUP_MOD = 0, 2, 5, 10, 13, 14, 15
MULTIPART_REQUEST, BARRIER_REQUEST, FLOW_STATS, GROUP_DESC, PORT_DESC = 18, 20, 1, 7, 13
ITEMS_PER_REPLY = 50
FLOW_REMOVED, REMOVED_BY_DELETE, SEND_FLOW_REM = 11, 2, 1
PORT_STATUS, PORT_MODIFIED, LINK_DOWN = 12, 2, 1
IN_PORT_FIELD, IPV4_DST = b"\x80\x00\x00\x04", b"\x80\x00\x18\x04"
SOURCE_PORT, RECEIVER_PORT = 1, 2
SAME_COMMIT = 0.02  # seconds within which edits on several switches are taken as one commit
RESPONSE_TIME = 10
RESTING = 3  # a switch sits out this many of a group's changes after one of its own


def routed_group(match):
    """The group that a tree's flow matches."""
    return socket.inet_ntoa(match[-4:]) if match[-8:-4] == IPV4_DST and match[-4:-1] != b"\xe0\0\0" else None


def flow_key(body):
    """A flow-mod's table, priority and match."""
    return body[16:17] + body[22:24] + body[40 : 40 + struct.unpack_from("!H", body, 42)[0]]


def source_address(switch):
    return f"10.1.{switch.dpid >> 8}.{switch.dpid & 255}"


@dataclass
class Change:
    reported: float
    first_barrier: float | None = None
    last_barrier: float | None = None


@dataclass(eq=False)
class Switch:
    dpid: int
    connection: socket.socket
    peers: dict = field(default_factory=dict)  # port -> (switch, port)
    incoming: bytearray = field(default_factory=bytearray)
    outgoing: bytearray = field(default_factory=bytearray)
    flows: dict = field(default_factory=dict)  # the message that made each
    buckets: dict = field(default_factory=dict)  # likewise, for groups
    groups: dict = field(default_factory=dict)  # id -> the multicast group that uses it
    committed: list = field(default_factory=list)  # changes that the next barrier completes
    joined: set = field(default_factory=set)


class LoadGenerator:
    def __init__(self, graph: nx.Graph, port: int):
        """Connect a switch for each of the graph's nodes, which are datapath ids."""
        self.random = random.Random(0)
        self.selector = selectors.DefaultSelector()
        self.switches = {}
        self.writable = set()
        self.answers = []  # a heap of (time, order, switch, groups)
        self.order = itertools.count()
        self.receivers = defaultdict(list)
        self.resting = defaultdict(lambda: deque(maxlen=RESTING))
        self.sources = {}
        self.latest = {}  # the latest change of each group
        self.pending = set()  # the groups whose latest change is not committed
        self.exchanged = Counter()  # messages in both directions, by type
        self.written = None  # if it is a list: (time, datapath id, type, body) of each change of a table
        for dpid in graph:
            connection = socket.create_connection(("127.0.0.1", port))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setblocking(False)
            switch = self.switches[dpid] = Switch(dpid, connection)
            self.selector.register(connection, selectors.EVENT_READ, switch)
            self.send(switch, HELLO, 0)
        for ends in graph.edges:
            a, b = ((switch, RECEIVER_PORT + 1 + len(switch.peers)) for switch in map(self.switches.get, ends))
            a[0].peers[a[1]], b[0].peers[b[1]] = b, a

    def close(self):
        for switch in self.switches.values():
            switch.connection.close()

    # OpenFlow

    def send(self, switch, kind, xid, body=b""):
        self.exchanged[kind] += 1
        switch.outgoing += struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body
        self.writable.add(switch)

    def packet_in(self, switch, port, frame):
        head = struct.pack("!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 1, 0, 0, 1, 12, 0x80000004, port)
        self.send(switch, PACKET_IN, 0, head + frame)

    def poll(self, timeout):
        while self.answers and self.answers[0][0] <= time.monotonic():
            *_, switch, groups = heapq.heappop(self.answers)
            if groups := switch.joined.intersection(groups):
                self.report(switch, frames.IS_EXCLUDE, groups)
        self.flush()
        for key, _ in self.selector.select(timeout):
            switch = key.data
            if not (data := switch.connection.recv(1 << 18)):
                raise ConnectionError(f"the controller closed the connection of switch {switch.dpid}")
            switch.incoming += data
            while len(switch.incoming) >= 8:
                _, kind, length, xid = struct.unpack_from("!BBHI", switch.incoming)
                if len(switch.incoming) < length:
                    break
                self.handle(switch, kind, xid, bytes(switch.incoming[8:length]))
                del switch.incoming[:length]
        self.flush()

    def flush(self):
        for switch in tuple(self.writable):
            try:
                del switch.outgoing[: switch.connection.send(switch.outgoing)]
            except BlockingIOError:
                continue
            if not switch.outgoing:
                self.writable.remove(switch)

    def handle(self, switch, kind, xid, body):
        self.exchanged[kind] += 1
        if self.written is not None and kind in (FLOW_MOD, GROUP_MOD):
            self.written.append((time.monotonic(), switch.dpid, kind, body))
        if kind == BARRIER_REQUEST:
            self.send(switch, kind + 1, xid)
            for group, change in switch.committed:
                change.last_barrier = time.monotonic()
                if change.first_barrier is None:
                    change.first_barrier = change.last_barrier
                    self.pending.discard(group)
            switch.committed.clear()
        elif kind == FLOW_MOD:
            self.flow_mod(switch, body)
        elif kind == GROUP_MOD:
            command, _, group_id = struct.unpack_from("!HBxI", body)
            switch.buckets[group_id] = body
            if command == 0:
                switch.groups[group_id] = None
            elif command == 1:
                self.edited(switch, switch.groups[group_id])
            else:
                del switch.groups[group_id], switch.buckets[group_id]
        elif kind == PACKET_OUT:
            length = struct.unpack_from("!H", body, 8)[0]
            for at in range(20, 16 + length, 16):
                self.packet_out(switch, int.from_bytes(body[at : at + 4], "big"), body[16 + length :])
        elif kind == ECHO_REQUEST:
            self.send(switch, kind + 1, xid, body)
        elif kind == FEATURES_REQUEST:
            self.send(switch, kind + 1, xid, struct.pack("!QIBB2xII", switch.dpid, 0, 254, 0, 0, 0))
        elif kind == MULTIPART_REQUEST:
            items = self.listing(switch, body[1], body[44:52])
            for start in range(0, len(items) + 1, ITEMS_PER_REPLY):
                head = struct.pack("!2sH4x", body[:2], start + ITEMS_PER_REPLY <= len(items))
                self.send(switch, kind + 1, xid, head + b"".join(items[start : start + ITEMS_PER_REPLY]))

    def listing(self, switch, subject, first_field):
        """The items of a multipart reply. Of the fields that a request for flows may match, only the port counts."""
        if subject == FLOW_STATS:
            port = first_field if first_field[:4] == IN_PORT_FIELD else b""
            return [flow_stats(body) for body in switch.flows.values() if body.startswith(port, 44)]
        if subject == GROUP_DESC:
            return [struct.pack("!H", len(body)) + body[2:] for body in switch.buckets.values()]
        return [struct.pack("!I60x", n) for n in (SOURCE_PORT, RECEIVER_PORT, *switch.peers) if subject == PORT_DESC]

    def flow_mod(self, switch, body):
        key = flow_key(body)
        if body[17] != 0:
            if key in switch.flows and switch.flows.pop(key)[37] & SEND_FLOW_REM:
                head = struct.pack("!8s2sBc28x", body[:8], body[22:24], REMOVED_BY_DELETE, body[16:17])
                self.send(switch, FLOW_REMOVED, 0, head + body[40:])
            return
        group = routed_group(key)
        if body[-8:-4] == b"\0\x16\0\x08":
            switch.groups[int.from_bytes(body[-4:], "big")] = group
        if key in switch.flows or (group and body[16] == 0):
            self.edited(switch, group)
        switch.flows[key] = body

    def edited(self, switch, group):
        """Note a commit. Building only adds entries: a commit edits one, or writes the root's flow."""
        change = self.latest.get(group)
        if change and (change.first_barrier is None or time.monotonic() < change.first_barrier + SAME_COMMIT):
            switch.committed.append((group, change))

    def packet_out(self, switch, port, frame):
        if frame[:6] == addresses.mac_bytes(addresses.ECHO) and port in switch.peers:
            self.packet_in(switch, port, addresses.mac_bytes(addresses.ECHO_REPLY) + frame[6:])
        elif port in switch.peers:
            self.packet_in(*switch.peers[port], frame)
        elif port == RECEIVER_PORT and frames.is_query(frame) and frame[30:34] == b"\xe0\0\0\1":
            groups, due = sorted(switch.joined), time.monotonic() + self.random.uniform(0, RESPONSE_TIME)
            for start in range(0, len(groups), 180):  # as many records as fit a frame
                heapq.heappush(self.answers, (due, next(self.order), switch, groups[start : start + 180]))

    def cut(self, switch, port):
        """Take a link down."""
        for end, number in ((switch, port), switch.peers[port]):
            del end.peers[number]
            self.send(end, PORT_STATUS, 0, struct.pack("!B7xI32xI24x", PORT_MODIFIED, number, LINK_DOWN))

    # Hosts

    def report(self, switch, record_type, groups):
        host = f"10.2.{switch.dpid >> 8}.{switch.dpid & 255}"
        self.packet_in(switch, RECEIVER_PORT, frames.report(host, record_type, groups))

    def _expect(self, group):
        self.pending.add(group)
        change = self.latest[group] = Change(time.monotonic())
        return change

    def _choose(self, group, switches):
        """Choose a switch, if possible not one that has just changed.

        A commit's late barrier can pass for that of the next change, and if we then undid that change before the
        controller had acted on it, no commit would ever come.
        """
        resting = self.resting[group]
        resting.append(self.random.choice([switch for switch in switches if switch not in resting] or switches))
        return resting[-1]

    def _join(self, group):
        switch = self._choose(group, [switch for switch in self.switches.values() if group not in switch.joined])
        self.receivers[group].append(switch)
        switch.joined.add(group)
        self.report(switch, frames.TO_EXCLUDE, [group])

    def add_group(self, size):
        number = len(self.sources) + 1
        group = f"239.1.{number >> 8}.{number & 255}"
        for _ in range(size):
            self._join(group)
        self.sources[group] = self.random.choice(list(self.switches.values()))
        return group

    def start_source(self, group):
        switch = self.sources[group]
        self.packet_in(switch, SOURCE_PORT, frames.data(source_address(switch), group, 0))
        self._expect(group)

    def change(self, group, size):
        """Make one join or leave, such that the group keeps about this size."""
        receivers = self.receivers[group]
        if len(receivers) < size or (len(receivers) == size and self.random.random() < 0.5):
            self._join(group)
        else:
            receivers.remove(switch := self._choose(group, receivers))
            switch.joined.remove(group)
            self.report(switch, frames.TO_INCLUDE, [group])
        return self._expect(group)

    # Counting

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self.poll(0.02)

    def run_until(self, condition, what):
        end = time.monotonic() + 120
        while not condition():
            if time.monotonic() > end:
                raise TimeoutError(what)
            self.poll(0.005)

    def link_ends(self):
        """How many ports admit tunnels."""
        priority = struct.pack("!BH", 0, Priority.ADMIT_TUNNEL)
        return sum(key.startswith(priority) for switch in self.switches.values() for key in switch.flows)

    def rules(self):
        keys = [key for switch in self.switches.values() for key in switch.flows]
        return {
            "flows": len(keys),
            "tree_flows": sum(routed_group(key) is not None for key in keys),
            "groups": sum(len(switch.groups) for switch in self.switches.values()),
        }

    def failover_rules(self):
        """Count the fast-failover groups and the bypasses, which are the only lanes that end in a plain output."""
        lane, switches = struct.pack("!BH", 1, Priority.LANE), self.switches.values()
        lanes = [body for switch in switches for key, body in switch.flows.items() if key.startswith(lane)]
        return {
            "failover_groups": sum(body[2] == FAST_FAILOVER for each in switches for body in each.buckets.values()),
            "bypass_flows": sum(body[-16:-10] == b"\0\0\0\x10\0\0" for body in lanes),
        }
