"""Notice links that die with their ports up.

A link is checked by an echo, which the far switch bounces by rule. That tests both directions with one
packet-in, and still works when the far switch has lost its controller. A full queue loses echoes too, so a link is
given up only if the counters of its ports agree that next to nothing arrives.
"""

from dataclasses import dataclass, field
from functools import partial

from obsta_ryu.control import frames
from obsta_ryu.control.feature import Arrival, Context, Feature
from obsta_ryu.control.network.ports import Ports
from obsta_ryu.control.topology import Link
from obsta_ryu.forwarding.pipeline import echo_flows
from obsta_ryu.forwarding.rules import PacketOut, Port, PortCounters
from obsta_ryu.forwarding.switch import Switch

HEALTHY_ROUNDS = 2  # between echoes on a link that answers; they are most of the work of a controller at rest
LOST_ECHOES = 3  # rounds
REPEATS = 4  # echoes from each end after a lost one. A direction that works delivers at least these, or is busy.


@dataclass(slots=True)
class _Watch:
    """The state of a link from its first unanswered echo to its next answered one."""

    lost: int = 1
    sent: bool = False  # a switch has confirmed that it sent the latest one
    received: dict[Port, int] = field(default_factory=dict)  # each end's counter when the watch began
    reading: set[Port] | None = None  # the ends whose counters the verdict waits for

    def confirm(self) -> None:
        self.sent = True

    def note_counter(self, end: Port, counters: dict[int, PortCounters] | None) -> None:
        if counters and end.number in counters:
            self.received[end] = counters[end.number].received


class Liveness(Feature):
    def __init__(self, context: Context, ports: Ports) -> None:
        super().__init__(context)
        self._healthy_rounds = 1 if self._settings.live_weights else HEALTHY_ROUNDS
        self._ports = ports
        self._echo_keys = [flow.key for flow in echo_flows(self._fabric.table)]
        self._awaited: set[Link] = set()
        self._watches: dict[Link, _Watch] = {}

    def packet_in(self, arrival: Arrival) -> None:
        if link := arrival.echoed:
            self._forget(link)

    def link_changed(self, link: Link, up: bool) -> None:
        if not up:
            self._forget(link)

    def switch_lost(self, switch: Switch) -> None:
        """Forget the echoes on its links, which may have been lost with its connection."""
        for link in [link for link in self._awaited if switch.dpid in link.switches]:
            self._forget(link)

    def _forget(self, link: Link) -> None:
        self._awaited.discard(link)
        self._watches.pop(link, None)

    def _give_up(self, link: Link) -> None:
        self._ports.remove_link(link, "it does not return our probes")

    def next_turn(self) -> None:
        """Send the next echo over this turn's share of the links."""
        echoes: dict[Switch, list[int]] = {}
        confirmations: list[tuple[Switch, _Watch]] = []
        switches = self._fabric.switches
        for link in [link for link in self._topology.up if link.a.switch % self._clock.turns == self._clock.turn]:
            if not self._can_echo(link):
                self._forget(link)
                continue
            ends = [end for end in link if switches[end.switch].ready]
            if link in self._awaited:
                watch = self._watches.get(link) or self._watch(link, ends)
                watch.lost, watch.sent = watch.lost + watch.sent, False
                if watch.lost >= LOST_ECHOES:
                    self._judge(link, watch, [end for end in ends if end in watch.received])
                    continue
                confirmations += [(switches[end.switch], watch) for end in ends]
            elif ends and self._clock.round % self._healthy_rounds == 0:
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

    def _can_echo(self, link: Link) -> bool:
        """Whether both switches have taken the rules for echoes. If not, silence says nothing of the link."""
        return all(self._fabric.switches[dpid].refused.isdisjoint(self._echo_keys) for dpid in link.switches)

    def _watch(self, link: Link, ends: list[Port]) -> _Watch:
        watch = self._watches[link] = _Watch()
        for end in ends:
            self._fabric.switches[end.switch].read_counters(partial(watch.note_counter, end))
        return watch

    def _judge(self, link: Link, watch: _Watch, ends: list[Port]) -> None:
        """Give up a silent link, unless within a round each end that can tell us shows that frames have arrived."""
        if watch.reading is not None or not ends:
            self._give_up(link)
            return
        reading = watch.reading = set(ends)

        def read(end: Port, counters: dict[int, PortCounters] | None) -> None:
            if counters is None or self._watches.get(link) is not watch:
                return
            reading.remove(end)
            if end.number not in counters or counters[end.number].received < watch.received[end] + REPEATS:
                self._give_up(link)
            elif not reading:
                del self._watches[link]
                text = f"{self._topology.link_title(link)} loses our probes but delivers other frames: it is overloaded"
                self._journal.warn("congested", link, text)

        for end in ends:  # after a last echo, since the link may have returned since the one before
            switch = self._fabric.switches[end.switch]
            switch.send(PacketOut((end.number,), frames.ECHO), "probe")
            switch.when_confirmed(partial(switch.read_counters, partial(read, end)), "probe")
