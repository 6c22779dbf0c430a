"""Notice switches that leave a barrier or a request unanswered."""

import math
from collections import Counter

from obsta_ryu.control.feature import Context, Feature
from obsta_ryu.control.network.connections import Connections
from obsta_ryu.forwarding.rules import ReadTables
from obsta_ryu.forwarding.switch import Switch

BARRIER_ROUNDS = 30  # even an idle switch must answer this often
READ_PATIENCE = 4  # times that for a barrier: hardware can be slow to list its tables


class Stalls(Feature):
    def __init__(self, context: Context, connections: Connections) -> None:
        super().__init__(context)
        self._connections = connections
        self._rounds = math.ceil(self._settings.barrier_timeout / self._settings.probe_interval)
        self._overdue: Counter[tuple[Switch, int]] = Counter()  # rounds, by the number of the message

    def next_round(self) -> None:
        """Close the connections of the switches that have left a barrier unanswered for too long."""
        before, self._overdue = self._overdue, Counter()
        stalled = []
        for switch in self._fabric.switches.values():
            barrier, reads = switch.oldest_barrier, switch.open_reads
            for sequence in filter(None, (barrier, *reads)):
                self._overdue[switch, sequence] = before[switch, sequence] + 1
            if barrier is None:
                if switch.in_doubt or (self._clock.round + switch.dpid) % BARRIER_ROUNDS == 0:
                    switch.request_barrier("probe")
            elif self._overdue[switch, barrier] > self._rounds:
                stalled.append(switch)
                continue
            for sequence, kind in reads.items():
                if self._overdue[switch, sequence] == self._rounds + 1:
                    what = "tables" if kind is ReadTables else "counters"
                    title = self._topology.inventory.switch_title(switch.dpid)
                    text = f"switch {title} does not answer a request for its {what}"
                    self._journal.warn("unanswered", (switch.dpid, kind), text)
                elif self._overdue[switch, sequence] > READ_PATIENCE * self._rounds:
                    switch.answer(sequence, None)
        for switch in stalled:
            self._connections.disconnected(switch, stalled=True)
