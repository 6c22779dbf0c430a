"""Means over the samples, with confidence intervals."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from obsta_ryu.experiment.studies import Sample
from obsta_ryu.machine.files import replacing
from obsta_ryu.routing import Costs


class Row(NamedTuple):
    study: str
    network: str
    x: float
    algorithm: str
    metric: str
    mean: float
    ci95: float  # half the width of Student's interval; nan with one sample
    samples: int


def _interval(values: Any) -> tuple[Any, Any]:
    """The mean along the first axis, and half the width of its 95% confidence interval."""
    array = np.asarray(values)
    if len(array) < 2:
        return array[0], np.full_like(array[0], np.nan)
    return array.mean(axis=0), stats.t.ppf(0.975, len(array) - 1) * array.std(axis=0, ddof=1) / np.sqrt(len(array))


class Summary:
    """The means over the samples. In the study `over-time`, x is the slot, and rerouting is the sum so far."""

    def __init__(self, samples: Sequence[Sample], results: Sequence[Any]) -> None:
        values: defaultdict[tuple[str, str, float, str, str], list[Any]] = defaultdict(list)
        for sample, result in zip(samples, results, strict=True):
            for algorithm, metrics in result.items():
                for metric, value in metrics.items():
                    values[sample.study, sample.network, sample.x, algorithm, metric].append(value)
        self.rows: list[Row] = []
        for (study, network, x, algorithm, metric), found in values.items():
            if metric != "slots":
                mean, half = _interval(found)
                self.rows.append(Row(study, network, x, algorithm, metric, float(mean), float(half), len(found)))
                continue
            for part, series in zip(Costs._fields, np.moveaxis(np.array(found, float), 2, 0), strict=True):
                means, halves = _interval(series.cumsum(axis=1) if part == "reroute" else series)
                self.rows += [
                    Row("over-time", network, slot, algorithm, part, float(mean), float(half), len(found))
                    for slot, (mean, half) in enumerate(zip(means, halves, strict=True), 1)
                ]

    def select(self, study: str, **wanted: object) -> list[Row]:
        return [r for r in self.rows if r.study == study and all(getattr(r, k) == v for k, v in wanted.items())]

    def distinct(self, study: str, column: str) -> list[Any]:
        return list(dict.fromkeys(getattr(row, column) for row in self.select(study)))

    def total(self, study: str, algorithm: str, metric: str, **wanted: object) -> float:
        return sum(row.mean for row in self.select(study, algorithm=algorithm, metric=metric, **wanted))

    def write(self, folder: Path) -> None:
        """Write the CSV files. Running times have their own, since they alone differ from one run to the next."""
        own_file = {"over-time": "over-time.csv", "time": "running-time.csv"}
        for name in ("results.csv", *own_file.values()):
            write_csv(
                folder / name, Row._fields, [r for r in self.rows if own_file.get(r.study, "results.csv") == name]
            )


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. A name that a spreadsheet would take for a formula gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.9g}"
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *(map(cell, row) for row in rows)])
