"""Each group's declared rate, priority and need for order, from the narrowest range of the settings that has it."""

import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from obsta_ryu.base.groups import GroupRange
from obsta_ryu.errors import InputError

MOST_MBPS = 1e7

Value = TypeVar("Value")


class StreamProfile(NamedTuple):
    mbps: float  # 0 if it is not declared
    priority: int
    keep_order: bool


class _ByRange(Generic[Value]):
    def __init__(self, setting: str, items: Iterable[tuple[str, Value]], default: Value) -> None:
        values: dict[GroupRange, Value] = {}
        for text, value in items:
            if values.setdefault(GroupRange.parse(setting, text.strip()), value) != value:
                raise InputError(f"{setting}: {text.strip()} is given two values")
        self._values = sorted(values.items(), key=lambda item: item[0].narrowness, reverse=True)
        self._default = default

    def of(self, group: str) -> Value:
        return next((value for each, value in self._values if each.holds(group)), self._default)


def _pairs(setting: str, items: Iterable[str], read: Callable[[str], Value], form: str) -> list[tuple[str, Value]]:
    pairs = []
    for item in items:
        text, _, value = item.partition("=")
        try:
            pairs.append((text, read(value)))
        except ValueError:
            raise InputError(f"{setting}: {item!r} is not {form}") from None
    return pairs


def _rate(text: str) -> float:
    if not (math.isfinite(rate := float(text)) and 0 <= rate <= MOST_MBPS):
        raise ValueError
    return rate


class StreamProfiles:
    def __init__(self, rates: Iterable[str], priorities: Iterable[str], ordered: Iterable[str]) -> None:
        form = f"RANGE=MBPS, with a plain number from 0 to {MOST_MBPS:.0f}"
        self._rates = _ByRange("stream_rates", _pairs("stream_rates", rates, _rate, form), 0.0)
        form = "RANGE=N, with a whole number"
        self._priorities = _ByRange("stream_priorities", _pairs("stream_priorities", priorities, int, form), 0)
        self._ordered = _ByRange("keep_order", [(text, True) for text in ordered], False)

    def of(self, group: str) -> StreamProfile:
        return StreamProfile(self._rates.of(group), self._priorities.of(group), self._ordered.of(group))
