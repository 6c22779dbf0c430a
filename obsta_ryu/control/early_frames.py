"""Keep the frames that overtake the news of their port's carrier, such as a first DHCP request on an edge port."""

from collections import deque

from obsta_ryu.forwarding.rules import Port

MOST_FRAMES = 256
MOST_AGE = 1.0  # seconds


class EarlyFrames:
    def __init__(self) -> None:
        self._held: deque[tuple[Port, float, bytes, int]] = deque(maxlen=MOST_FRAMES)

    def hold(self, port: Port, frame: bytes, cookie: int, now: float) -> None:
        self._held.append((port, now, frame, cookie))

    def take(self, port: Port, now: float) -> list[tuple[bytes, int]]:
        """Returns a port's recent frames with their cookies, and forgets them."""
        taken = [(frame, cookie) for at, time, frame, cookie in self._held if at == port and now < time + MOST_AGE]
        self._held = deque((each for each in self._held if each[0] != port), MOST_FRAMES)
        return taken
