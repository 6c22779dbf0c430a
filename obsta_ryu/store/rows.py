"""The operator's overrides as both stores hold them: a key, and a value in JSON."""

import contextlib
import json
from collections.abc import Iterable
from typing import TypeAlias

from obsta_ryu.control.operator.overrides import Changes, is_valid

VERSION = 1

Rows: TypeAlias = dict[str, bool | float]


def parse_rows(stored: Iterable[tuple[object, object]]) -> Rows:
    """Decode stored keys and values. Raises `ValueError` for a row that is no valid override."""
    rows = {}
    for key, text in stored:
        value = None
        with contextlib.suppress(ValueError, TypeError, OverflowError, RecursionError):
            value = json.loads(text, parse_int=float)  # type: ignore[arg-type]
        if not (isinstance(key, str) and value is not None and is_valid(key, value)):
            raise ValueError(f"{key!r:.80} = {text!r:.40} is not an override")
        rows[key] = value
    return rows


def changed(rows: Rows, changes: Changes) -> Rows:
    return {key: value for key, value in {**rows, **changes}.items() if value is not None}


def difference(before: Rows, after: Rows) -> Changes:
    """The changes that lead from the one to the other."""
    return {key: after.get(key) for key in before | after if before.get(key) != after.get(key)}


def other_version(version: object) -> str:
    return f"has version {version}, and this release reads only version {VERSION}"
