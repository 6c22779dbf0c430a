"""Run the features in any order that their declarations allow, to show that those declarations are complete."""

import contextlib
import random
from graphlib import TopologicalSorter
from unittest import mock

from obsta_ryu.control.feature import Features


def shuffle(features, choose):
    """Returns the features in a random order in which each comes after those that it follows."""
    by_name = {type(feature).__name__: feature for feature in features}
    sorter = TopologicalSorter({name: sorted(by_name.keys() & each.follows) for name, each in by_name.items()})
    sorter.prepare()
    free, order = [], []
    while sorter.is_active():
        free += sorter.get_ready()
        order.append(name := free.pop(choose.randrange(len(free))))
        sorter.done(name)
    return [by_name[name] for name in order]


@contextlib.contextmanager
def shuffled_features(seed):
    """Give each controller that starts within this context an order of its own."""
    add, choose = Features.add, random.Random(seed)
    with mock.patch.object(Features, "add", lambda self, *features: add(self, *shuffle(features, choose))):
        yield
