"""The states of a stream, and what leads from each to the next. Only `Slots` moves a stream between them."""

from enum import Enum, auto


class StreamState(Enum):
    DUE = auto()  # something has changed since its last slot
    UPDATING = auto()  # the switches are being given its next tree
    OVERTAKEN = auto()  # the same, and something has changed meanwhile
    SETTLED = auto()  # the switches hold its algorithm's tree
    OBSTRUCTED = auto()  # they hold a fallback tree, since the algorithm's cannot be deployed without harm
    REMOVED = auto()


class Trigger(Enum):
    CHANGE = auto()  # of its receivers or the network, or the end of its slot
    START = auto()  # of an update
    COMPLETE = auto()  # the switches hold the tree that its algorithm chose
    FALL_SHORT = auto()  # they hold a fallback tree
    RETRY = auto()  # an update has failed, or was only a local repair
    REMOVE = auto()


DUE, UPDATING, OVERTAKEN, SETTLED, OBSTRUCTED, REMOVED = StreamState
CHANGE, START, COMPLETE, FALL_SHORT, RETRY, REMOVE = Trigger

# Any other pair is a fault of the controller.
TRANSITIONS: dict[StreamState, dict[Trigger, StreamState]] = {
    DUE: {CHANGE: DUE, START: UPDATING, COMPLETE: SETTLED, FALL_SHORT: OBSTRUCTED, REMOVE: REMOVED},
    UPDATING: {CHANGE: OVERTAKEN, COMPLETE: SETTLED, FALL_SHORT: OBSTRUCTED, RETRY: DUE, REMOVE: REMOVED},
    OVERTAKEN: {CHANGE: OVERTAKEN, COMPLETE: DUE, FALL_SHORT: DUE, RETRY: DUE, REMOVE: REMOVED},
    SETTLED: {CHANGE: DUE, REMOVE: REMOVED},
    OBSTRUCTED: {CHANGE: DUE, REMOVE: REMOVED},
    REMOVED: {},
}
