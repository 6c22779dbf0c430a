"""Find the links.

A hello from one port that arrives at another only suggests a link. It counts once a fresh challenge has crossed it in
each direction, within a short time, so a recorded frame proves nothing.

A plain bridge between two ports counts as a cable for as long as no host is heard on it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature, PortChange, PortKind
from obsta_ryu.control.frames import Probe
from obsta_ryu.control.network.former_links import FormerLinks
from obsta_ryu.control.network.ports import Ports
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import Trap
from obsta_ryu.forwarding.rules import Port

CHALLENGE_TIME = 0.5  # seconds
EAGER_ROUNDS = 5  # a new port gets a hello in each of these, and later only in every tenth
SLOW_ROUNDS = 10
SETTLING_TIME = 2.0  # until a switch has our rules, it may flood hosts' frames over its links
HOST_MEMORY = 300.0


@dataclass(slots=True)
class _Challenge:
    nonce: int
    deadline: float
    through_bridges: bool
    arrived_at: set[Port] = field(default_factory=set)


class Discovery(Feature):
    def __init__(self, context: Context, ports: Ports, former: FormerLinks, secret: bytes) -> None:
        super().__init__(context)
        self._ports = ports
        self._former = former
        self._secret = secret
        self._nonce = 0
        self._since: dict[Port, tuple[float, int]] = {}  # the time and round of each port's coming up
        self._host_heard: dict[Port, float] = {}
        self._challenges: dict[Link, _Challenge] = {}
        self._bridged: set[Port] = set()  # their latest link was proved through a bridge

    def port_changed(self, change: PortChange) -> None:
        port = change.port
        if change.before is PortKind.DOWN:
            self._since[port] = (self._fabric.now, self._clock.round)
            self.say_hello(port)
        elif change.after is PortKind.DOWN:
            self._since.pop(port, None)
            self._host_heard.pop(port, None)
            self._bridged.discard(port)

    def say_hello(self, port: Port) -> None:
        self._send(Probe(port, 0))

    def is_ours(self, probe: bytes) -> bool:
        return Probe.decode(probe, self._secret) is not None

    def packet_in(self, arrival: Arrival) -> None:
        port, frame, trap, link, channel, _, vlan, _ = arrival
        if trap is Trap.PROBE:
            proved = None if link or arrival.loop_probe or arrival.echo_reply else self._receive(port, frame)
            if proved and port in self._bridged and self._has_known_hosts(proved):
                self._disprove(proved)
            elif proved:
                self._ports.add_link(proved)
        elif (trap is Trap.IGMP and frames.reports_a_host(frame, vlan)) or (channel and not arrival.sample):
            self._hear_host(port, link)

    def _has_known_hosts(self, link: Link) -> bool:
        return any(feature.has_hosts(end) for end in link for feature in self._features)

    def _hear_host(self, port: Port, link: Link | None) -> None:
        """Note that a report or multicast data came in by a port. Neither crosses a link of ours."""
        if link and port not in self._bridged:
            text = f"{self._topology.inventory.port_title(port)} is a link, so the hosts' multicast there is ignored"
            self._journal.warn("host-on-link", port, text)
            return
        self._host_heard[port] = self._fabric.now
        if link:
            self._ports.remove_link(link, "it crosses a bridge that has hosts of its own")
        self._disprove(link or [port])

    def _disprove(self, ends: Iterable[Port]) -> None:
        for end in ends:
            self._former.give_up(end)

    def next_round(self) -> None:
        self._challenges = {k: c for k, c in self._challenges.items() if c.deadline > self._fabric.now}
        broken = self._topology.possible_links.union(*self._topology.down)
        for port, (_, first) in self._since.items():
            turn = (self._clock.round + port.switch) % SLOW_ROUNDS == 0
            if (turn or self._clock.round - first <= EAGER_ROUNDS or port in broken) and self._is_free(port):
                self.say_hello(port)
                self._send(Probe(port, 0, through_bridges=True))

    def _is_free(self, port: Port) -> bool:
        return port in self._since and self._topology.is_host_port(port) and self._fabric.switches[port.switch].ready

    def _send(self, probe: Probe) -> None:
        switch, number = probe.origin
        self._fabric.switches[switch].send_frame([number], probe.encode(self._secret), "probe")

    def _receive(self, port: Port, frame: bytes) -> Link | None:
        """Handle a hello or a challenge. Returns a link if this probe completes its proof."""
        title = self._topology.inventory.port_title
        probe = Probe.decode(frame, self._secret)
        if probe is None:
            self._journal.warn("forged-probe", port, f"{title(port)} sent a link probe that is not ours")
            return None
        if probe.origin.switch == port.switch or not (self._is_free(port) and self._is_free(probe.origin)):
            return None
        link = Link.between(probe.origin, port)
        if objection := self._objection(link):
            text = f"no link between {title(link.a)} and {title(link.b)}: {objection}"
            if not probe.through_bridges or self._settings.listed_links_only:  # a bridge may have hosts of its own
                self._journal.warn("forged-probe", link, text)
            self._disprove(link)
            return None
        challenge = self._challenges.get(link)
        if challenge is None or challenge.deadline < self._fabric.now:
            if probe.nonce == 0:
                self._challenge(link, probe.through_bridges)
        elif probe.nonce == challenge.nonce:
            challenge.arrived_at.add(port)
            if len(challenge.arrived_at) == 2:
                del self._challenges[link]
                (self._bridged.update if challenge.through_bridges else self._bridged.difference_update)(link)
                return link
        return None

    def _challenge(self, link: Link, through_bridges: bool) -> None:
        self._nonce += 1
        self._challenges[link] = _Challenge(self._nonce, self._fabric.now + CHALLENGE_TIME, through_bridges)
        for end in link:
            self._send(Probe(end, self._nonce, through_bridges))

    def _objection(self, link: Link) -> str | None:
        if self._settings.listed_links_only and not self._topology.inventory.graph.has_edge(*link.switches):
            return "the topology file does not list it"
        if why := next(filter(None, map(self._topology.port_config.why_no_link, link)), None):
            return why
        settled = max(self._since[end][0] for end in link) + SETTLING_TIME
        recent = max(settled, self._fabric.now - HOST_MEMORY)
        if any(self._host_heard.get(end, recent) > recent for end in link):
            return "a host has been heard there"
        return None
