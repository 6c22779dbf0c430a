"""Notice switches that leave a barrier or a request unanswered."""

from collections import Counter

from obsta_ryu.control.atlas import Atlas
from obsta_ryu.control.journal import Journal
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.rules import ReadTables
from obsta_ryu.forwarding.switch import Switch

BARRIER_ROUNDS = 30  # even an idle switch must answer this often
READ_PATIENCE = 4  # times that for a barrier: hardware can be slow to list its tables


class Stalls:
    """Counts rounds, not seconds, so that a pause of the controller is blamed on nobody else."""

    def __init__(self, fabric: Fabric, atlas: Atlas, journal: Journal, rounds: int) -> None:
        self._fabric = fabric
        self._atlas = atlas
        self._journal = journal
        self._rounds = rounds
        self._round = 0
        self._overdue: Counter[tuple[Switch, int]] = Counter()  # rounds, by the number of the message

    def next_round(self) -> list[Switch]:
        """Returns the switches that have left a barrier unanswered for too long."""
        self._round += 1
        before, self._overdue = self._overdue, Counter()
        stalled = []
        for switch in self._fabric.switches.values():
            barrier, reads = switch.oldest_barrier, switch.oldest_reads
            for sequence in filter(None, (barrier, *reads.values())):
                self._overdue[switch, sequence] = before[switch, sequence] + 1
            if barrier is None:
                if switch.in_doubt or (self._round + switch.dpid) % BARRIER_ROUNDS == 0:
                    switch.request_barrier("probe")
            elif self._overdue[switch, barrier] > self._rounds:
                stalled.append(switch)
                continue
            for kind, sequence in reads.items():
                if self._overdue[switch, sequence] == self._rounds + 1:
                    what = "tables" if kind is ReadTables else "counters"
                    text = f"switch {self._atlas.switch_title(switch.dpid)} does not answer a request for its {what}"
                    self._journal.warn("unanswered", (switch.dpid, kind), text)
                elif self._overdue[switch, sequence] > READ_PATIENCE * self._rounds:
                    switch.give_up(kind)
        return stalled
