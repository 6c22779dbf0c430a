"""Wait until a switch no longer acts on rules that we have changed."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.rules import Key
from obsta_ryu.forwarding.switch import Switch


class Settling:
    """Calls back some time after a barrier reply.

    The reply is not enough: frames are still in flight, and Open vSwitch corrects its cache only afterwards.
    """

    def __init__(self, fabric: Fabric, delay: float, cause: str) -> None:
        self._fabric = fabric
        self._delay = delay
        self._cause = cause
        self._due: deque[tuple[float, Callable[[], None]]] = deque()

    def after(self, switch: Switch, keys: Sequence[Key], done: Callable[[], None]) -> None:
        """Call `done` once the switch has taken these changes, and the delay has passed."""

        def confirmed() -> None:
            step = done if switch.refused.isdisjoint(keys) else retry
            self._due.append((self._fabric.now + self._delay, step))

        def retry() -> None:
            if switch.refused.isdisjoint(keys):
                switch.when_confirmed(confirmed, self._cause)
            else:
                confirmed()

        switch.when_confirmed(confirmed, self._cause)

    @property
    def next_deadline(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def advance(self) -> None:
        while self.next_deadline <= self._fabric.now:
            self._due.popleft()[1]()
