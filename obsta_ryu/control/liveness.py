"""Notice links that die with their ports up, and switches that stop answering.

A link is checked by an echo, which the far switch bounces by rule. That tests both directions with one
packet-in, and still works when the far switch has lost its controller.
"""

from collections import Counter
from dataclasses import dataclass

from obsta_ryu.control import frames
from obsta_ryu.control.topology import Link, Topology
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.rules import PacketOut, Port
from obsta_ryu.forwarding.switch import Switch

TURNS = 5  # a round's echoes go out in this many batches, so that no join waits behind all of them
HEALTHY_ROUNDS = 2  # between echoes on a link that answers; they are most of the work of a controller at rest
LOST_ECHOES = 3  # rounds
REPEATS = 4  # echoes from each end after a lost one, so that a congested link is not taken for a dead one
BARRIER_ROUNDS = 30  # even an idle switch must answer this often


@dataclass(slots=True)
class _Watch:
    """Exists from a link's first unanswered echo to its next answered one."""

    lost: int = 1
    sent: bool = False  # a switch has confirmed that it sent the latest one

    def confirm(self) -> None:
        self.sent = True


class Liveness:
    """Counts rounds, not seconds, so that a pause of the controller is blamed on nobody else."""

    def __init__(self, topology: Topology, fabric: Fabric, stall_rounds: int, measuring: bool) -> None:
        """While the links are being measured, all get an echo in every round, and at the same time."""
        self.turns = 1 if measuring else TURNS
        self._healthy_rounds = 1 if measuring else HEALTHY_ROUNDS
        self._topology = topology
        self._fabric = fabric
        self._stall_rounds = stall_rounds
        self._round = 0
        self._awaited: set[Link] = set()
        self._watches: dict[Link, _Watch] = {}
        self._overdue: Counter[tuple[Switch, int]] = Counter()

    def echo_returned(self, port: Port) -> None:
        if link := self._topology.link_at.get(port):
            self.forget(link)

    def forget(self, link: Link) -> None:
        self._awaited.discard(link)
        self._watches.pop(link, None)

    def check_links(self, turn: int) -> list[Link]:
        """Send the next echo over one share of the links. Returns those that have lost too many."""
        dead = []
        echoes: dict[Switch, list[int]] = {}
        confirmations: list[tuple[Switch, _Watch]] = []
        switches = self._fabric.switches
        for link in [link for link in self._topology.up if link.a.switch % self.turns == turn]:
            ends = [end for end in link if switches[end.switch].ready]
            if link in self._awaited:
                watch = self._watches.setdefault(link, _Watch())
                watch.lost, watch.sent = watch.lost + watch.sent, False
                if watch.lost >= LOST_ECHOES:
                    dead.append(link)
                    continue
                confirmations += [(switches[end.switch], watch) for end in ends]
            elif ends and self._round % self._healthy_rounds == 0:
                self._awaited.add(link)
                del ends[1:]
            else:
                continue
            for end in ends:
                echoes.setdefault(switches[end.switch], []).extend(
                    [end.number] * (REPEATS if link in self._watches else 1)
                )
        for switch, ports in echoes.items():
            switch.send(PacketOut(tuple(ports), frames.ECHO), "probe")
        for switch, watch in confirmations:
            switch.when_confirmed(watch.confirm, "probe")
        return dead

    def check_switches(self) -> list[Switch]:
        """Returns those that have left a barrier unanswered for too long."""
        self._round += 1
        overdue: Counter[tuple[Switch, int]] = Counter()
        for switch in self._fabric.switches.values():
            if (barrier := switch.oldest_barrier) is not None:
                overdue[switch, barrier] = self._overdue[switch, barrier] + 1
            elif switch.in_doubt or (self._round + switch.dpid) % BARRIER_ROUNDS == 0:
                switch.request_barrier("probe")
        self._overdue = overdue
        return [switch for (switch, _), rounds in overdue.items() if rounds > self._stall_rounds]
