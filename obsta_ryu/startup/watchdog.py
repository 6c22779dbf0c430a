"""Tell an event loop that is stuck, or keeps failing, from one that is only busy."""

import logging
import math
import time

from obsta_ryu.control.cluster_status import FAILING, STUCK

LEASES = 3  # for how many lease times one event may take, or failures may last
QUIET_TIME = 10.0  # seconds between two tracebacks

log = logging.getLogger("obsta")


class Watchdog:
    """Watches the event loop, which calls `beat` at least once a second. Any thread may ask for `trouble`."""

    def __init__(self, lease: float) -> None:
        self._patience = LEASES * lease
        self._beat_at = time.monotonic()
        self._failing_since = math.inf
        self._traced_at = -math.inf
        self._reported: str | None = None

    def beat(self) -> float:
        """Note that an event has been handled, and return the time."""
        before, self._beat_at = self._beat_at, time.monotonic()
        if self._beat_at > before + self._patience:
            log.warning("the event loop was held up for %.0f s", self._beat_at - before)
        return self._beat_at

    def succeeded(self) -> None:
        self._failing_since = math.inf

    def failed(self) -> None:
        """Note and log the exception that is being handled, which has kept the core's messages from being sent."""
        now = time.monotonic()
        self._failing_since = min(self._failing_since, now)
        if now >= self._traced_at + QUIET_TIME:
            self._traced_at = now
            log.exception("the controller could not do what was due")

    def trouble(self) -> str | None:
        long_ago = time.monotonic() - self._patience
        return STUCK if self._beat_at < long_ago else FAILING if self._failing_since < long_ago else None

    def report(self) -> None:
        """Log a change of `trouble`. Call it from one thread, which is not the loop's."""
        before, self._reported = self._reported, self.trouble()
        if self._reported and self._reported != before:
            log.error("this controller does not work: %s", self._reported)
        elif before and not self._reported:
            log.info("this controller works again")
