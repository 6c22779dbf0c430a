"""Shared flags, under the names by which released scripts import them."""

from obsta_ryu.terminal.options import (
    PATTERNS,
    add_parameters,
    add_source,
    add_topology,
    read_parameters,
    read_source,
    read_topology,
    within,
)

__all__ = [
    "PATTERNS",
    "add_parameters",
    "add_source",
    "add_topology",
    "read_parameters",
    "read_source",
    "read_topology",
    "within",
]
