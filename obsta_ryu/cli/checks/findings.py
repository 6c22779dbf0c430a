"""One line of the doctor's report."""

from enum import Enum
from typing import NamedTuple


class State(Enum):
    OK = "ok"
    ADVICE = "advice"  # it may be meant, or the doctor cannot tell
    FAULT = "LACKING"


class Finding(NamedTuple):
    state: State
    text: str
