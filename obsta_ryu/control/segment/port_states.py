"""The transitions between a host port's states, which decide whether it takes part in the flood."""

from enum import Enum, auto

from obsta_ryu.forwarding.segment import PortState


class Event(Enum):
    UP = auto()  # it has become a host port, and nothing is known of it
    UP_AS_FORWARDING = auto()  # likewise, but it is an edge port, or an earlier run had it forwarding
    UP_AS_BLOCKING = auto()  # likewise, but an earlier run had it blocking, or it has just been the end of a link
    DOWN = auto()  # it is down, or has become the end of a link
    HOST_HEARD = auto()  # a frame has come in that no switch of ours would send
    # The results of a loop test
    LOOP = auto()  # forwarding could close a loop
    NEVER_A_LINK = auto()  # no loop in its first test, and no sign that it has ever led to a switch
    HOST_CONFIRMED = auto()  # no loop in the test that followed HOST_HEARD
    NO_LOOP = auto()  # no loop now, but it may be a dead link, which could return with no change of carrier
    NO_LOOP_IN_TAKEOVER = auto()  # likewise, while the frames of an earlier run's flood could pass for a host's


DISABLED, LISTENING, BLOCKING, LEARNING, FORWARDING = PortState

# An event that a state does not list cannot happen in it.
TRANSITIONS: dict[PortState, dict[Event, PortState]] = {
    DISABLED: {
        Event.UP: LISTENING,
        Event.UP_AS_FORWARDING: FORWARDING,
        Event.UP_AS_BLOCKING: BLOCKING,
        Event.DOWN: DISABLED,
    },
    LISTENING: {
        Event.LOOP: BLOCKING,
        Event.NEVER_A_LINK: FORWARDING,
        Event.NO_LOOP: LEARNING,
        Event.NO_LOOP_IN_TAKEOVER: BLOCKING,
        Event.DOWN: DISABLED,
    },
    BLOCKING: {
        Event.LOOP: BLOCKING,
        Event.HOST_CONFIRMED: FORWARDING,
        Event.NO_LOOP: LEARNING,
        Event.NO_LOOP_IN_TAKEOVER: BLOCKING,
        Event.DOWN: DISABLED,
    },
    LEARNING: {
        Event.HOST_HEARD: BLOCKING,
        Event.LOOP: BLOCKING,
        Event.NO_LOOP: LEARNING,
        Event.NO_LOOP_IN_TAKEOVER: BLOCKING,
        Event.DOWN: DISABLED,
    },
    FORWARDING: {
        Event.LOOP: BLOCKING,
        Event.NO_LOOP: FORWARDING,
        Event.NO_LOOP_IN_TAKEOVER: FORWARDING,
        Event.DOWN: DISABLED,
    },
}
