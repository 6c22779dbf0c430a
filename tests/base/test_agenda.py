from obsta_ryu.base.agenda import Agenda


def test_order_replacement_and_bounded_memory():
    agenda = Agenda()
    for number in range(5000):
        agenda.set("moved", 10_000 - number)
        agenda.set(number, 1)
        agenda.discard(number)
    agenda.bring_forward("moved", 6000)
    agenda.bring_forward("first", 7)
    assert len(agenda._heap) < 110
    assert (agenda.pop_due(6), agenda.next_deadline) == (None, 7)
    assert [agenda.pop_due(5001) for _ in range(3)] == ["first", "moved", None]
