"""Tell an event loop that is stuck, or keeps failing, from one that is only busy."""

import logging
import math
import time

from obsta_ryu.control.cluster_status import FAILING, STUCK

LEASES = 3  # that one event may take, or failures may last
QUIET_TIME = 10.0  # seconds between two tracebacks

log = logging.getLogger("obsta")


class Watchdog:
    """The loop says what it does, at least once a second. Any thread may ask for `trouble`."""

    def __init__(self, lease: float) -> None:
        self._patience = LEASES * lease
        self._stirred_at = time.monotonic()
        self._failing_since = math.inf
        self._traced_at = -math.inf
        self._reported: str | None = None

    def stirred(self) -> float:
        """Note that an event has been handled, and return the time."""
        before, self._stirred_at = self._stirred_at, time.monotonic()
        if self._stirred_at > before + self._patience:
            log.warning("the event loop was held up for %.0f s", self._stirred_at - before)
        return self._stirred_at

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
        return STUCK if self._stirred_at < long_ago else FAILING if self._failing_since < long_ago else None

    def report(self) -> None:
        """Log a change of `trouble`. For one thread other than the loop's."""
        before, self._reported = self._reported, self.trouble()
        if self._reported and self._reported != before:
            log.error("this controller does not work: %s", self._reported)
        elif before and not self._reported:
            log.info("this controller works again")
