import pytest

from obsta_ryu.control.network.live_weights import Gauge
from obsta_ryu.forwarding.rules import PortCounters


class Wire:
    def __init__(self):
        self.gauge, self.offered, self.ours, self.foreign = Gauge(), 0, 0, 0

    def run(self, rounds, delay, ours, foreign, lost=0):
        """Run some rounds, and return the weights that were announced. Loads are in packets of 1,000 bytes a round."""
        announced = []
        for _ in range(rounds):
            self.offered, self.ours, self.foreign = (
                self.offered + ours + foreign + lost,
                self.ours + ours,
                self.foreign + foreign,
            )
            arrived = self.ours + self.foreign
            self.gauge.add_delay(delay)
            far = PortCounters(0, arrived, 0, 1000 * arrived, 1000 * self.ours)
            if self.gauge.add_counters(PortCounters(self.offered, 0, 0, 0, 0), far):
                announced.append(self.gauge.weight)
        return announced


def test_the_papers_formula():
    wire = Wire()
    assert wire.run(10, 0.05, 0, 0) == [pytest.approx(0.5)]
    wire.run(10, 0.08, 0, 500, lost=500)
    assert wire.gauge.weight == pytest.approx(0.8 / 0.5, rel=1 / 3)
    assert wire.gauge.loss == 0.5


def test_jitter_and_single_spikes_change_nothing():
    wire = Wire()
    assert [wire.run(1, delay, 100, 100) for delay in (0.001, 0.014, 0.003, 0.9, 0.012) * 4] == [[]] * 20


def test_a_tree_does_not_flee_its_own_traffic():
    wire = Wire()
    assert wire.run(10, 0.001, 0, 0) + wire.run(20, 0.2, 1000, 50, lost=400) == []


def test_a_weight_stays_up_for_as_long_as_the_foreign_traffic():
    wire = Wire()
    wire.run(10, 0.001, 500, 0)
    assert wire.run(10, 0.2, 400, 600, lost=200)[-1] == pytest.approx(1.38, rel=1 / 3)
    raised = wire.gauge.weight
    assert all(weight > raised for weight in wire.run(30, 0.001, 0, 700))  # the tree has left, and the queue with it
    assert wire.run(10, 0.001, 0, 0) == [pytest.approx(0.1)]
