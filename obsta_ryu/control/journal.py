"""What the controller has to say about its work: recent events, counters and histograms."""

import logging
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Hashable
from typing import NamedTuple

RECENT = 500
QUIET_PERIOD = 10.0  # seconds
WARNINGS_PER_PERIOD = 20
BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)


class LogRecord(NamedTuple):
    number: int
    time: float  # on the controller's clock
    level: int
    kind: str
    text: str
    group: str | None


class Histogram:
    """A histogram of durations in seconds. `counts[i]` has those above `BUCKETS[i - 1]` and up to `BUCKETS[i]`."""

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS) + 1)
        self.sum = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.sum += seconds


class Journal:
    """The log and the counters. Each counter's keys come from a fixed set of words, so that memory is bounded."""

    def __init__(self) -> None:
        self.now = 0.0
        self.recent: deque[LogRecord] = deque(maxlen=RECENT)
        self.problems: Counter[str] = Counter()  # by kind: malformed, refused, rule-refused, ...
        self.updates: Counter[str] = Counter()  # tree changes, by cause
        self.update_seconds = defaultdict[str, Histogram](Histogram)  # first message to last barrier, by cause
        self.messages: Counter[str] = Counter()  # sent to switches, by cause
        self.message_bytes: Counter[str] = Counter()
        self.policed = 0  # packets that meters have dropped
        self.slot_seconds = Histogram()
        self.change_seconds = Histogram()  # a join's or leave's report to the last barrier
        self._number = 0
        self._unread: list[LogRecord] = []
        self._warned: set[Hashable] = set()
        self._warnings: Counter[str] = Counter()
        self._withheld: Counter[str] = Counter()
        self._period_end = 0.0

    def note(self, kind: str, text: str, group: str | None = None, level: int = logging.INFO) -> None:
        self._number += 1
        record = LogRecord(self._number, self.now, level, kind, text, group)
        self.recent.append(record)
        self._unread.append(record)

    def warn(self, kind: str, where: Hashable, text: str, group: str | None = None) -> None:
        """Count a problem, and log it once per place and period, for a bounded number of places."""
        self.problems[kind] += 1
        if (kind, where) in self._warned or self._warnings[kind] >= WARNINGS_PER_PERIOD:
            self._withheld[kind] += 1
        else:
            self._warned.add((kind, where))
            self._warnings[kind] += 1
            self.note(kind, text, group, logging.WARNING)

    def take(self) -> list[LogRecord]:
        """Returns the records that have not been logged yet."""
        if self.now >= self._period_end:
            for kind, count in self._withheld.items():
                self.note(kind, f"{count} more warnings of the kind {kind!r}", level=logging.WARNING)
            for seen in (self._warned, self._warnings, self._withheld):
                seen.clear()
            self._period_end = self.now + QUIET_PERIOD
        unread, self._unread = self._unread, []
        return unread
