from obsta_ryu.base.timers import TimerQueue


def test_order_replacement_and_bounded_memory():
    timers = TimerQueue()
    for number in range(5000):
        timers.set("moved", 10_000 - number)
        timers.set(number, 1)
        timers.discard(number)
    timers.bring_forward("moved", 6000)
    timers.bring_forward("first", 7)
    assert len(timers._heap) < 110
    assert (timers.pop_due(6), timers.next_deadline) == (None, 7)
    assert [timers.pop_due(5001) for _ in range(3)] == ["first", "moved", None]
