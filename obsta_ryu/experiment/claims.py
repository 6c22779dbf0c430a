"""What the paper's section VI says, beside what we measure."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from obsta_ryu.experiment.summary import Summary

OURS = ("obsta", "obsta+")
PAPER_REROUTING = {"tatanld": 0.088, "ussignal": 0.093}


class Claim(NamedTuple):
    subject: str
    paper: str
    measured: tuple[str, ...]  # for each of OURS
    holds: bool  # for obsta, the paper's algorithm


def _claim(subject: str, paper: str, ratio: Callable[[str], float], most: float) -> Claim:
    ratios = [ratio(name) for name in OURS]
    return Claim(subject, paper, tuple("n/a" if math.isnan(r) else f"{r:.3f}" for r in ratios), ratios[0] <= most)


def _over(above: float, below: float) -> float:
    return above / below if below else math.nan


def claims(summary: Summary) -> Iterator[Claim]:
    def against(baseline: str, study: str, metric: str, **where: object) -> Callable[[str], float]:
        theirs = summary.total(study, baseline, metric, **where)
        return lambda name: _over(summary.total(study, name, metric, **where), theirs)

    def last_over_first(study: str, metric: str) -> Callable[[str], float]:
        first, *_, last = summary.distinct(study, "x")
        return lambda name: _over(*(summary.total(study, name, metric, x=x) for x in (last, first)))

    for network in summary.distinct("real", "network"):
        for baseline in ("spt", "st"):
            ratio = against(baseline, "real", "total", network=network)
            yield _claim(f"{network}: total cost over {baseline}'s", "below 1", ratio, 1)
        ratio = against("st", "real", "tree", network=network)
        yield _claim(f"{network}: tree cost over st's", "very close to 1 (read as 1.05)", ratio, 1.05)
        ratio, most = against("st", "real", "reroute", network=network), PAPER_REROUTING.get(network.lower(), 0.093)
        yield _claim(f"{network}: rerouting over st's", f"{most}", ratio, most)
        ratio = against("st", "real", "branch", network=network)
        yield _claim(f"{network}: branch nodes over st's", "at most 0.67", ratio, 0.67)
    if summary.select("size"):
        for baseline in ("spt", "st"):
            yield _claim(
                f"large networks: total cost over {baseline}'s", "0.75", against(baseline, "size", "total"), 0.75
            )
        yield _claim("large networks: rerouting over st's", "0.098", against("st", "size", "reroute"), 0.098)
    if summary.select("beta"):
        yield _claim("rerouting at the highest β over the lowest", "below 1", last_over_first("beta", "reroute"), 1)
    if summary.select("slot-length"):
        ratio = last_over_first("slot-length", "tree")
        yield _claim("tree cost with 40 events a slot over 10", "only a little more: 1.055", ratio, 1.055)
    if timed := summary.select("time"):
        ratio = against("st", "time", "seconds", network=timed[-1].network, x=timed[-1].x)
        yield _claim("running time over st's, in the largest case", "0.077 (6.5 s against 84 s)", ratio, 0.077)
