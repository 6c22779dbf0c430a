"""A model network whose hosts answer as late as they may, and whose links can hold packets in a queue."""

import contextlib
import heapq

from obsta_ryu.membership.packets import decode
from tests.model import frames
from tests.model.world import World


class SlowWorld(World):
    def __init__(self, graph, seed=0, **settings):
        self._answers = []  # a heap of the time, the port and the subnet
        self._congested = set()  # ports
        self._queued = []
        super().__init__(graph, seed, **settings)

    def _hear_query(self, port, subnet, frame):
        """Have a port's hosts answer at a random moment of the time that the query allows (RFC 3376, section 5.2)."""
        if self.members[port]:
            allowed = decode(frames.untagged(frame)[1]).response_time
            heapq.heappush(self._answers, (self.now + self.random.uniform(0, allowed), port, subnet))

    def _answer_queries(self):
        while self._answers and self._answers[0][0] <= self.now:
            self._answer_query(*heapq.heappop(self._answers)[1:])

    def steps(self, count):
        self._answer_queries()
        super().steps(count)

    def run(self, seconds):
        end = self.now + seconds
        while True:
            self._answer_queries()
            self._run(max(min(end, self._answers[0][0] if self._answers else end) - self.now, 0))
            if self.now >= end:
                return

    def _run(self, seconds):
        super().run(seconds)

    @contextlib.contextmanager
    def congestion(self):
        """Hold the streams' packets on some of the links meanwhile, which is for much less than the grace period."""
        self._congested = set(self.random.sample(sorted(self.cables), self.random.choice((0, 1, 3))))
        yield
        self.in_flight += self._queued
        self._congested, self._queued = set(), []

    def _packet_step(self):
        super()._packet_step()
        for port, frame, _ in self.in_flight[-1:]:
            if port in self._congested and frames.read_data(frame):
                self._queued.append(self.in_flight.pop())
