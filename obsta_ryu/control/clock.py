"""The clock of rounds, by which features do their periodic work."""

from obsta_ryu.control.settings import Settings

TURNS = 5


class Clock:
    """Counts rounds of `probe_interval`, each of a few turns, over which work can be spread so that no join waits.

    It stands still while the controller does. So a timeout in rounds, unlike one in seconds, never blames a switch for
    a pause of ours.
    """

    def __init__(self, settings: Settings) -> None:
        self.turns = 1 if settings.live_weights else TURNS  # live weights measure all links at the same time
        self.round = 0
        self.turn = -1  # within the round
        self.next_deadline = 0.0
        self._turn_time = settings.probe_interval / self.turns

    def start_turn(self, now: float) -> None:
        self.turn, self.next_deadline = (self.turn + 1) % self.turns, now + self._turn_time

    def start_round(self) -> None:
        self.round += 1
