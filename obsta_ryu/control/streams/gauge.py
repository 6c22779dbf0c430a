"""Measure a rate from readings of a byte counter."""

LEAST_SPAN, SPAN = 1.9, 5.0  # seconds over which a rate is averaged. Open vSwitch's counters are up to 0.5 s old.


class RateGauge:
    """One flow's rate. Some hardware refreshes counters only every 20 s, so only a reading that differs is kept."""

    def __init__(self) -> None:
        self._readings: list[tuple[float, int]] = []
        self._silent_after = SPAN  # seconds after which an unchanged counter means silence
        self.mbps: float | None = None  # until it is known

    def add(self, now: float, count: int) -> None:
        readings = self._readings
        if readings and count == readings[-1][1]:
            if now - readings[-1][0] >= self._silent_after:
                self.mbps = 0.0
            return
        if readings and count < readings[-1][1]:  # the flow was replaced, and started anew
            readings.clear()
        if readings:
            self._silent_after = max(SPAN, min(1.5 * (now - readings[-1][0]), 6 * SPAN))
        readings.append((now, count))
        while len(readings) > 2 and now - readings[1][0] >= SPAN:
            del readings[0]
        if now - readings[0][0] >= LEAST_SPAN:
            self.mbps = (count - readings[0][1]) * 8e-6 / (now - readings[0][0])
