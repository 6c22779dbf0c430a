"""Viewers that move and send no report, on Open vSwitch."""

import math

import pytest

from tests.network.edge_cases import NO_ROUTINE_QUERY, absence, failover, migration
from tests.network.neighbours import site
from tests.network.support import PROMPT_HOSTS, aside

pytestmark = [aside, pytest.mark.usefixtures("ovs")]


@pytest.mark.parametrize(("mover", "unicast"), [(migration, True), (failover, False)])
def test_a_stream_follows_its_viewer_before_any_routine_query(mover, unicast):
    with site({"unicast": unicast, **NO_ROUTINE_QUERY, **PROMPT_HOSTS}) as place:
        place.add_normal_flows()
        result = absence(place, mover, rest=1.5, linger=0)
    assert result.away < math.inf
    assert result.duplicates == 0
