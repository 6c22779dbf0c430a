"""What the table of a host port's states must guarantee, whatever events come."""

from obsta_ryu.control.segment.port_states import BLOCKING, DISABLED, FORWARDING, TRANSITIONS, Event
from obsta_ryu.forwarding.segment import PortState


def test_a_loop_blocks_and_going_down_disables_in_every_state():
    assert {TRANSITIONS[state][Event.DOWN] for state in PortState} == {DISABLED}
    assert {TRANSITIONS[state][Event.LOOP] for state in PortState if state is not DISABLED} == {BLOCKING}


def test_a_port_that_may_be_a_dead_link_forwards_only_once_a_host_is_confirmed():
    ways_in = {
        (state.name, event.name)
        for state, row in TRANSITIONS.items()
        for event, after in row.items()
        if after is FORWARDING and state is not FORWARDING
    }
    assert ways_in == {("DISABLED", "UP_AS_FORWARDING"), ("LISTENING", "NEVER_A_LINK"), ("BLOCKING", "HOST_CONFIRMED")}
