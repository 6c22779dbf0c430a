"""A link's weight, delay and capacity, from what any format says of it."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from obsta_ryu.datasets.fields import MBPS, MILLISECONDS, SHARES, Column, Field, scaled, split_unit
from obsta_ryu.datasets.table import describe_ignored
from obsta_ryu.datasets.text import Text
from obsta_ryu.datasets.weights import weight_from
from obsta_ryu.errors import InputError

SOURCE = Field("source from src source_id source_node from_node src_node src_dpid")
TARGET = Field("target to dst dest destination target_id target_node to_node dst_node dst_dpid")
WEIGHT = Field("weight cost metric link_weight link_cost igp_weight igp_cost igp_metric ospf_cost")
DELAY = Field("delay latency link_delay propagation_delay", MILLISECONDS, "ms")
LOSS = Field("loss packet_loss loss_rate", SHARES)
CAPACITY = Field("capacity bandwidth bw speed link_capacity", MBPS, "mbps")
FIELDS = (WEIGHT, DELAY, LOSS, CAPACITY)

_ZOO_SPEED = "linkspeedraw"  # in bit/s
_HARMLESS = re.compile(r"id|key|linkspeed|linklabel|linknote|(.*_|src|dst)?port(_.*|\d)?")
_NUMERIC = re.compile(r"[-+]?[.,]?\d")


class LinkReader:
    """Reads links' attributes, and remembers for `report` the numbers that it ignored and the units that it assumed."""

    def __init__(self, text: Text, number: Callable[[int | None, str, object], float]) -> None:
        self._text = text
        self._number = number
        self._columns: dict[tuple[str, ...], dict[Field, Column]] = {}
        self._weighed_by: str | None = None
        self._ignored: dict[str, None] = {}
        self._assumed: dict[str, None] = {}

    def read(self, line: int | None, ends: tuple[str, str], given: dict[str, Any]) -> dict[str, float]:
        """A link's weight, delay and capacity. They are removed from `given`, whose keys are `plain` names."""
        if _ZOO_SPEED in given:
            given["capacity_bps"] = given.pop(_ZOO_SPEED)
        if (columns := self._columns.get(names := tuple(given))) is None:
            columns = self._columns[names] = {field: column for field in FIELDS if (column := field.among(names))}
        link: dict[str, float] = {}

        def take(field: Field) -> float | None:
            """Take a field's number.

            Under a name that is not ours, a bad one is an error only if the weight needs it.
            """
            if (column := columns.get(field)) is None:
                return None
            try:
                number = self._quantity(line, ends, field, column, given[column.name])
            except InputError:
                if column.name == field.name or not (link or field is CAPACITY):
                    raise
                number = None
                self._ignored[column.name] = None
            if number is not None:
                del given[column.name]
            return number

        if (weight := take(WEIGHT)) is not None:
            link["weight"] = weight
        if (delay := take(DELAY)) is not None:
            if not link:
                if (loss := take(LOSS) or 0) >= 1:
                    cause = f"must be a fraction below 1, or have a % sign, not {loss:g}"
                    raise self._text.error(line, f"the loss of the link {' - '.join(ends)} {cause}")
                link["weight"] = weight_from(delay, loss)
            link["delay_ms"] = delay
        if capacity := take(CAPACITY):
            link["capacity_mbps"] = capacity
        elif capacity == 0 and columns[CAPACITY].name == CAPACITY.name:
            raise self._text.error(line, f"the capacity_mbps of {' - '.join(ends)} must be above 0, or left out")
        self._check_alike(line, ends, columns if "weight" in link else {})
        for name, value in given.items():
            if name not in self._ignored and not _HARMLESS.fullmatch(name) and _NUMERIC.match(str(value)):
                self._ignored[name] = None
        return link

    def _quantity(
        self, line: int | None, ends: tuple[str, str], field: Field, column: Column, value: object
    ) -> float | None:
        value, factor = split_unit(value.strip(), field.units) if isinstance(value, str) else (value, None)
        if (factor := factor or column.factor) is None and field is CAPACITY:
            return None  # bit/s, kbit/s and Mbit/s are all usual
        what = column.name if line else f"the {column.name} of the link {' - '.join(ends)}"
        number = self._number(line, what, value)
        if factor is None and field is DELAY:
            self._assumed[f"{column.name} is taken as milliseconds"] = None
        elif factor is None and field is LOSS and number > 0.2:
            self._assumed[f"{column.name} is taken as a fraction, and not as a percentage"] = None
        return scaled(number, factor)

    def _check_alike(self, line: int | None, ends: tuple[str, str], columns: Mapping[Field, Column]) -> None:
        """Refuse weights that come from a cost on one link and from a latency on another: they cannot be compared."""
        name = (columns.get(WEIGHT) or columns[DELAY]).name if columns else "none"
        name = WEIGHT.name if name == DELAY.name else name
        if self._weighed_by not in (None, name):
            kinds = sorted((str(self._weighed_by), name), key="none".__eq__)
            raise self._text.error(line, f"some links have a {kinds[0]} and some {kinds[1]}, as at {' - '.join(ends)}")
        self._weighed_by = name

    def report(self, kind: str) -> None:
        """Warn of what was ignored or assumed. `kind` is "column" or "attribute"."""
        if self._ignored:
            advice = "; a capacity needs a unit, as in capacity_mbps" if CAPACITY.among(self._ignored) else ""
            if self._weighed_by == "none":
                advice += "; weights are read from weight, cost, metric, delay or latency"
            self._text.warn(None, describe_ignored(list(self._ignored), kind) + advice)
        for assumption in self._assumed:
            self._text.warn(None, assumption)
