"""The paper's tuning knobs."""

import math
from dataclasses import dataclass, field

from obsta_ryu.errors import InputError


@dataclass(frozen=True)
class Parameters:
    alpha: float = field(default=0.1, metadata={"help": "α, the cost of a branch node"})
    beta: float = field(default=0.6, metadata={"help": "β, the cost of rerouting one unit of link weight"})
    gamma: float = field(
        default=0.9, metadata={"help": "γ, how far selection prefers deposit to low potential rerouting"}
    )
    stability_threshold: float = field(
        default=0.2, metadata={"help": "H, the stability index above which a receiver is stable"}
    )
    horizon: int = field(
        default=195, metadata={"help": "how many slots the stability index takes a live stream to last"}
    )

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be a number of 0 or more, not {getattr(self, name)}")
        for name in ("gamma", "stability_threshold"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {getattr(self, name)}")
        if not 1 <= self.horizon <= 10**12:
            raise InputError(f"horizon must be from 1 to 10^12 slots, not {self.horizon}")
