"""How a dataclass declares a setting: its default, its help text and its limits."""

import dataclasses
import sys
from typing import Any

from obsta_ryu.errors import InputError


def setting(default: Any, help: str, least: float | None = None, most: float = sys.maxsize) -> Any:
    """Returns the field for a setting. Only one with `least` has limits."""
    return dataclasses.field(default=default, metadata={"help": help, "least": least, "most": most})


def check_limits(settings: Any) -> None:
    """Raise `InputError` for the first field of a dataclass that is outside its limits."""
    for each in dataclasses.fields(settings):
        value, least, most = getattr(settings, each.name), each.metadata.get("least"), each.metadata.get("most", 0)
        if least is not None and not least <= value <= most:
            limits = f"at least {least}" if most >= sys.maxsize else f"from {least} to {most}"
            raise InputError(f"{each.name} must be {limits}, not {value}")
