"""A rate, from readings of a counter of bytes."""

LEAST_SPAN, SPAN = 1.9, 5.0  # seconds that a rate is of. Open vSwitch's counters are up to half a second old.


class RateGauge:
    """Some hardware refreshes its counters only every 20 s, so only a reading that differs says when bytes came."""

    def __init__(self) -> None:
        self._readings: list[tuple[float, int]] = []
        self._patience = SPAN  # after which an unchanged counter means silence
        self.mbps: float | None = None  # until it is known

    def add(self, now: float, count: int) -> None:
        readings = self._readings
        if readings and count == readings[-1][1]:
            if now - readings[-1][0] >= self._patience:
                self.mbps = 0.0
            return
        if readings and count < readings[-1][1]:  # the flow was replaced, and started anew
            readings.clear()
        if readings:
            self._patience = max(SPAN, min(1.5 * (now - readings[-1][0]), 6 * SPAN))
        readings.append((now, count))
        while len(readings) > 2 and now - readings[1][0] >= SPAN:
            del readings[0]
        if now - readings[0][0] >= LEAST_SPAN:
            self.mbps = (count - readings[0][1]) * 8e-6 / (now - readings[0][0])
