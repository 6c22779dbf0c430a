"""The names under which people write a column or an attribute, and the units that go with them."""

import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple


def _units(factors: Mapping[str, Fraction | int]) -> dict[str, Fraction]:
    return {name: Fraction(factor) for names, factor in factors.items() for name in names.split()}


SECONDS = _units(
    {
        "ns nanoseconds": Fraction(1, 10**9),
        "us usec microseconds": Fraction(1, 10**6),
        "ms msec millis milliseconds": Fraction(1, 1000),
        "s sec secs seconds": 1,
        "min mins minutes": 60,
        "h hrs hours": 3600,
        "days": 86400,
    }
)
MILLISECONDS = {name: factor * 1000 for name, factor in SECONDS.items()}
MBPS = _units(
    {
        "bps bits": Fraction(1, 10**6),
        "kbps kbit kbits": Fraction(1, 1000),
        "mbps mbit mbits": 1,
        "gbps gbit gbits": 1000,
    }
)
SHARES = _units({"percent pct": Fraction(1, 100), "fraction": 1})

_WITH_UNIT = re.compile(r"(.*?[\d.])\s*(%|[^\W\d_]+(?:/s)?)")


def plain(name: str) -> str:
    """A name in its normal form: `Delay (µs)` becomes `delay_us`, and `Loss %` becomes `loss_percent`."""
    words = re.sub("[µμ]", "u", name.lower().lstrip("% ")).replace("%", " percent").replace("b/s", "bps")
    return re.sub(r"[\W_]+", "_", words).strip("_")


def split_unit(value: str, units: Mapping[str, Fraction]) -> tuple[str, Fraction | None]:
    """Split a value such as `5ms` into its number and its unit's factor."""
    if units and not value[-1:].isdigit() and len(value) < 50 and (found := _WITH_UNIT.fullmatch(value)):
        unit = "percent" if found[2] == "%" else plain(found[2]).replace("_", "")
        if unit in units:
            return found[1], units[unit]
    return value, None


def scaled(number: float, factor: Fraction | None) -> float:
    return number if factor is None else number * factor.numerator / factor.denominator


class Column(NamedTuple):
    name: str
    factor: Fraction | None  # of the unit in its name


class Field:
    """A column or attribute that may have any of several names. The first is ours, and earlier ones win."""

    def __init__(self, names: str, units: Mapping[str, Fraction] | None = None, unit: str = "") -> None:
        self.name = f"{names.split()[0]}_{unit}".rstrip("_")  # our name may end in one of `units`
        self.units = units or {}
        self._known: dict[str, tuple[int, Fraction | None]] = {}
        for rank, name in enumerate(names.replace("_", "").split()):
            self._known.setdefault(name, (rank, None))
            for suffix, factor in self.units.items():
                # "delays" is not in seconds, so a unit of one letter must stand apart.
                for spelling in (f"{name}_{suffix}" if len(suffix) == 1 else name + suffix, f"{name}in{suffix}"):
                    self._known[spelling] = rank, factor

    def among(self, names: Iterable[str]) -> Column | None:
        """The column that best matches this field, among these `plain` names."""
        found: list[tuple[bool, int, bool, int, Column]] = []
        for name in names:
            stem, _, last = name.rpartition("_")
            flat = stem.replace("_", "")
            if known := self._known.get(f"{flat}_{last}") or self._known.get(flat + last):
                found.append((name != self.name, known[0], known[1] is None, len(found), Column(name, known[1])))
        return min(found)[-1] if found else None

    def called(self, name: str) -> "Field":
        """This field under a name that the user gives, and no other. The name may end in a unit."""
        field, words = Field(self.name, self.units), plain(name).split("_")
        own = self.among([plain(name)])
        factor = own.factor if own else self.units.get(words[-1])
        field._known = {"".join(words): (0, factor)}
        return field
