"""Tell within seconds that a source has fallen silent.

A short idle timeout would not do: it rests on the flow's counters, which some hardware refreshes only every 20 s,
so it would remove the root of a running stream. Instead the root copies packets to the controller until one arrives.
"""

from collections.abc import Callable

from obsta_ryu.base.pending import Pending
from obsta_ryu.base.timers import TimerQueue
from obsta_ryu.control.streams.stream import Stream
from obsta_ryu.forwarding.fabric import Fabric
from obsta_ryu.forwarding.rules import Flow

SILENCE = 2.0  # seconds
PAUSE = 0.5  # between a sample and the request for the next
SAMPLES_PER_SECOND = 20  # of all streams together; past it, the pauses grow


class Sampling:
    def __init__(self, fabric: Fabric, silent: Callable[[Stream], None]) -> None:
        self._fabric = fabric
        self._silent = silent
        self._timers: TimerQueue[Stream] = TimerQueue()
        self._requests: dict[Stream, bool] = {}  # the watched streams, and whether a sample of each is awaited
        self._barriers: Pending[Stream] = Pending()
        self._epochs: dict[Stream, int] = {}  # of the connection on which its switch confirmed the request

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def watch(self, stream: Stream) -> None:
        if stream not in self._requests:
            self._request(stream)

    def release(self, stream: Stream) -> None:
        self._requests.pop(stream, None)
        self._epochs.pop(stream, None)
        self._barriers.cancel(stream)
        self._timers.discard(stream)
        self._set_sampled(stream, False)

    def heard(self, stream: Stream) -> None:
        """Note that one of the stream's packets has reached the controller, and set the time of the next sample."""
        self._set_sampled(stream, False)
        if self._requests.get(stream):
            self._requests[stream] = False
            self._barriers.cancel(stream)
            self._timers.set(stream, self._fabric.now + max(PAUSE, len(self._requests) / SAMPLES_PER_SECOND))

    def advance(self) -> None:
        while stream := self._timers.pop_due(self._fabric.now):
            if self._requests[stream]:
                self._after_barrier(stream, self._judge)  # so that a pause of the controller is not taken for silence
            else:
                self._request(stream)

    def _request(self, stream: Stream) -> None:
        self._requests[stream] = True
        self._set_sampled(stream, True)
        self._after_barrier(stream, self._listen)

    def _listen(self, stream: Stream) -> None:
        self._epochs[stream] = self._fabric.switches[stream.ingress.switch].epoch
        self._timers.set(stream, self._fabric.now + SILENCE)

    def _judge(self, stream: Stream) -> None:
        """Declare a source silent if its switch could have sent a sample all along, and otherwise ask again."""
        switch = self._fabric.switches[stream.ingress.switch]
        rewritten = self._set_sampled(stream, True)
        if rewritten or switch.epoch != self._epochs[stream] or stream.tree.root_key in switch.refused:
            self._request(stream)
        else:
            self._silent(stream)

    def _after_barrier(self, stream: Stream, step: Callable[[Stream], None]) -> None:
        confirmed = self._barriers.expect(stream, lambda: step(stream))
        self._fabric.switches[stream.ingress.switch].when_confirmed(confirmed, "source")

    def _set_sampled(self, stream: Stream, sampled: bool) -> bool:
        """Turn the root flow's copy for the controller on or off. Returns whether the flow had to be changed."""
        tree, switch = stream.tree, self._fabric.switches[stream.ingress.switch]
        tree.sampled = sampled
        root = switch.wanted.get(tree.root_key)
        if not isinstance(root, Flow) or root == tree.with_sampling(root):
            return False
        switch.put(tree.with_sampling(root), "source")
        return True
