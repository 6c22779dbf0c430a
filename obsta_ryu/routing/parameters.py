"""The parameters of the paper's algorithm."""

import sys
from dataclasses import dataclass

from obsta_ryu.base.settings import check_limits, setting


@dataclass(frozen=True)
class Parameters:
    alpha: float = setting(0.1, "α, the cost of a branch node", 0, sys.float_info.max)
    beta: float = setting(0.6, "β, the cost of rerouting one unit of link weight", 0, sys.float_info.max)
    gamma: float = setting(0.9, "γ, the weight of the deposit against potential rerouting, in choosing a tree", 0, 1)
    stability_threshold: float = setting(0.2, "H, the stability index above which a receiver is stable", 0, 1)
    horizon: int = setting(195, "the length in slots that the stability index assumes for a live stream", 1, 10**12)

    def __post_init__(self) -> None:
        check_limits(self)
